"""The interchangeable parts that a model is given. Each has a short name as well, which the model lists."""

from .emissions import NetworkEmission, PPCAEmission
from .group_priors import AnglePrior, MACGPrior
from .groupings import Groups
from .sparse_priors import CauchyEntries, Horseshoe, LaplaceEntries

__all__ = [
    "AnglePrior",
    "CauchyEntries",
    "Groups",
    "Horseshoe",
    "LaplaceEntries",
    "MACGPrior",
    "NetworkEmission",
    "PPCAEmission",
]

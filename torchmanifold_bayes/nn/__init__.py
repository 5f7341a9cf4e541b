"""Layers with orthonormal weights, their variational versions, and adapters."""

from .adapted import AdaptedLinear
from .adapter_files import load_adapter, save_adapter
from .adapters import adapt, adapter_state
from .freezing import freeze
from .layers import LowRankLinear, OrthogonalLinear, SubspaceProjection
from .orthogonal import orthogonalize
from .variational import VariationalLinear, kl_divergence, make_variational, posterior_mean

__all__ = [
    "AdaptedLinear",
    "LowRankLinear",
    "OrthogonalLinear",
    "SubspaceProjection",
    "VariationalLinear",
    "adapt",
    "adapter_state",
    "freeze",
    "kl_divergence",
    "load_adapter",
    "make_variational",
    "orthogonalize",
    "posterior_mean",
    "save_adapter",
]

"""Layers with orthonormal weights, their variational versions, and adapters."""

from .adapters import AdaptedLinear, adapt, adapter_state
from .layers import LowRankLinear, OrthogonalLinear, SubspaceProjection
from .orthogonal import freeze, orthogonalize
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
    "make_variational",
    "orthogonalize",
    "posterior_mean",
]

"""Layers with orthonormal weights, and their variational versions."""

from .layers import LowRankLinear, OrthogonalLinear, SubspaceProjection
from .orthogonal import freeze, orthogonalize
from .variational import VariationalLinear, kl_divergence, make_variational, posterior_mean

__all__ = [
    "LowRankLinear",
    "OrthogonalLinear",
    "SubspaceProjection",
    "VariationalLinear",
    "freeze",
    "kl_divergence",
    "make_variational",
    "orthogonalize",
    "posterior_mean",
]

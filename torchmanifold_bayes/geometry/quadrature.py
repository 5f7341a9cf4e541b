"""Gaussian quadrature rules as tensors."""

import functools

import numpy as np
from torch import Tensor

from .._constants import constant


@functools.cache
def _legendre(size: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def unit_interval_rule(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = _legendre(size)
    return constant(nodes, like), constant(weights, like)

"""A Gaussian's covariance from draws and the gradients at them, as the mass matrix and the proposals need it."""

import torch
from torch import Tensor

_LEAST_EIGENVALUE = 1e-14
"""Of the largest: a floor that keeps a degenerate estimate invertible."""


def matrix_power(matrix: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(_LEAST_EIGENVALUE * values[-1]).pow(power)) @ vectors.mT


def balanced_root(draws: Tensor, forces: Tensor) -> Tensor:
    """An R whose Σ = RᵀR solves Σ `forces` Σ = `draws`, for those covariances. For a Gaussian it has no sampling error."""
    back = matrix_power(forces, -0.5)
    half = forces @ back
    return matrix_power(half @ draws @ half, 0.25) @ back

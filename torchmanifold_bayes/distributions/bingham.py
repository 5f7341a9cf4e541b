"""Bingham distributions on the sphere, and the frame samplers that are built from them."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._checks import require_frame_shape
from .._random import gamma, normal, signs
from .base import ManifoldDistribution, outside, symmetric, unit
from .normalizers import bingham_log_normalizer
from .rejection import rejection_sample


def draw_squares(values: Tensor, multiplicity: Tensor, generator: Generator | None) -> Tensor:
    """The squared length of x in each eigenspace, for x ∝ exp(Σ value × squared length), in float64.

    Rejection from the angular central Gaussian of Kent, Ganeiber and Mardia. Both arguments are `(..., groups)`.
    """
    shape = torch.broadcast_shapes(values.shape, multiplicity.shape)
    values, counts = (t.double().expand(shape).reshape(-1, shape[-1]) for t in (values, multiplicity))
    gaps = (values.masked_fill(counts == 0, -torch.inf).amax(-1, keepdim=True) - values) * (counts > 0)
    dimension, b = counts.sum(-1, keepdim=True), torch.ones_like(gaps[:, :1])
    # Any b in (0, dimension] gives a valid envelope; Newton's method finds the tightest.
    for _ in range(12):
        terms = counts / (b + 2 * gaps)
        total = terms.sum(-1, keepdim=True)
        b = (
            (b + total * (total - 1) / (terms / (b + 2 * gaps)).sum(-1, keepdim=True))
            .clamp_min(1)
            .minimum(dimension)
        )

    def propose(index: Tensor, tries: int) -> tuple[Tensor, Tensor]:
        gap, count, q, width = gaps[index], counts[index], dimension[index, 0], b[index]
        squares = (
            gamma((count.clamp_min(1) / 2).expand(tries, -1, -1), generator) * (count > 0) / (width + 2 * gap)
        )
        squares = squares / squares.sum(-1, keepdim=True)
        energy, width = (gap * squares).sum(-1), width[:, 0]
        return squares, (q - width) / 2 - energy + q / 2 * ((width + 2 * energy) / q).log()

    return rejection_sample(propose, len(gaps), gaps, generator, tries=16).view(shape)


def draw_low_rank_column(
    root: Tensor, weight: Tensor, others: Tensor, generator: Generator | None, gram: Tensor | None = None
) -> Tensor:
    """An exact draw `(..., n, 1)` from exp(weight ‖rootᵀx‖²) on the unit vectors orthogonal to `others`.

    `root` is `(n, r)`, and only r × r matrices are factorised. `gram` is rootᵀroot, if it is at hand.
    """
    gram = root.mT @ root if gram is None else gram
    overlap = (others.mT @ root).mT
    values, vectors = torch.linalg.eigh(gram - overlap @ overlap.mT)
    live = values > 1e-11 * gram.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
    flat = root.shape[-2] - others.shape[-1] - live.sum(-1, keepdim=True)
    squares = draw_squares(pad(values * weight.unsqueeze(-1), (0, 1)), torch.cat([live, flat], -1), generator)
    # The eigenvectors in Rⁿ are (I − others othersᵀ) root @ basis.
    basis = vectors * torch.where(live, values.rsqrt(), 0).unsqueeze(-2)
    noise = outside(others, normal(others, generator, (*others.shape[:-1], 1)))
    amplitudes = (squares[..., :-1].sqrt() * signs(values, generator)).unsqueeze(-1)
    mixtures = basis @ torch.cat([amplitudes, basis.mT @ (noise.mT @ root).mT], -1)
    inside, shadow = outside(others, (mixtures.mT @ root.mT).mT).split(1, -1)
    return unit(outside(others, inside + squares[..., -1:, None].sqrt() * unit(noise - shadow, -2)), -2)


def positive_root(matrix: Tensor) -> Tensor:
    """A root of the matrix minus its least eigenvalue, which on the sphere gives the same density."""
    values, vectors = torch.linalg.eigh(matrix.double())
    return vectors * (values - values[..., :1]).sqrt().unsqueeze(-2)


def extend_ordered(
    root: Tensor,
    weight: Tensor,
    frame: Tensor,
    count: int,
    generator: Generator | None,
    gram: Tensor | None = None,
) -> Tensor:
    gram = root.mT @ root if gram is None else gram
    for _ in range(count):
        frame = torch.cat([frame, draw_low_rank_column(root, weight, frame, generator, gram)], -1)
    return frame


def ordered_bingham(
    matrix: Tensor, k: int, sample_shape: Any = (), generator: Generator | None = None
) -> Tensor:
    """Frames `(*sample_shape, ..., n, k)` drawn column by column, each Bingham given those before it.

    This is Algorithm 2 of Chowdhary and Najm. The draws are exact for that law, which is not `MatrixBingham`.

    >>> frames = ordered_bingham(torch.diag(torch.tensor([6.0, 3.0, 1.0, 0.0])), 2, (10,))
    """
    root = positive_root(symmetric("matrix", matrix.detach()))
    require_frame_shape(root.shape[-1], k)
    empty = root.new_zeros(*sample_shape, *root.shape[:-1], 0)
    return extend_ordered(root, root.new_ones(()), empty, k, generator).to(matrix.dtype)


class Bingham(ManifoldDistribution):
    """The density ∝ exp(xᵀ matrix x) on unit vectors `(..., n)`, for a symmetric `matrix` `(..., n, n)`.

    `log_prob` is differentiable in the matrix, at tied eigenvalues too, and its normaliser is right to 10⁻⁹. With n = 4
    it is a loss for a head that predicts a quaternion.

    >>> law = Bingham(torch.diag(torch.tensor([5.0, 1.0, 0.0])))
    >>> log_density = law.log_prob(law.sample((10,)))
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = symmetric("matrix", matrix)
        self._values, self._vectors = torch.linalg.eigh(self.matrix.detach().double())
        super().__init__(matrix.shape[:-2], matrix.shape[-1:])

    def log_prob_unnormalized(self, value: Tensor) -> Tensor:
        return ((value.unsqueeze(-2) @ self.matrix).squeeze(-2) * value).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        matrix, point = self.matrix.double(), unit(value.double())
        energy = ((point.unsqueeze(-2) @ matrix).squeeze(-2) * point).sum(-1)
        log_density = energy - bingham_log_normalizer(torch.linalg.eigvalsh(matrix))
        return log_density.to(torch.promote_types(self.matrix.dtype, value.dtype))

    def _from_axes(self, point: Tensor) -> Tensor:
        return (point.unsqueeze(-2) @ self._vectors.mT).squeeze(-2).to(self.matrix.dtype)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        values = self._values.expand(*shape, -1)
        return self._from_axes(
            draw_squares(values, values.new_ones(()), generator).sqrt() * signs(values, generator)
        )

    def gibbs_step(self, value: Tensor, generator: Generator | None = None) -> Tensor:
        """One sweep of Hoff's coordinate sampler from `value` `(..., n)`: a Markov step, not an exact draw.

        Given the direction of the other coordinates, θ = yᵢ² has density θ^(−1/2) (1 − θ)^((n−3)/2) e^(aθ).
        """
        squares = (value.double().unsqueeze(-2) @ self._vectors).squeeze(-2).square().clamp_min(1e-300)
        n = squares.shape[-1]
        multiplicity = squares.new_tensor([1.0, n - 1.0])
        for i, axis in enumerate(torch.eye(n, dtype=torch.bool, device=value.device) if n > 1 else ()):
            shares = squares.masked_fill(axis, 0)
            shares = shares / shares.sum(-1, keepdim=True)
            contrast = self._values[..., i] - (shares * self._values).sum(-1)
            drawn = draw_squares(pad(contrast.unsqueeze(-1), (0, 1)), multiplicity, generator)
            squares = torch.where(axis, drawn[..., :1], shares * drawn[..., 1:])
        return self._from_axes(squares.sqrt() * signs(squares, generator))

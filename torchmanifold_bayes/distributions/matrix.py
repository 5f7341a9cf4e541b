"""The matrix Bingham-von Mises-Fisher family."""

import itertools
from typing import Any

import torch
from torch import Generator, Tensor

from .. import geometry
from .._checks import require_count, require_frame_shape
from .._random import normal, uniform
from .base import ManifoldDistribution, outside, symmetric
from .normalizers import langevin_log_normalizer
from .rejection import rejection_sample
from .von_mises_fisher import draw_column, log_scaled_normalizer


def draw_plane_turn(field: Tensor, generator: Generator | None) -> Tensor:
    """An exact draw from exp(tr(fieldᵀR)) over the 2 × 2 rotations and reflections."""
    a, b, c, d = field.flatten(-2).unbind(-1)
    turning, mirroring = torch.stack([a + d, c - b], -1), torch.stack([a - d, c + b], -1)
    norms = torch.stack([turning, mirroring]).norm(dim=-1)
    masses = norms + torch.special.i0e(norms).log()
    turns = uniform(a, generator) < torch.sigmoid(masses[0] - masses[1])
    cos, sin = draw_column(torch.where(turns[..., None], turning, mirroring)[..., None], None, 2, generator)[
        ..., 0
    ].unbind(-1)
    sign = 2 * turns.to(field.dtype) - 1
    return torch.stack([cos, -sign * sin, sin, sign * cos], -1).unflatten(-1, (2, 2))


def langevin_sweep(frame: Tensor, field: Tensor, generator: Generator | None) -> Tensor:
    """A Gibbs sweep for exp(tr(fieldᵀX)): each column given the rest, then pairs of columns within their plane.

    A single column cannot move in a square frame, which therefore gets every pair.
    """
    n, k = frame.shape[-2:]
    frame = frame.clone()
    for j in range(k if k < n or n == 1 else 0):
        frame[..., j] = 0
        frame[..., j : j + 1] = draw_column(field[..., j : j + 1], frame, n - k + 1, generator)
    for _ in range(0 if k == 1 else 1 if k < n else k):
        pairs = torch.randperm(k, generator=generator, device=frame.device)[: k // 2 * 2].view(-1, 2)
        planes = frame[..., pairs].movedim(-2, -3)
        frame[..., pairs] = (
            planes @ draw_plane_turn(planes.mT @ field[..., pairs].movedim(-2, -3), generator)
        ).movedim(-3, -2)
    return frame


class _ChainSampled(ManifoldDistribution):
    _like: Tensor

    def gibbs_step(self, value: Tensor, generator: Generator | None = None) -> Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def sample_chain(
        self,
        draws: int,
        sample_shape: Any = (),
        *,
        warmup: int = 100,
        start: Tensor | None = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """Correlated draws `(draws, *sample_shape, *batch_shape, n, k)` from Gibbs chains, one per batch entry."""
        shape = torch.Size(sample_shape) + self.batch_shape + self.event_shape
        frame = (
            geometry.orthonormalize(normal(self._like, generator, shape))
            if start is None
            else start.expand(shape)
        )
        chain = itertools.accumulate(
            itertools.count(), lambda last, _: self.gibbs_step(last, generator), initial=frame
        )
        first = require_count("warmup", warmup, 0) + 1
        return torch.stack(list(itertools.islice(chain, first, first + require_count("draws", draws))))


class MatrixLangevin(_ChainSampled):
    """The matrix von Mises-Fisher density ∝ exp(tr(fieldᵀX)) on frames; `field` is `(..., n, k)`.

    `sample` is exact, by Hoff's rejection method. Its acceptance falls fast once seven or more singular values
    are large and alike; it then stops with an error, and `sample_chain` is the way.

    `log_prob` is differentiable in the field. Its normaliser is right to 10⁻⁸ for up to two columns and for 3 × 3, and
    approximate beyond; docs/inference.md has the errors. Square frames include reflections: for rotations use
    `MatrixFisher`.

    >>> law = MatrixLangevin(5 * torch.eye(4, 2))
    >>> log_density = law.log_prob(law.sample((10,)))
    """

    def __init__(self, field: Tensor) -> None:
        if field.ndim < 2:
            raise ValueError(f"field must have shape (..., n, k), but has {tuple(field.shape)}.")
        require_frame_shape(*field.shape[-2:])
        self.field = self._like = field
        super().__init__(field.shape[:-2], field.shape[-2:])

    @property
    def mode(self) -> Tensor:
        return geometry.polar(self.field)

    def log_prob_unnormalized(self, value: Tensor) -> Tensor:
        return (self.field * value).sum((-2, -1))

    def log_prob(self, value: Tensor) -> Tensor:
        field = self.field.double()
        normalizer = langevin_log_normalizer(torch.linalg.svdvals(field), self.event_shape[0])
        return ((field * value).sum((-2, -1)) - normalizer).to(
            torch.promote_types(self.field.dtype, value.dtype)
        )

    @torch.no_grad()
    def gibbs_step(self, value: Tensor, generator: Generator | None = None) -> Tensor:
        """One Markov step from `value` `(..., n, k)`, at a cost of O(nk²)."""
        return langevin_sweep(value, self.field.expand_as(value), generator)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        n, k = self.event_shape
        left, values, right = torch.linalg.svd(self.field.double(), full_matrices=False)
        fields = (left * values.unsqueeze(-2)).expand(*shape, n, k).reshape(-1, n, k)

        def propose(index: Tensor, tries: int) -> tuple[Tensor, Tensor]:
            field = fields[index].expand(tries, -1, n, k)
            frame, log_ratio = field[..., :0], field.new_zeros(field.shape[:2])
            for j, column in enumerate(field.split(1, -1)):
                if j:
                    norms = torch.stack([outside(frame, column), column]).norm(dim=(-2, -1))
                    masses = norms + log_scaled_normalizer(norms, n - j)
                    log_ratio = log_ratio + masses[0] - masses[1]
                frame = torch.cat([frame, draw_column(column, frame, n - j, generator)], -1)
            return frame, log_ratio

        return (rejection_sample(propose, len(fields), fields, generator).view(*shape, n, k) @ right).to(
            self.field.dtype
        )


class MatrixBinghamVonMisesFisher(_ChainSampled):
    """The density ∝ exp(tr(fieldᵀX) + Σⱼ weightsⱼ xⱼᵀ matrix xⱼ) on frames `(..., n, k)`.

    `matrix` is symmetric `(..., n, n)`, `weights` is `(..., k)` and `field` is `(..., n, k)`. There is no exact
    sampler: use `sample_chain`, or `gibbs_step` as a conditional in `tmb.kernels.Gibbs`.

    >>> target = MatrixBinghamVonMisesFisher(torch.diag(torch.arange(4.0)), torch.tensor([2.0, 1.0]), torch.eye(4, 2))
    >>> frames = target.sample_chain(50, warmup=10)
    """

    def __init__(self, matrix: Tensor, weights: Tensor, field: Tensor) -> None:
        self.matrix, self.weights, self.field, self._like = symmetric("matrix", matrix), weights, field, field
        if field.shape[-2:] != (matrix.shape[-1], *weights.shape[-1:]):
            raise ValueError(
                f"field must end in (n, k) = {(matrix.shape[-1], *weights.shape[-1:])}, but has shape {tuple(field.shape)}."
            )
        require_frame_shape(*field.shape[-2:])
        values, self._vectors = torch.linalg.eigh(self.matrix.detach())
        # Shifting each column's eigenvalues to be non-negative changes the density by a constant.
        energies = values.unsqueeze(-1) * weights.detach().unsqueeze(-2)
        self._roots = (2 * (energies - energies.amin(-2, keepdim=True))).sqrt()
        super().__init__(
            torch.broadcast_shapes(matrix.shape[:-2], weights.shape[:-1], field.shape[:-2]), field.shape[-2:]
        )

    def log_prob_unnormalized(self, value: Tensor) -> Tensor:
        return ((self.field + self.matrix @ value * self.weights.unsqueeze(-2)) * value).sum((-2, -1))

    @torch.no_grad()
    def gibbs_step(self, value: Tensor, generator: Generator | None = None) -> Tensor:
        """One Markov step from `value` `(..., n, k)`, at a cost of O(n²k).

        A Gaussian auxiliary variable turns the quadratic term into a linear one, so that each column, and each
        pair of columns, has a von Mises-Fisher conditional.
        """
        auxiliary = self._roots * (self._vectors.mT @ value) + normal(value, generator)
        return langevin_sweep(value, self.field + self._vectors @ (self._roots * auxiliary), generator)


class MatrixBingham(MatrixBinghamVonMisesFisher):
    """The density ∝ exp(Σⱼ weightsⱼ xⱼᵀ matrix xⱼ). `weights` is `(..., k)`, or the number k for equal weights.

    >>> frames = MatrixBingham(torch.diag(torch.tensor([6.0, 3.0, 1.0, 0.0])), 2).sample_chain(50, warmup=10)
    """

    def __init__(self, matrix: Tensor, weights: Tensor | int) -> None:
        weights = (
            weights if isinstance(weights, Tensor) else matrix.new_ones(require_count("weights", weights))
        )
        super().__init__(matrix, weights, matrix.new_zeros(matrix.shape[-1], weights.shape[-1]))

    @torch.no_grad()
    def gibbs_step(self, value: Tensor, generator: Generator | None = None) -> Tensor:
        """One Markov step, which also draws each column's sign afresh."""
        flips = uniform(value[..., :1, :], generator) < 0.5
        return super().gibbs_step(torch.where(flips, -value, value), generator)

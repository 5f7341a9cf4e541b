"""Gaussian variational inference for a large table, by Newton steps on all rows at once and then on all columns."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry.frames import identity
from ..likelihoods.row_scores import Cells
from ..likelihoods.slots import Columns
from .dispersions import Dispersions
from .settings import BLOCKS


class ColumnPrior(NamedTuple):
    """The precision that the scales' prior gives a weight; the mean and precision `(columns, ·)` of the rest."""

    ridge: float
    mean: Tensor
    precision: Tensor


def _packed(matrices: Tensor, off_diagonal: float = 1.0) -> Tensor:
    """The lower triangles of symmetric matrices, in float32."""
    i, j = torch.tril_indices(*matrices.shape[-2:], device=matrices.device)
    return (matrices[:, i, j] * torch.where(i == j, 1.0, off_diagonal)).float()


def _unpacked(triangles: Tensor, size: int) -> Tensor:
    index = torch.arange(size, device=triangles.device)
    larger = index.maximum(index[:, None])
    return triangles.double()[:, larger * (larger + 1) // 2 + index.minimum(index[:, None])]


def _outer(vectors: Tensor) -> Tensor:
    return vectors.unsqueeze(2) * vectors.unsqueeze(1)


def _inverse(matrices: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky_ex(matrices).L)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.unsqueeze(1)).sum(2)


def _shortening(lowest: Tensor, highest: Tensor) -> Tensor:
    """For a step that moves some cells' natural parameters this far down and up."""
    return 1 / (highest / BLOCKS.largest_rise).maximum(-lowest / BLOCKS.largest_move).clamp_min(1).unsqueeze(
        1
    )


class Alternation:
    """A cell's natural parameter is its offset plus x·θ, for its row's x = (scores, design) and its column's θ.

    Every row's scores and every column's θ has a Gaussian of its own. Cells are worked on in float32, and the small
    matrices in float64. docs/mathematics.md has the updates.
    """

    def __init__(
        self,
        layout: Columns,
        cells: Cells,
        rows: Tensor,
        columns: Tensor,
        prior: ColumnPrior,
        dispersions: Dispersions | None,
    ) -> None:
        self.layout, self.cells = layout, Cells(*(part.float() for part in cells))
        self.rows, self.columns, self.prior, self.dispersions = rows, columns, prior, dispersions
        self.size, self.rank = rows.shape[1], rows.shape[1] - prior.mean.shape[1]
        self.row_covariance = rows.new_zeros(len(rows), self.rank, self.rank)
        self.column_covariance = rows.new_zeros(len(columns), self.size, self.size)
        self.row_precision, self.column_precision = (
            self.row_covariance.clone(),
            self.column_covariance.clone(),
        )
        self.velocity, self.count = torch.zeros_like(columns), 0

    def _chunks(self) -> Iterator[tuple[slice, Cells]]:
        end = 0
        for cells in self.cells.chunks(BLOCKS.chunk):
            end += len(cells.values)
            yield slice(end - len(cells.values), end), cells

    def _column_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """θ, and what a row's covariance and its xxᵀ are multiplied by in the variance of a natural parameter."""
        weights = self.columns[:, : self.rank]
        second = _outer(weights) + self.column_covariance[:, : self.rank, : self.rank]
        return self.columns.float(), _packed(second), _packed(self.column_covariance, 2.0)

    def _variance(self, own: slice, second: Tensor, covariance: Tensor) -> Tensor:
        variance = _packed(self.row_covariance[own], 2.0) @ second.mT
        return variance.addmm_(_packed(_outer(self.rows[own])), covariance.mT).clamp_(
            0, BLOCKS.largest_variance
        )

    def _slopes(self, cells: Cells, eta: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The expected slope and curvature of each cell's log likelihood."""
        laws = self.layout
        if self.dispersions is not None:
            laws = laws.dispersed(self.dispersions.logs.exp().float(), cells.values)
        mean, weight = laws.averaged(eta, variance)
        return torch.addcmul(cells.values, cells.mask, mean, value=-1), cells.mask * weight

    def _renewed(self, old: Tensor, new: Tensor) -> Tensor:
        return torch.lerp(old, new, BLOCKS.renewal if self.count else 1.0)

    def _prior_precision(self) -> Tensor:
        """`(columns, size, size)`. A uniform frame is like independent rows whose covariance is the weights' own."""
        k, weights = self.rank, self.columns[:, : self.rank]
        second = weights.mT @ weights / len(weights) + self.column_covariance[:, :k, :k].mean(0)
        shared = _inverse(second) + self.prior.ridge * identity(k, second)
        return pad(shared, (0, self.size - k) * 2) + torch.diag_embed(pad(self.prior.precision, (k, 0)))

    def _move_rows(
        self, own: slice, slope: Tensor, weight: Tensor, terms: tuple[Tensor, ...], moves: bool
    ) -> Tensor:
        """Returns the change of their natural parameters."""
        k, (columns, second, covariance), x = self.rank, terms, self.rows[own]
        blur = _unpacked(weight @ covariance, self.size)[:, :k] * (1 + identity(self.size, x)[:k]) / 2
        force = slope @ columns[:, :k] - _times(blur, x) - x[:, :k]
        precision = _unpacked(weight @ second, k) + identity(k, x)
        step = _times(_inverse(precision), force)
        self.row_precision[own] = self._renewed(self.row_precision[own], precision)
        self.row_covariance[own] = _inverse(self.row_precision[own])
        change = step.float() @ columns[:, :k].mT
        share = _shortening(change.amin(1), change.amax(1)) * moves
        self.rows[own, :k] += share * step
        return change.mul_(share)

    def _move_columns(self, pull: Tensor, gram: Tensor, blur: Tensor, moves: bool) -> None:
        k, prior = self.rank, self._prior_precision()
        blur = pad(_unpacked(blur, k), (0, self.size - k) * 2)
        force = pull - _times(blur, self.columns) - _times(prior, self.columns - pad(self.prior.mean, (k, 0)))
        precision = _unpacked(gram, self.size) + blur + prior
        step = _times(_inverse(precision), force)
        self.column_precision = self._renewed(self.column_precision, precision)
        self.column_covariance = _inverse(self.column_precision)
        # Momentum is dropped as soon as it points downhill.
        step = step + BLOCKS.momentum * self.velocity * ((force * self.velocity).sum() > 0)
        changes = (self.rows[own].float() @ step.float().mT for own, _ in self._chunks())
        lowest, highest = torch.stack([torch.stack([part.amin(0), part.amax(0)]) for part in changes]).unbind(
            1
        )
        share = _shortening(lowest.amin(0), highest.amax(0)) * moves
        self.columns, self.velocity = self.columns + share * step, step * (share == 1)

    def shift(self, scores: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The law of M, where the scores lose design × M and the columns make up for it: its mean, and its precision.

        M is `(·, rank)`, flattened. Leading dimensions of the arguments are draws.
        """
        design, weights = self.rows[:, self.rank :], self.columns[:, : self.rank]
        held = (self.prior.precision.mT.unsqueeze(1) * weights.mT) @ weights
        precision = torch.kron(design.mT @ design, identity(self.rank, design)) + torch.block_diag(*held)
        excess = (columns[..., self.rank :] - self.prior.mean) * self.prior.precision
        force = design.mT @ scores - excess.mT @ columns[..., : self.rank]
        return torch.linalg.solve(precision, force.flatten(-2).unsqueeze(-1)).squeeze(-1), precision

    def _expand(self) -> None:
        """Give the columns the scores' own mean and covariance. No cell changes, so Newton steps would take very long."""
        k, scores = self.rank, self.rows[:, : self.rank]
        shift = self.shift(scores, self.columns)[0].view(-1, k)
        scores = scores - self.rows[:, k:] @ shift
        root = torch.linalg.cholesky_ex(scores.mT @ scores / len(scores) + self.row_covariance.mean(0)).L
        change = torch.cat([torch.cat([root, shift.mT], 1), identity(self.size, root)[k:]])
        back = torch.linalg.inv_ex(change)[0]
        self.rows[:, :k] = scores @ back[:k, :k].mT
        self.row_covariance = back[:k, :k] @ self.row_covariance @ back[:k, :k].mT
        self.row_precision = root.mT @ self.row_precision @ root
        self.columns, self.velocity = self.columns @ change, self.velocity @ change
        self.column_covariance = change.mT @ self.column_covariance @ change
        self.column_precision = back @ self.column_precision @ back.mT

    def sweep(self, moves: bool = True) -> Tensor:
        """Returns how far the columns moved, in sds and root mean square. Unless it `moves`, it renews only the spreads."""
        before, terms, sums = (
            self.columns,
            self._column_terms(),
            [torch.zeros_like(self.cells.values[0, 0])] * 3,
        )
        dispersions = None if self.count % BLOCKS.dispersion_period else self.dispersions
        for own, cells in self._chunks():
            eta = torch.addmm(cells.offset, self.rows[own].float(), terms[0].mT)
            variance = self._variance(own, *terms[1:])
            eta += self._move_rows(own, *self._slopes(cells, eta, variance), terms, moves)
            (slope, weight), x = self._slopes(cells, eta, variance), self.rows[own]
            factors = (
                (slope, x.float()),
                (weight, _packed(_outer(x))),
                (weight, _packed(self.row_covariance[own])),
            )
            sums = [total + left.mT @ right for total, (left, right) in zip(sums, factors, strict=True)]
            if dispersions is not None:
                counts, mask, center, spread = map(
                    self.layout.of_dispersed, (*cells[:2], eta, variance.sqrt())
                )
                for point in (center - spread, center + spread):
                    dispersions.add(counts, mask, point, 0.5)
        self._move_columns(sums[0], sums[1], sums[2], moves)
        if moves:
            self._expand()
        if dispersions is not None:
            dispersions.step(moves)
        self.count += 1
        moved = self.columns - before
        return (moved * _times(self.column_precision, moved)).mean().sqrt()

    def marginal_precisions(self) -> tuple[Tensor, Tensor]:
        """Of each row and column with the other side integrated out: a cell counts less by what that side takes of it."""
        k, (columns, second, covariance), rows = self.rank, self._column_terms(), []
        squares, gram = _packed(_outer(self.columns[:, :k])), torch.zeros_like(covariance)
        for own, cells in self._chunks():
            x, eta = (
                _packed(_outer(self.rows[own])),
                torch.addmm(cells.offset, self.rows[own].float(), columns.mT),
            )
            weight = self._slopes(cells, eta, self._variance(own, second, covariance))[1]
            by_row, by_column = _packed(self.row_covariance[own], 2.0) @ squares.mT, x @ covariance.mT
            rows.append((weight * (1 - weight * by_column).relu()) @ squares)
            gram = gram + (weight * (1 - weight * by_row).relu()).mT @ x
        return (
            _unpacked(torch.cat(rows), k) + identity(k, self.rows),
            _unpacked(gram, self.size) + self._prior_precision(),
        )

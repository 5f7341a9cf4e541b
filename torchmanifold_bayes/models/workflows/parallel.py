"""How many factors stand out from noise whose size differs by column."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from ..._random import Seed, as_generator, gamma, normal
from ...geometry.frames import identity
from ...tables import MomentsOnly, as_table, has_infinity
from ..intake.moments import column_moments
from ..starts.gaussian import fit_gaussian
from ..starts.spectrum import spectrum

_LEAST_EIGENVALUE = 1.5
"""With thousands of rows, trifles stand out too. A factor must add half of one column's noise: three loadings of 0.45 do."""
_SDS = 2.5
"""Of a simulated eigenvalue above its mean: noise gets there in about one table of fifty."""
_TRIALS, _FEWEST_TRIALS, _WORK = 100, 8, 15 * 10**8
_ROWS_PER_COLUMN, _PENALTY = 3, 3.0
"""With fewer rows, a column's regression on the others needs a ridge, of so many median eigenvalues."""
_CELLS_WITH_GAPS = 2**19
"""Filling gaps takes several fits, so a long table gives evenly spaced rows."""
_RIDGE = 1e-6
"""A column that copies others has no noise to be measured in."""


@dataclass(frozen=True)
class ParallelAnalysis:
    """`rank` counts the leading `observed` eigenvalues that exceed both the `simulated` ones and `least`. It may be zero."""

    rank: int
    observed: Tensor
    simulated: Tensor
    least: float = _LEAST_EIGENVALUE

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(
            {"observed": self.observed.numpy(), "simulated": self.simulated.numpy()}
        ).rename_axis("factor")


def _in_units_of_noise(root: Tensor, is_tall: bool) -> Tensor:
    """The decreasing eigenvalues of rootᵀroot, once each column is divided by the sd that the others leave it."""
    root = root / root.norm(dim=0)
    if is_tall:
        correlations = root.mT @ root
        units = torch.linalg.inv(correlations + _RIDGE * identity(len(correlations), root)).diagonal().sqrt()
        return torch.linalg.eigvalsh(correlations * units * units.unsqueeze(1)).flip(0)
    for _ in range(2):
        values, vectors = torch.linalg.eigh(root @ root.mT)
        ridge = _PENALTY * values.median().clamp_min(_RIDGE)
        turned, weights = vectors.mT @ root, (ridge / (values + ridge)).unsqueeze(1)
        # The residual of each column's ridge regression on all the others.
        root = root * (1 - (turned.square() * weights).sum(0) / ridge) / (turned * weights).norm(dim=0)
    values = torch.linalg.eigvalsh(root @ root.mT).flip(0)
    return values / values[len(values) // 4 :].mean().clamp_min(_RIDGE)


def _noise_root(freedom: int, columns: int, like: Tensor, generator: Generator) -> Tensor:
    """Of a Wishart matrix, by Bartlett's decomposition where that is the smaller."""
    noise = normal(like, generator, (min(freedom, columns), columns))
    if freedom <= columns:
        return noise
    halves = (freedom - torch.arange(columns, dtype=like.dtype, device=like.device)) / 2
    return noise.triu(1) + torch.diag((2 * gamma(halves, generator)).sqrt())


def _simulated(freedom: int, columns: int, is_tall: bool, like: Tensor, generator: Generator) -> Tensor:
    size = min(freedom, columns)
    trials = range(max(_FEWEST_TRIALS, min(_TRIALS, _WORK // (columns * size**2))))
    largest = [_in_units_of_noise(_noise_root(freedom, columns, like, generator), is_tall)[0] for _ in trials]
    sd, mean = torch.std_mean(torch.stack(largest))
    # Each eigenvalue is the largest of what the factors before it leave. That edge shrinks as the noise loses dimensions.
    taken = torch.arange(size, dtype=like.dtype, device=like.device)
    edges = ((freedom - taken).sqrt() + (columns - taken).sqrt()).square()
    return (mean + _SDS * sd) * edges / edges[0]


@torch.no_grad()
def parallel_analysis(X: Any, *, seed: Seed = 0) -> ParallelAnalysis:
    """Compare a table's eigenvalues with those of independent columns, each measured in units of its own noise.

    A column's noise is what the other columns cannot predict of it, so the result does not depend on the columns' units, and
    a strong factor does not hide a weak one. Gaps are filled by a draw from a factor model of the rank found so far.
    On a wide table with many gaps, the rank is often off by one.

    >>> X = torch.randn(300, 2) @ torch.eye(2).repeat(1, 4) + torch.randn(300, 8) * torch.linspace(0.5, 1, 8)
    >>> parallel_analysis(X).rank
    2
    """
    table, names = X.table if isinstance(X, MomentsOnly) else as_table(X)
    if table.ndim != 2 or min(table.shape) < 2 or has_infinity(table):
        raise ValueError(
            f"X must be a table of finite or missing numbers, at least 2 × 2; its shape is {tuple(table.shape)}."
        )
    table, generator = table.detach().cpu(), as_generator(seed)
    _, center, spread = column_moments(table, names)
    has_gaps = bool(table.isnan().any())
    table = (
        table[:: max(1, table.numel() // max(_CELLS_WITH_GAPS, 1000 * table.shape[1]))] if has_gaps else table
    )
    table = ((table - center) / spread)[:, spread > 0]
    table = table[~table.isnan().all(1)][:, ~table.isnan().all(0)] if has_gaps else table
    if (columns := table.shape[1]) < 2:
        return ParallelAnalysis(0, spread.new_ones(columns), spread.new_ones(columns))
    freedom, is_tall = len(table) - 1, len(table) >= _ROWS_PER_COLUMN * columns
    simulated = _simulated(freedom, columns, is_tall, table, generator)

    def of_complete(rows: Tensor) -> ParallelAnalysis:
        _, values, vectors = spectrum(rows)
        observed = _in_units_of_noise((vectors * values.sqrt()).mT[:freedom], is_tall)
        stands_out = observed > simulated.clamp_min(_LEAST_EIGENVALUE)
        return ParallelAnalysis(int(stands_out.cumprod(0).sum()), observed, simulated)

    # Filled by a fit of the true rank, a table is like a complete one. A fit of a higher rank would confirm itself.
    found, fitted = (
        of_complete(table.where(~table.isnan(), normal(table, generator)) if has_gaps else table),
        0,
    )
    while has_gaps and found.rank > fitted:
        fitted = found.rank
        found = of_complete(fit_gaussian(table, fitted, shared_noise=False).complete(table, True, generator))
    return found

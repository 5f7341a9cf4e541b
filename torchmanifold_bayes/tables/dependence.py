"""Columns that are exact linear functions of others."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .reading import column_label
from .slips import FEWEST_SCREEN_ROWS, column_sds, listed, screened

_EXACT, _ROUNDINGS = 1e-6, 8
"""A residual this small beside a column's sd, or within a few roundings of its values, is no residual."""
_SPARE_ROWS, _WIDEST_FACTORED, _MOST_DEPENDENCIES = 5, 600, 20
"""With fewer spare rows, dependence is chance. Wider tables, which a QR would slow, are searched for pairs alone."""
_LEAST_WEIGHT = 1e-4
_COARSEST = 1e-3
"""Far from zero, float32 rounds by more than this share of an sd. Rounding is then a noise that a fit can follow."""


class Dependency(NamedTuple):
    """A column that is an affine function of the earlier ones in `sources`."""

    column: int
    sources: list[int]

    def describe(self, names: Sequence[str] | None) -> str:
        relation = "a copy or rescaling" if len(self.sources) == 1 else "an exact linear function"
        sources = listed([column_label(names, j) for j in self.sources])
        return f"{column_label(names, self.column)} is {relation} of {sources}"


def _standardized(table: Tensor) -> Tensor:
    """Columns of mean zero and length one, with zeros for missing cells and for constants."""
    centred = (table - table.nanmean(0)).nan_to_num(0.0)
    length = centred.norm(dim=0)
    is_constant = length <= _ROUNDINGS * torch.finfo(table.dtype).eps * table.nan_to_num(0.0).norm(dim=0)
    return centred / length.masked_fill(is_constant, torch.inf)


def _suspected_pairs(sample: Tensor) -> list[Dependency]:
    """Copies have the same projection on any direction, so they are neighbours in its order."""
    direction = torch.randn(
        len(sample), generator=torch.Generator().manual_seed(0), dtype=sample.dtype, device="cpu"
    )
    sizes, order = (direction @ _standardized(sample)).abs().sort()
    close = ((sizes.diff() < 10 * _EXACT) & (sizes[1:] > 0)).nonzero()[:, 0]
    pairs = torch.stack([order[close], order[close + 1]], 1)
    unit = _standardized(sample[:, pairs.flatten()]).unflatten(1, (len(pairs), 2))
    pairs = pairs[unit.prod(2).sum(0).abs() > 1 - _EXACT]
    return [Dependency(max(pair), [min(pair)]) for pair in pairs.tolist()]


def _suspected_pairs_with_gaps(sample: Tensor) -> list[Dependency]:
    """Correlations over the rows that both columns have."""
    seen, unit = (~sample.isnan()).to(sample.dtype), _standardized(sample)
    counts, sums = seen.mT @ seen, unit.mT @ seen
    squares = unit.square().mT @ seen - sums.square() / counts
    shared = (unit.mT @ unit - sums * sums.mT / counts).square() / (squares * squares.mT)
    found = ((shared - 1).abs() < _EXACT) & (counts >= 4 * _SPARE_ROWS)
    return [Dependency(later, [earlier]) for later, earlier in found.tril(-1).nonzero().tolist()]


def _suspected_sets(sample: Tensor, tolerance: float) -> list[Dependency]:
    unit = _standardized(sample)
    varying = unit.any(0).nonzero()[:, 0]
    triangle = torch.linalg.qr(unit[:, varying], mode="r").R
    dependent, found = triangle.diagonal().abs() < tolerance, []
    for j in dependent.nonzero()[:_MOST_DEPENDENCIES, 0].tolist():
        earlier = (~dependent[:j]).nonzero()[:, 0]
        weights = torch.linalg.solve_triangular(
            triangle[earlier][:, earlier], triangle[earlier, j : j + 1], upper=True
        )
        found.append(
            Dependency(int(varying[j]), varying[earlier[weights[:, 0].abs() > _LEAST_WEIGHT]].tolist())
        )
    return found


def _holds(table: Tensor, suspect: Dependency, tolerance: float) -> bool:
    part = table[:, [*suspect.sources, suspect.column]].detach().cpu().double()
    part = part[~part.isnan().any(1)]
    unit = _standardized(part)
    # Two sparse columns may agree by chance, through their one or two common nonzero cells.
    informative = int((part != part.median(0).values).any(1).sum()) if len(part) else 0
    if not suspect.sources or informative < len(suspect.sources) + _SPARE_ROWS or not unit.any(0).all():
        return False
    return bool(torch.linalg.qr(unit, mode="r").R[-1, -1].abs() < tolerance)


def dependencies(table: Tensor, among: Collection[int] | None = None) -> list[Dependency]:
    """Some of the exact dependencies among the columns of `(rows, columns)`, those of the fewest columns first."""
    places = list(range(table.shape[1]) if among is None else among)
    if len(places) < 2 or len(table) <= _SPARE_ROWS:
        return []
    is_narrow = len(places) <= _WIDEST_FACTORED
    sample = screened(table, 2 * len(places) if is_narrow else FEWEST_SCREEN_ROWS)
    sample = sample if among is None else sample[:, places]
    offset = float((sample.nanmean(0).abs() / column_sds(sample)).nan_to_num(0.0, 0.0).median())
    tolerance = min(max(_EXACT, _ROUNDINGS * torch.finfo(table.dtype).eps * (1 + offset)), _COARSEST)
    complete = sample[~sample.isnan().any(1)]
    has_gaps = len(complete) < len(sample)
    suspects = (_suspected_pairs_with_gaps if has_gaps and is_narrow else _suspected_pairs)(sample)
    if is_narrow and len(complete) > len(places) + _SPARE_ROWS:
        suspects += _suspected_sets(complete[: max(4 * len(places), FEWEST_SCREEN_ROWS)], tolerance)
    found: dict[int, Dependency] = {}
    for column, sources in sorted(suspects, key=lambda suspect: len(suspect.sources))[
        : 2 * _MOST_DEPENDENCIES
    ]:
        suspect = Dependency(places[column], [places[j] for j in sources])
        if suspect.column not in found and _holds(table, suspect, tolerance):
            found[suspect.column] = suspect
    return list(found.values())

"""A report's tables, as text."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..posterior import Posterior
from ..posterior.summary import axis_labels, central_interval

_MOST_FEATURES, _MOST_ENTRIES, _MOST_PARAMETERS = 40, 10, 30
_SALIENT = 0.3
"""The usual size from which a standardised loading is read."""


class Cell(NamedTuple):
    text: str
    interval: str = ""
    is_salient: bool = False


class Grid(NamedTuple):
    caption: str
    header: list[str]
    rows: list[tuple[Any, list[Cell]]]
    notes: Sequence[str] = ()


def _cells(draws: Tensor, level: float, form: str = ".2f", salient: int = 0) -> list[list[Cell]]:
    """Of `(chain, draw, rows, columns)`. Only the first `salient` columns hold loadings."""
    pooled = draws.flatten(0, 1).double()
    numbers = torch.stack([pooled.mean(0), *central_interval(pooled, level)], 2).tolist()
    return [
        [
            Cell(
                f"{mean:z{form}}",
                f"{lower:z{form}} to {upper:z{form}}",
                j < salient and abs(mean) >= _SALIENT and lower * upper > 0,
            )
            for j, (mean, lower, upper) in enumerate(row)
        ]
        for row in numbers
    ]


def _of_one_group(
    values: dict[str, Tensor], names: Sequence[Any], info: dict[str, Any], level: float, suffix: str
) -> Iterator[Grid]:
    loadings, rotation = values["loadings"], info.get("rotation")
    header = [f"factor {j}" for j in range(loadings.shape[3])]
    rows = values["communalities"].mean((0, 1)).argsort(descending=True)[:_MOST_FEATURES].sort().values
    both = torch.cat([loadings[:, :, rows], values["communalities"][:, :, rows, None]], 3)
    notes = [
        f"Means and {level:.0%} intervals. Loadings of {_SALIENT} or more whose interval leaves out zero are bold."
    ]
    notes += [f"These are the {len(rows)} of {len(names):,} features with the largest communalities."] * (
        len(rows) < len(names)
    )
    cells = _cells(both, level, salient=len(header))
    caption = f"Standardised loadings{f', after {rotation}' if rotation else ''}{suffix}"
    yield Grid(
        caption, [*header, "communality"], list(zip((names[row] for row in rows), cells, strict=True)), notes
    )
    shares = (
        values["variance_shares"] if "private_shares" in values else values["variance_shares"].unsqueeze(2)
    )
    labels = [f"view {v}" for v in range(shares.shape[2])] if "private_shares" in values else ["all features"]
    columns = {"all factors": shares.sum(3)} | (
        {"private": values["private_shares"]} if "private_shares" in values else {}
    )
    cells = _cells(torch.cat([shares, torch.stack(list(columns.values()), 3)], 3), level, ".1%")
    yield Grid(f"Shares of variance{suffix}", [*header, *columns], list(zip(labels, cells, strict=True)))
    if rotation in ("oblimin", "promax") and len(header) > 1:
        cells = _cells(values["factor_correlations"], level)
        lower = [[*row[:j], *[Cell("")] * (len(row) - j - 1)] for j, row in enumerate(cells)]
        yield Grid(
            f"Correlations of the factors{suffix}", header[:-1], list(zip(header[1:], lower[1:], strict=True))
        )


def factor_tables(factors: Posterior, level: float) -> list[Grid]:
    *groups, names, _ = axis_labels("loadings", factors["loadings"].shape[2:], factors.info)
    if not groups:
        return list(_of_one_group(dict(factors), names, factors.info, level, ""))
    return [
        grid
        for place, group in enumerate(groups[0])
        for grid in _of_one_group(
            {n: v[:, :, place] for n, v in factors.items()}, names, factors.info, level, f", in group {group}"
        )
    ]


def parameter_table(posterior: Posterior, level: float) -> Grid:
    """Small parameters come first, since those are the ones that people quote."""
    names = sorted(
        (name for name in posterior if posterior[name].numel()),
        key=lambda name: posterior[name][0, 0].numel(),
    )
    hidden = posterior.info.get("unidentified", ())
    shown = [name for name in names if name not in hidden][:_MOST_PARAMETERS] or names[:1]
    summary = posterior.summary(*shown, level=level, max_entries=_MOST_ENTRIES)
    header, *rows = summary._cells()
    notes = [note for note in summary.notes if note.startswith(("Only", "Columns", "The data say"))]
    notes += [f"Not shown: {', '.join(name for name in names if name not in shown)}."] * (
        len(shown) < len(names)
    )
    return Grid("Parameters", header[1:], [(label, list(map(Cell, cells))) for label, *cells in rows], notes)

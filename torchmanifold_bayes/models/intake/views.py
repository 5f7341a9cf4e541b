"""Several tables with the same rows."""

import itertools
from typing import Any

import torch
from torch import Tensor

from ..._checks import has_values
from ...tables import Levels, levels_of, paired, read_table
from .moments import with_enough_digits


def view_columns(model: Any, view: int) -> list[str] | None:
    return model.columns and model.columns[sum(model.widths[:view]) :][: model.widths[view]]


def view_levels(model: Any, view: int) -> Levels:
    own = f"{view}:"
    return {
        key.removeprefix(own): words for key, words in (model.levels or {}).items() if key.startswith(own)
    }


def read_views(model: Any, data: tuple[Any, ...], fitting: bool) -> tuple[Tensor, ...]:
    count, extra = len(model.widths), len(model.grouping.lead)
    if len(data) != count + extra or all(view is None for view in data[:count]):
        raise ValueError(
            f"Pass {count} views{' and then the groups' * extra}, but got {len(data)} arguments."
        )
    titles = [*(f"view {v}" for v in range(count)), "groups"]
    data = tuple(paired(dict(zip(titles, data, strict=False))))
    read = {
        v: read_table(view, width, None, titles[v])
        if fitting
        else read_table(view, width, view_columns(model, v), titles[v], view_levels(model, v))
        for v, (view, width) in enumerate(zip(data, model.widths, strict=False))
        if view is not None
    }
    rows = {len(table) for table, _ in read.values()}
    if len(rows) > 1:
        raise ValueError(
            f"The views must have the same rows, but have {sorted(rows)}. Use NaN for a missing row."
        )
    if fitting:
        named = [read[v].columns if v in read else None for v in range(count)]
        numbered = [names or map(str, range(w)) for names, w in zip(named, model.widths, strict=True)]
        model.columns = list(itertools.chain(*numbered)) if any(named) else None
        # Two views may each have a column of one name.
        model.levels = {
            f"{v}:{name}": words for v in read for name, words in levels_of(data[v]).items()
        } or None
    size = rows.pop()
    views = [
        model._cast(read[v][0] if v in read else torch.full((size, w), torch.nan))
        for v, w in enumerate(model.widths)
    ]
    table = torch.cat(views, 1)
    if fitting and has_values(table):
        model._look_over(table)
        table = with_enough_digits(table)
    return (*table.split(model.widths, 1), *(model._groups(groups, size, fitting) for groups in data[count:]))

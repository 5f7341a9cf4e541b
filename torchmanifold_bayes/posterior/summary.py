"""The summary table."""

import html
import itertools
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import require_choice
from .diagnostics import entries, statistic

_STATISTICS = ["mean", "sd", "lower", "upper"]
_PIECE_NUMBERS = 2**22
"""Sorting takes several times the room of what is sorted."""


def quantiles(draws: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles along the first dimension; `torch.quantile` refuses large tensors."""
    ordered = draws.sort(0).values
    places = [level * (len(draws) - 1) for level in levels]
    return torch.stack(
        [torch.lerp(ordered[int(p)], ordered[min(int(p) + 1, len(draws) - 1)], p - int(p)) for p in places]
    )


def printable(text: str) -> str:
    """What the console cannot encode, such as a Greek column name under cp1252, is escaped."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def central_interval(draws: Tensor, level: float) -> Tensor:
    return quantiles(draws, [(1 - level) / 2, (1 + level) / 2])


@dataclass(frozen=True, repr=False)
class Summary:
    """A table with one row per entry. `summary["r_hat"]` is a column, in the order of `labels`."""

    labels: list[str]
    columns: dict[str, Tensor]
    notes: list[str]

    def __getitem__(self, column: str) -> Tensor:
        return self.columns[column]

    def _cells(self) -> list[list[str]]:
        formats = {"r_hat": ".3f", "ess_bulk": ".0f", "ess_tail": ".0f", "mcse": ".2g"}
        body = [
            [format(x, formats.get(name, ".4g")) for x in column.tolist()]
            for name, column in self.columns.items()
        ]
        return [["", *self.columns], *map(list, zip(self.labels, *body, strict=True))]

    def __repr__(self) -> str:
        cells = [[printable(cell) for cell in row] for row in self._cells()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
        return printable("\n".join(lines + self.notes))

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._cells())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>" + notes

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(
            {name: column.numpy() for name, column in self.columns.items()}, index=self.labels
        )


def axis_labels(name: str, shape: Sequence[int], info: Mapping[str, Any]) -> list[Sequence[Any]]:
    axes = info.get("axes", {}).get(name, [None] * len(shape))
    return [
        info.get("coordinates", {}).get(axis) or range(size) for axis, size in zip(axes, shape, strict=True)
    ]


def entry_frame(
    name: str, pooled: Tensor, info: Mapping[str, Any], statistic: str | None, level: float
) -> Any:
    import pandas

    require_choice("statistic", statistic, (None, *_STATISTICS))
    labels = axis_labels(name, pooled.shape[1:], info) or [[name]]
    axes = info.get("axes", {}).get(name) or [None] * len(labels)
    axes = [None if axes.count(axis) > 1 else axis for axis in axes]
    pieces = pooled.reshape(len(pooled), -1).split(max(1, _PIECE_NUMBERS // len(pooled)), 1)
    columns = torch.cat(
        [torch.stack([p.mean(0), p.std(0), *central_interval(p, level)], 1) for p in pieces]
    ).numpy()

    def index(part: slice) -> Any:
        levels = pandas.MultiIndex.from_product(labels[part], names=axes[part])
        return levels if levels.nlevels > 1 else levels.get_level_values(0)

    if statistic is None or len(labels) == 1:
        table = pandas.DataFrame(columns, index(slice(None)), _STATISTICS)
        return table[[statistic]] if statistic else table
    cells = columns[:, _STATISTICS.index(statistic)].reshape(-1, pooled.shape[-1])
    return pandas.DataFrame(cells, index(slice(-1)), index(slice(-1, None)))


def summarize(
    values: Mapping[str, Tensor], info: Mapping[str, Any], level: float, limit: int | None, notes: list[str]
) -> Summary:
    labels, parts, cut = [], [], []
    for name, value in values.items():
        parts.append(entries(value)[..., :limit].double())
        indices = itertools.islice(itertools.product(*axis_labels(name, value.shape[2:], info)), limit)
        labels += [f"{name}[{', '.join(map(str, index))}]" if index else name for index in indices]
        if parts[-1].shape[2] < value[0, 0].numel():
            cut.append(name)
    draws = torch.cat(parts, 2)
    pooled = draws.flatten(0, 1)
    lower, upper = central_interval(pooled, level)
    columns = {
        "mean": pooled.mean(0),
        "sd": pooled.std(0),
        f"{50 - 50 * level:g}%": lower,
        f"{50 + 50 * level:g}%": upper,
    }
    columns["mcse"] = statistic("mcse", draws, method="mean")
    columns["ess_bulk"] = statistic("ess", draws)
    columns["r_hat"] = statistic("rhat", draws)
    if cut:
        notes = [
            f"Only the first {limit} entries of {', '.join(cut)} are shown; summary({cut[0]!r}) shows all.",
            *notes,
        ]
    return Summary(labels, columns, notes)

"""Pairing the rows of several arguments, and a table's columns with a model's, by their labels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw

from .._checks import is_cheap_to_read, warn
from .reading import Levels, Table, as_table, has_infinity, is_annotated, refuse_cells
from .text import TITLE_CURE, is_untitled, separator_cure

_SHOWN = 5


def own_names(names: Sequence[str] | None) -> list[str] | None:
    """None for the numbering that pandas and polars give to a table that has no names."""
    is_default = not names or any(
        all(label == f"{prefix}{place}" for place, label in enumerate(names)) for prefix in ("", "column_")
    )
    return None if is_default else list(names or ())


def order_of(labels: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Where each wanted label stands, if the two are the same set."""
    places = {label: place for place, label in enumerate(labels)}
    same = len(places) == len(labels) == len(wanted) and places.keys() == set(wanted)
    return [places[label] for label in wanted] if same else None


def strangers(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    return sorted(set(first) ^ set(second), key=str)[:_SHOWN]


def names_disagree(names: Sequence[str] | None, expected: Sequence[str] | None) -> bool:
    """Whether they are in another order, or are other names. A default numbering pairs by position with any."""
    if not names or not expected or list(names) == list(expected):
        return False
    return order_of(names, expected) is not None or bool(own_names(names) and own_names(expected))


def required_order(
    names: Sequence[str] | None, expected: Sequence[str] | None, complaint: str
) -> list[int] | None:
    """Where each expected name stands, or None if nothing need move. Other names are refused."""
    if not (names and expected and names_disagree(names, expected)):
        return None
    if (order := order_of(names, expected)) is None:
        raise ValueError(f"{complaint}; they differ in {strangers(names, expected)}.")
    return order


def in_order(table: Table, expected: Sequence[str] | None, name: str = "X") -> Table:
    """The table with its columns in the expected order."""
    complaint = f"The columns of {name} are not those that the model was fitted on"
    order = required_order(table.columns, expected, complaint)
    return table if order is None else Table(table.values[:, order], list(expected or ()))


def _shape_cure(values: Any, names: list[str] | None, n_features: int) -> str:
    if names and len(names) < n_features and (cure := separator_cure(names[:1])):
        return cure
    if not values.numel():
        return "It has no cells. If the file has some, check its separator and its line endings."
    if is_untitled(names):
        return TITLE_CURE
    if (
        names
        and len(names) > n_features
        and (blank := [n for n in names if re.fullmatch(r"Unnamed: \d+|", n)])
    ):
        return f"Drop {blank[0]!r}, which has no header: it is a saved index, or follows a separator that ends each line."
    transposed = values.ndim == 2 and values.shape[0] == n_features
    return "It looks transposed: pass X.T." if transposed else "Rows are observations; check n_features."


def read_table(
    item: Any,
    n_features: int,
    expected: Sequence[str] | None = None,
    name: str = "X",
    levels: Levels | None = None,
) -> Table:
    """`as_table`, checked against the model's width, with named columns put in the `expected` order."""
    values, names = in_order(as_table(item, name, levels), expected, name)
    values = values.unsqueeze(1) if values.ndim == n_features == 1 else values
    if values.ndim != 2 or values.shape[1] != n_features:
        cure = _shape_cure(values, names, n_features)
        raise ValueError(
            f"{name} must have shape (rows, {n_features}), but has {tuple(values.shape)}. {cure}"
        )
    if is_cheap_to_read(values) and has_infinity(values):
        refuse_cells(values.isinf(), values, names, "Replace infinity by NaN to treat it as missing.", name)
    return Table(values, names)


def row_labels(item: Any) -> Any:
    """Of the libraries that narwhals reads, only pandas and its likes have any."""
    if is_annotated(item):
        return item.obs_names
    labelled = nw.dependencies.is_pandas_like_dataframe(item) or nw.dependencies.is_pandas_like_series(item)
    return item.index if labelled else None


def _is_default(index: Any) -> bool:
    return index.dtype.kind in "iu" and index.tolist() == list(range(len(index)))


def _mismatch(name: str, index: Any, first: str, reference: Any) -> str:
    if different := strangers(index.tolist(), reference.tolist()):
        cause = f"they differ in {different}"
    else:
        repeated = [*index[index.duplicated()].tolist(), *reference[reference.duplicated()].tolist()]
        cause = f"they are in another order, and repeat {repeated[:1]}"
    return (
        f"The row labels of {name} cannot be matched with those of {first}: {cause}. Reindex one by the other, or "
        f"pass .to_numpy() of {name} to pair the rows by position."
    )


def paired(arguments: Mapping[str, Any], strict: bool = True) -> list[Any]:
    """The arguments, with the rows of those that have labels in the order of the first that has.

    A default index, 0 to n − 1 in order, pairs by position with any other set of labels. Without `strict`, the
    arguments may be unrelated, so labels that differ get a warning, and only if they are equally many.
    """
    items, anchors = dict(arguments), list[tuple[str, Any]]()
    for name, item in arguments.items():
        if (index := row_labels(item)) is None or any(index.equals(known) for _, known in anchors):
            continue
        for first, reference in anchors:
            if (order := order_of(index.tolist(), reference.tolist())) is not None:
                items[name] = item[order] if is_annotated(item) else item.iloc[order]
                if _is_default(index) or _is_default(reference):
                    warn(
                        f"{name} and {first} have the row labels 0 to {len(index) - 1} in different orders, and were "
                        f"matched by label. If their rows already correspond, pass .to_numpy() of {name}."
                    )
                break
        else:
            rivals = [anchor for anchor in anchors if not (_is_default(index) or _is_default(anchor[1]))]
            if rivals and strict:
                raise ValueError(_mismatch(name, index, *rivals[0]))
            if rivals := [rival for rival in rivals if len(rival[1]) == len(index)]:
                warn(_mismatch(name, index, *rivals[0]))
            anchors.append((name, index))
    return list(items.values())

"""Saying why cells are text, and how to read the file so that they are numbers."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_DECIMAL_COMMA, _POINTS_AND_COMMA = r"[-+]?\d*,\d+([eE][-+]?\d+)?", r"[-+]?\d{1,3}([. \xa0\u202f']\d{3})+,\d+"
_THOUSANDS = r"[-+]?[1-9]\d{0,2}(([,. \xa0\u202f'’])\d{3})(\2\d{3})*(\.\d+)?"
_DECORATED = r"\(?[-+−–]?\s*[$€£¥]?\s*\d[\d.,]*\s*([%‰$€£¥*-]|[^\W\d]{1,5})?\)?"
_EDGE_ROWS, _SHOWN_LENGTH = 6, 40
_PAIR = "with read_csv({}), or in polars read_csv({})"
ONE_COLUMN = (
    ' If a file with semicolons or tabs came out as one column, read it with read_csv(sep=";") or sep="\\t".'
)
"""For errors that come before any table is seen."""


class Column(NamedTuple):
    """`name` is the argument's, `rows` are any row labels, and `names` those of all the table's columns."""

    name: str
    label: str
    rows: Any = None
    names: Sequence[str] = ()


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def is_untitled(names: Sequence[str] | None) -> bool:
    """Whether most names are what pandas and polars give to blank header cells, as a title's row has."""
    blanks = sum(
        bool(re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+|", name)) for name in names or ()
    )
    return blanks >= max(2, len(names or ()) / 2)


TITLE_CURE = (
    "A title seems to stand above the header: skip its n lines "
    + _PAIR.format("skiprows=n", "skip_rows=n")
    + "."
)


def separator_cure(texts: Sequence[str]) -> str | None:
    """For the name and some cells of what should have been several columns."""
    for mark, word in _SEPARATORS.items():
        if (
            any(text.count(mark) > 1 or (mark != "," and mark in text) for text in texts[:1])
            and mark in texts[-1]
        ):
            options = _PAIR.format(f"sep={mark!r}", f"separator={mark!r}")
            return f"The file's columns seem to be parted by {word}: read it {options}."
    if len(parts := texts[-1].split()) > 1 and all(map(_is_number, parts)):
        return "The file's columns seem to be parted by spaces: read it with read_csv(sep=r'\\s+')."
    return None


def _first_mark(number: str) -> str:
    return number.lstrip("+-0123456789")[0]


def _of_number_format(odd: list[str]) -> str | None:
    matching = lambda pattern: [text for text in odd if re.fullmatch(pattern, text)]  # noqa: E731
    commas, grouped, both = matching(_DECIMAL_COMMA), matching(_THOUSANDS), matching(_POINTS_AND_COMMA)
    if both:
        mark = _first_mark(both[0])
        return f"That has a decimal comma and a thousands separator: use read_csv(decimal=',', thousands={mark!r})."
    if not set(commas) <= set(grouped):
        return (
            "That is a decimal comma: read the file "
            + _PAIR.format("decimal=','", "decimal_comma=True")
            + "."
        )
    if not grouped:
        return None
    cure = (
        f"That has a thousands separator: read the file with read_csv(thousands={_first_mark(grouped[0])!r})."
    )
    return cure + " If it is a decimal comma instead, pass decimal=','." * (len(commas) == len(grouped))


def _of_stray_words(places: list[int], words: list[str], rows: int) -> str:
    missing = _PAIR.format(f"na_values={words[:3]}", f"null_values={words[:3]}")
    cure = f"The column's other cells are numbers. If it stands for a missing value, say so {missing}."
    if places[-1] < min(_EDGE_ROWS, rows / 2):
        skipped = _PAIR.format(
            f"skiprows={[place + 1 for place in places]}", f"skip_rows_after_header={places[-1] + 1}"
        )
        return f"{cure} If that row holds units or a second header, skip it {skipped}."
    if places[0] >= max(rows - _EDGE_ROWS, rows / 2):
        return f"{cure} If that row is a total or a note, drop it, as by read_csv(skipfooter={rows - places[0]})."
    return cure + " If that row repeats the header, drop it."


def not_numeric(cells: Sequence[Any], column: Column) -> ValueError:
    """Missing cells are None."""
    seen = [(place, cell) for place, cell in enumerate(cells) if cell is not None and cell == cell]
    odd = [(place, cell) for place, cell in seen if not _is_number(cell) or isinstance(cell, complex)]
    texts = [cell.strip() for _, cell in odd if isinstance(cell, str)]
    formatted = [pair for pair in odd if isinstance(pair[1], str) and _of_number_format([pair[1].strip()])]
    place, cell = (
        formatted or odd or [pair for pair in seen if isinstance(pair[1], str)] or seen or [(0, None)]
    )[0]
    cure: str | None = None
    if texts and len(column.names) <= 1:
        cure = separator_cure([*column.names, texts[len(texts) // 2]]) or separator_cure(
            [texts[len(texts) // 2]]
        )
    # Under a first line of fewer fields, pandas takes the others for an index.
    is_under_title = (
        len(odd) == 1 and place == 0 and getattr(column.rows, "nlevels", 1) > 1 and len(column.names) <= 2
    )
    if not cure and (is_untitled(column.names) or is_under_title):
        cure = TITLE_CURE
    if not cure and 2 * len(formatted) >= len(odd):
        cure = _of_number_format(texts)
    if not cure and texts and 2 * sum(bool(re.fullmatch(_DECORATED, text)) for text in texts) > len(odd):
        cure = "Remove any unit or symbol, and begin a negative number with a hyphen, as by .str.replace; then convert it."
    if not cure and texts and len(seen) > len(odd) and (len(set(texts)) <= 3 or 2 * len(odd) < len(seen)):
        cure = _of_stray_words(
            [place for place, _ in odd], list(dict.fromkeys(cell for _, cell in odd)), len(cells)
        )
    if not cure and not odd and isinstance(cell, str):
        cure = "These are numbers that are stored as text: convert them, as by .astype(float), or strip and cast them."
    cure = (
        cure
        or "Drop it, make it the index, or encode it as numbers; answers in words may be an ordered category."
    )
    row = place if column.rows is None else column.rows[place]
    shown = repr(cell[:_SHOWN_LENGTH]) if isinstance(cell, str) else str(cell)[:_SHOWN_LENGTH]
    return ValueError(
        f"{column.name} has text, dates or other non-numbers in {column.label}: row {row} holds {shown}. {cure}"
    )

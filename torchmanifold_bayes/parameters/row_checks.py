"""Catching a likelihood that broadcasts or averages over its rows, by giving it the same few rows several times."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import warn
from .data import first_row_count, take_rows, tensors_in

_TRIAL_ROWS = 7
"""Few, to be cheap, and a prime, so that no other dimension is likely to match them or their multiples."""
_ROUNDINGS = 200
_CURE = (
    "Return one log likelihood for each row: give predictions and targets the same shape, as by .squeeze(-1), and "
    "do not average."
)
_FAULTS = {
    "averages": "averages over the rows",
    "broadcasts": "pairs every row with every other, by broadcasting",
}


def _growth(function: Callable[..., Tensor], data: tuple[Any, ...], whole: Tensor) -> str | None:
    """Whether the total "adds", "averages" or "broadcasts" as rows are repeated; None if that cannot be told."""
    rows = first_row_count(data)
    if rows is None or rows < 2:
        return None

    def total(copies: int) -> Tensor:
        index = list(range(min(_TRIAL_ROWS, rows - 1))) * copies
        return function(*take_rows(data, index, rows)).sum()

    try:
        once, twice = total(1), total(2)
        first = float(twice - once)
        slack = _ROUNDINGS * torch.finfo(once.dtype).eps * float(once.abs() + twice.abs())
        if abs(first) <= slack:
            # If the whole table gives the same again, these arguments are not its rows.
            return "averages" if abs(float(whole.sum() - once)) > slack else None
        second = float(total(3) - twice)
    except Exception:  # The density may need all rows, and say so in any way.
        return None
    if abs(second - first) <= slack:
        return "adds"
    # Totals of 1, 4 and 9 times one term.
    return "broadcasts" if abs(3 * second - 5 * first) <= 8 * slack and math.isfinite(slack) else None


def require_row_likelihood(likelihood: Callable[..., Tensor], data: tuple[Any, ...]) -> None:
    """A sum over the rows, or several entries for each, is let through once it is seen to add up over rows."""
    result, rows = likelihood(*data), first_row_count(data)
    if not isinstance(result, Tensor):
        raise ValueError(
            f"log_likelihood must return a tensor, but returned {type(result).__name__}. {_CURE}"
        )
    shape, growth = tuple(result.shape), _growth(likelihood, data, result)
    is_vector = bool(shape) and shape[0] == result.numel() and (shape[0] > 1 or rows == 1)
    shapes = [tuple(item.shape) for item in tensors_in(data)]
    is_crossed = not is_vector and (rows or shape[:1] and shape[0]) in shape[1:] and shape not in shapes
    if growth not in _FAULTS and not is_crossed:
        is_cells = bool(shape) and shape[0] > 1 and shape[0] == (rows or shape[0])
        if is_vector or is_cells or growth == "adds":
            return
        if rows is None:
            return warn(
                f"log_likelihood returned shape {shape}. If that is a mean, the posterior is too wide. {_CURE}"
            )
    fault = _FAULTS.get(
        growth or "", _FAULTS["broadcasts"] if is_crossed else "is not one entry for each row"
    )
    raise ValueError(
        f"log_likelihood returned shape {shape}{f' for {rows} rows' * bool(rows)}, and {fault}. {_CURE}"
    )


def warn_of_row_faults(
    log_prob: Callable[..., Tensor], data: tuple[Any, ...], whole: Tensor, scale_matters: bool
) -> None:
    """A whole density may pair its rows on purpose, and a mode does not mind a mean."""
    growth = _growth(log_prob, data, whole)
    if growth == "broadcasts" or (growth == "averages" and scale_matters):
        warn(
            f"log_prob {_FAULTS[growth]}. Unless that is meant, give predictions and targets the same shape, and "
            "sum over the rows."
        )

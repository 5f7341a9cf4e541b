"""Posterior predictive checks, and what to do about each that fails."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..._random import Seed, as_generator, borrowed_global_state
from ...posterior import Posterior
from ...posterior.summary import printable
from ...tables import MomentsOnly, listed, row_names
from ..cca import CCA
from ..network import NetworkEigenmodel
from ..templates.latent import LatentModel
from . import discrepancies
from .cures import sentences
from .rows import are_fitted, drawn_rows, has_rows, require_model, whole_table

_FALSE_ALARMS = 0.025
"""Shared among all tests. A median over the draws at most doubles it, and in practice lowers it."""
_DRAWS, _FEWEST_DRAWS, _CELLS, _DEAR_CELL = 41, 5, 2 * 10**7, 10
_RELATED, _LIKE_SHUFFLED, _SHUFFLED_ROWS = 0.2, 0.1, 1000
"""A correlation whose interval lies above the first is doubted if more than this share of shuffles are as related."""
WHOLE = "the whole table"


@dataclass(frozen=True)
class Check:
    """One kind of test of several `items`. One fails if its `p_value` is below `limit`.

    `size` is the statistic over its expected value, or for a pair of columns their residual correlation. Both are medians
    over the draws.
    """

    items: Sequence[Any]
    size: Tensor
    p_value: Tensor
    limit: float

    def failures(self) -> list[tuple[Any, float]]:
        """Items and their sizes, the worst first."""
        places = (self.p_value < self.limit).nonzero()[:, 0].tolist()
        places.sort(key=lambda place: (float(self.p_value[place]), -abs(float(self.size[place]))))
        return [(self.items[place], float(self.size[place])) for place in places]


@dataclass(frozen=True, repr=False)
class FitCheck:
    """`problems` are sentences that name the columns and the cure. `checks` has the figures behind them."""

    problems: list[str]
    checks: dict[str, Check] = field(default_factory=dict)

    def __repr__(self) -> str:
        return printable("\n".join(self.problems) or f"No misfit was found in: {', '.join(self.checks)}.")

    def to_pandas(self) -> Any:
        import pandas

        tables = {
            name: pandas.DataFrame(
                {"size": check.size, "p_value": check.p_value, "fails": check.p_value < check.limit},
                [" and ".join(item) if isinstance(item, tuple) else item for item in check.items],
            )
            for name, check in self.checks.items()
        }
        return pandas.concat(tables, names=["check", "item"])


def can_check(model: Any) -> bool:
    return has_rows(model) or isinstance(model, NetworkEigenmodel)


def _items(name: str, columns: list[str], rows: Sequence[Any]) -> Sequence[Any]:
    if name == "correlation left over":
        return list(itertools.combinations(columns, 2))
    return (
        rows
        if name == "outlying rows"
        else [WHOLE]
        if name in ("shared residual", "degrees")
        else [*columns, WHOLE]
    )


def _unrelated_views(posterior: Posterior, views: Sequence[Tensor]) -> list[str]:
    """Shared components also fit what a view has to itself, and then claim a correlation that is not there."""
    lower, step = posterior.interval("correlations")[0].movedim(-2, 0), -(-len(views[0]) // _SHUFFLED_ROWS)
    doubted = [
        f"{a} and {b}"
        for (a, b), ends in zip(itertools.combinations(range(len(views)), 2), lower, strict=True)
        if ends.max() > _RELATED
        and discrepancies.of_views(views[a][::step], views[b][::step])[1] > _LIKE_SHUFFLED
    ]
    cure = "Their own structure is passing for shared, so do not report the correlations. Raise private_rank."
    return [f"Views {listed(doubted)} are no more related than with their rows shuffled. {cure}"] * bool(
        doubted
    )


def check_fit(posterior: Posterior, *data: Any, seed: Seed = None) -> FitCheck:
    """Compare the fitted data with what the model would replicate, and say where they differ and what to do.

    A table's columns are checked for dispersion, zeros, heavy tails and correlation left over, and its rows for outliers. A
    network is checked for its degrees, and `CCA` against shuffled rows. Of tables that do come from the model, at most
    one in twenty gets any problem. With thousands of rows, a misfit may be found that is too small to matter, so sizes
    are given too.

    >>> X = torch.randn(200, 1) + torch.randn(200, 5) * torch.tensor([0.2, 0.5, 1, 1, 2])
    >>> problems = check_fit(tmb.sample(tmb.models.PPCA(5, 1), X, seed=0, progress=False), X, seed=0).problems
    """
    model = require_model(posterior, "check_fit")
    if not can_check(model):
        raise TypeError(
            f"check_fit has no checks for {model._get_name()}; compare posterior.predictive() with the data."
        )
    if not data:
        raise TypeError("check_fit needs the data that were fitted: check_fit(posterior, X).")
    has_only_moments = isinstance(data[0], MomentsOnly)
    given = tuple(model.prepare(*model._unwrapped(data)))
    table = whole_table(model, given)
    is_fitted, generator = are_fitted(posterior, given), as_generator(seed, table.device)
    is_dear = isinstance(model, LatentModel | NetworkEigenmodel)
    draws = max(_FEWEST_DRAWS, min(_DRAWS, _CELLS // (table.numel() * (_DEAR_CELL if is_dear else 1))))

    def discrepancy(module: Any) -> dict[str, Tensor]:
        if isinstance(module, NetworkEigenmodel):
            return discrepancies.of_network(module, table)
        return discrepancies.of_rows(drawn_rows(module, given, is_fitted), table)

    found = posterior.thinned(draws).apply(discrepancy, seed=generator)
    skipped = {"heavy tails", "outlying rows"} if has_only_moments else set()
    skipped |= {"correlation left over", "shared residual"} if getattr(model, "correlated", False) else set()
    medians = {
        name: each.flatten(0, 1).median(0).values for name, each in found.items() if name not in skipped
    }
    columns = [*(model.columns or (f"column {j}" for j in range(model.n_features))), "y"][: table.shape[1]]
    rows = row_names(data[0]) or range(len(table))
    checks = {
        name: Check(
            _items(name, columns, rows), size, tail, _FALSE_ALARMS / (len(medians) * max(len(tail), 1))
        )
        for name, (size, tail) in medians.items()
    }
    problems = sentences(model, {name: check.failures() for name, check in checks.items()}, columns, WHOLE)
    if isinstance(model, CCA) and "correlations" in posterior:
        with borrowed_global_state(generator):
            problems = _unrelated_views(posterior, given[: len(model.widths)]) + problems
    return FitCheck(problems, checks)

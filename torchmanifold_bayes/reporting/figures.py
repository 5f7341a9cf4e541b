"""The plots that apply to a posterior, as PNG files."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plots
from ..models import parallel_analysis
from ..models.templates.gaussian import GaussianModel
from ..models.workflows.checks import FitCheck
from ..plots.style import plain
from ..posterior import Posterior
from ..posterior.diagnostics import entries

_WIDTH, _HEIGHT, _ROW_HEIGHT, _DPI = 5.0, 3.6, 0.2, 130
_MOST_CHAINS, _MOST_DRAWS, _MOST_GROUPS = 8, 500, 4


def _png(draw: Callable[..., Any], height: float = _HEIGHT) -> str:
    """A figure of its own, which pyplot never sees and a notebook does not show twice."""
    figure, file = Figure((_WIDTH, max(height, _HEIGHT)), layout="constrained"), io.BytesIO()
    draw(ax=figure.add_subplot())
    with warnings.catch_warnings():
        # The tables have the names that a font lacks or a margin cannot hold.
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        figure.savefig(file, format="png", dpi=_DPI)
    return base64.b64encode(file.getvalue()).decode()


def _trace(posterior: Posterior, ax: Axes) -> None:
    name = min(
        (name for name in posterior if posterior[name].numel()),
        key=lambda name: posterior[name][0, 0].numel(),
    )
    label, draws = (
        ("log density", posterior.stats["log_prob"])
        if "log_prob" in posterior.stats
        else (name, entries(posterior[name])[..., 0])
    )
    step = -(-posterior.draws // _MOST_DRAWS)
    ax.plot(
        range(0, posterior.draws, step), draws[:_MOST_CHAINS, ::step].double().T, linewidth=0.5, alpha=0.7
    )
    ax.set(xlabel="draw", ylabel=plain([label])[0])
    ax.spines[["top", "right"]].set_visible(False)


def _of_factors(factors: Posterior, level: float) -> Iterator[tuple[str, str]]:
    loadings = factors["loadings"]
    height = 1 + _ROW_HEIGHT * min(loadings.shape[-2], 40)
    for group in range(min(loadings.shape[2], _MOST_GROUPS)) if loadings.ndim > 4 else [None]:
        options: dict[str, Any] = {"group": group, "level": level}
        where = (
            ""
            if group is None
            else f" in group {(factors.info['coordinates']['group'] or range(group + 1))[group]}"
        )
        yield (
            f"Standardised loadings{where}. A number is written where the {level:.0%} interval leaves out zero.",
            _png(functools.partial(plots.heat_map, factors, **options), height),
        )
        yield (
            f"The variance that each factor holds{where}.",
            _png(functools.partial(plots.variance_shares, factors, **options)),
        )


def figures(
    posterior: Posterior,
    data: tuple[Any, ...],
    factors: Posterior | None,
    checks: FitCheck | None,
    level: float,
) -> Iterator[tuple[str, str]]:
    if factors is not None:
        yield from _of_factors(factors, level)
    elif sizes := [
        name
        for name in ("scales", "eigenvalues", "alpha")
        if name in posterior and posterior[name].ndim in (3, 4)
    ]:
        yield (
            "The size of each component.",
            _png(lambda ax: plots.scree(posterior, sizes[0], level=level, ax=ax)),
        )
    if factors is None and "loadings" in posterior and posterior["loadings"].ndim == 4:
        yield (
            "The largest loadings.",
            _png(lambda ax: plots.loadings(posterior, top=20, level=level, ax=ax), 5.0),
        )
    if len(data) == 1 and isinstance(posterior.module, GaussianModel):
        analysis = parallel_analysis(data[0])
        yield (
            f"Parallel analysis of the table suggests a rank of {analysis.rank}.",
            _png(lambda ax: plots.parallel_scree(analysis, ax=ax)),
        )
    if checks is not None:
        yield (
            "The checks: each point is a column, a pair of columns or a row.",
            _png(lambda ax: plots.checks(checks, ax=ax)),
        )
    if posterior.chains > 1:
        yield "The chains, which should overlap and show no trend.", _png(lambda ax: _trace(posterior, ax))

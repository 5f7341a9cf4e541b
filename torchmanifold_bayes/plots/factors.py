"""Figures for a paper: loadings as a heat map, the choice of a rank, and shares of variance."""

import numpy as np
from matplotlib.axes import Axes

from ..models.workflows.parallel import ParallelAnalysis
from ..posterior import Posterior
from .components import intervals, largest_rows, matrix_draws
from .style import array, axes_for, legend

_MOST_WRITTEN = 400
"""Cells. More would be too small to hold their numbers."""
_PAST_THE_RANK = 10


def heat_map(
    posterior: Posterior,
    name: str = "loadings",
    *,
    top: int | None = 40,
    group: int | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The medians of an `(n, k)` parameter, such as rotated loadings, with rows grouped by their largest.

    A cell's number is written if its interval leaves out zero. Only the `top` rows of largest loadings are shown.

    >>> ax = heat_map(tmb.models.sample_prior(tmb.models.PPCA(6, 2), seed=0))
    """
    (draws, _, names), ax = matrix_draws(posterior, name, group), axes_for(ax)
    rows = largest_rows(draws, top)
    lower, middle, upper = intervals(draws[:, :, rows], level)
    order, reach = np.lexsort([-abs(middle).max(1), abs(middle).argmax(1)]), max(abs(middle).max(), 1e-12)
    image = ax.imshow(
        middle[order], cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    for row, column in np.argwhere((lower * upper > 0)[order]) if middle.size <= _MOST_WRITTEN else ():
        value = middle[order[row], column]
        color = "white" if abs(value) > 0.65 * reach else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize="x-small", color=color)
    ax.set_yticks(range(len(rows)), [names[rows[place]] for place in order], fontsize="small")
    ax.set(xticks=range(middle.shape[1]), xlabel=posterior.info.get("axes", {}).get(name, ["component"])[-1])
    ax.figure.colorbar(image, ax=ax, shrink=0.6, label="median loading")
    return ax


def parallel_scree(analysis: ParallelAnalysis, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of `tmb.models.parallel_analysis` against the simulated noise. The rank is where they cross.

    >>> ax = parallel_scree(tmb.models.parallel_analysis(torch.randn(99, 1) + torch.randn(99, 6)))
    """
    ax, rank = axes_for(ax), analysis.rank
    observed, simulated = (
        array(part[: rank + _PAST_THE_RANK]) for part in (analysis.observed, analysis.simulated)
    )
    counts = np.arange(1, len(observed) + 1)
    ax.plot(counts, observed, "o-", color="C0", markerfacecolor="white", label="observed")
    ax.plot(counts[:rank], observed[:rank], "o", color="C0", label=f"kept: {rank}")
    ax.plot(counts, simulated, "--", color="C1", label="simulated noise")
    if simulated.min() < analysis.least:
        ax.axhline(analysis.least, color="0.5", linestyle=":", label="least that matters")
    ax.set(xlabel="number of factors", ylabel="eigenvalue, in units of noise", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "25" else "")
    legend(ax)
    return ax


def variance_shares(
    factors: Posterior, *, group: int | None = None, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """The share of variance that each factor of `tmb.models.factors` holds, for each view if there are several.

    >>> ax = variance_shares(tmb.models.factors(tmb.models.sample_prior(tmb.models.CCA([4, 3], 2), draws=50, seed=0)))
    """
    if "variance_shares" not in factors:
        raise ValueError("factors must be the result of tmb.models.factors(posterior).")
    draws, axes, ax = factors["variance_shares"], factors.info["axes"]["variance_shares"], axes_for(ax)
    if "group" in axes:
        if group is None:
            raise ValueError("The model has groups; choose one with group=0 and so on.")
        draws = draws[:, :, group]
    views = (100 * intervals(draws if "view" in axes else draws.unsqueeze(2), level)).swapaxes(0, 1)
    places, width = np.arange(views.shape[2]), 0.8 / len(views)
    for view, (lower, middle, upper) in enumerate(views):
        shift = (view - (len(views) - 1) / 2) * width
        ax.bar(
            places + shift,
            middle,
            width,
            yerr=[middle - lower, upper - middle],
            capsize=3,
            label=f"view {view}",
        )
    ax.set(xlabel="factor", ylabel=f"% of variance, with {level:.0%} interval", xticks=places)
    if len(views) > 1:
        legend(ax)
    return ax

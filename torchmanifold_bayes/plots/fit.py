"""The posterior predictive checks."""

import numpy as np
from matplotlib.axes import Axes

from ..models.workflows.checks import FitCheck
from .style import array, axes_for, legend, plain

_MOST_SHOWN, _FARTHEST, _LONGEST_NAME = 200, 4.0, 28


def checks(result: FitCheck, *, ax: Axes | None = None) -> Axes:
    """Each test of `tmb.models.check_fit`, as its log p-value over that of its limit. Those that fail lie beyond one.

    >>> X = torch.randn(99, 1) + torch.randn(99, 5)
    >>> ax = checks(tmb.models.check_fit(tmb.sample(tmb.models.PPCA(5, 1), X, progress=False), X))
    """
    ax, points = axes_for(ax), []
    for place, check in enumerate(result.checks.values()):
        tails = np.sort(array(check.p_value))[:_MOST_SHOWN].clip(1e-300)
        evidence = np.minimum(np.log(tails) / np.log(check.limit), _FARTHEST)
        points.append([evidence, place + 0.25 * np.sin(2.4 * np.arange(len(tails)))])
        if failures := check.failures():
            item = failures[0][0]
            text = " and ".join(item) if isinstance(item, tuple) else str(item)
            text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"
            ax.text(_FARTHEST, place - 0.32, f"worst: {plain([text])[0]}", ha="right", fontsize="x-small")
    x, y = np.concatenate(points, 1)
    ax.plot(x[x <= 1], y[x <= 1], "o", color="0.6", markersize=3, label="passes")
    ax.plot(x[x > 1], y[x > 1], "D", color="C3", markersize=3, label="fails")
    ax.axvline(1, color="0.3", linestyle="--", linewidth=0.8)
    ax.set_yticks(range(len(result.checks)), list(result.checks))
    ax.set(
        xlabel="evidence of misfit (1 is the limit)",
        xlim=(-0.1, _FARTHEST + 0.1),
        ylim=(len(points) - 0.5, -0.7),
    )
    legend(ax)
    return ax

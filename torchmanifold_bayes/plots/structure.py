"""Plots for the expansion, mixture, hidden Markov and topic models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from .._random import Seed
from ..models import KarhunenLoeve, SubspaceMixture
from ..posterior import Posterior
from ..posterior.mixing import unmixed
from ..posterior.summary import central_interval
from .style import array, axes_for, legend, plain


def kle_bands(
    posterior: Posterior,
    *,
    modes: bool = False,
    grid: Any = None,
    level: float = 0.9,
    seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """The pointwise band of new paths with a few of them; or with `modes`, the band of each mode.

    >>> ax = kle_bands(tmb.models.sample_prior(tmb.models.KarhunenLoeve(20, 2), seed=0))
    """
    ax = axes_for(ax)
    grid = np.arange(posterior["modes"].shape[2]) if grid is None else grid
    if modes:
        draws, turned = unmixed(posterior["modes"])
        (lower, upper), mean = array(central_interval(draws.flatten(0, 1), level)), array(draws.mean((0, 1)))
        for j in range(mean.shape[1]):
            ax.fill_between(grid, lower[:, j], upper[:, j], alpha=0.25, color=f"C{j}", linewidth=0)
            ax.plot(grid, mean[:, j], color=f"C{j}", label=f"mode {j}" + " (in a subspace)" * (j in turned))
    else:
        paths = KarhunenLoeve.paths(posterior, seed=seed)
        ax.fill_between(
            grid,
            *array(central_interval(paths, level)),
            alpha=0.25,
            linewidth=0,
            label=f"{level:.0%} of new paths",
        )
        ax.plot(grid, array(paths[:: max(1, len(paths) // 6)]).T, color="C0", linewidth=0.6)
    legend(ax)
    return ax


def dimension_probabilities(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """The posterior probability of each dimension, for each component of a `SubspaceMixture`.

    >>> ax = dimension_probabilities(tmb.models.sample_prior(tmb.models.SubspaceMixture(4, 2), seed=0))
    """
    ax, chances = axes_for(ax), array(SubspaceMixture.dimension_probabilities(posterior))
    names = posterior.info.get("coordinates", {}).get("group") or [
        f"component {k}" for k in range(len(chances))
    ]
    places, width = np.arange(chances.shape[1]), 0.8 / len(chances)
    for k, (row, name) in enumerate(zip(chances, plain(names), strict=True)):
        ax.bar(places + (k + 0.5) * width - 0.4, row, width, label=name)
    ax.set(xlabel="dimension", ylabel="posterior probability", xticks=places, ylim=(0, 1))
    legend(ax)
    return ax


def state_timeline(probabilities: Tensor, *, times: Any = None, ax: Axes | None = None) -> Axes:
    """State probabilities `(time, states)`, stacked over time.

    >>> ax = state_timeline(torch.randn(50, 3).softmax(1))
    """
    ax, chances = axes_for(ax), array(probabilities)
    times = np.arange(len(chances)) if times is None else np.asarray(times)
    ax.stackplot(times, chances.T, step="mid", labels=[f"state {k}" for k in range(chances.shape[1])])
    ax.set(xlabel="time", ylabel="probability", ylim=(0, 1), xlim=(times[0], times[-1]))
    legend(ax)
    return ax


def topic_words(
    posterior: Posterior,
    vocabulary: Sequence[str] | None = None,
    *,
    topics: int = 12,
    count: int = 7,
    ax: Axes | None = None,
) -> Axes:
    """The most used topics of a `SphericalTopicModel`: a bar for each share, with its positive and negative words.

    >>> ax = topic_words(tmb.models.sample_prior(tmb.models.SphericalTopicModel(30, 3), seed=0))
    """
    ax, shares = axes_for(ax), array(posterior.mean("alpha") / posterior.mean("alpha").sum())
    words = posterior.module.top_words(vocabulary, count, topics=posterior.mean("topics"))
    order = np.argsort(-shares)[:topics]
    ax.barh(range(len(order)), shares[order], color="C0", alpha=0.25)
    for row, topic in enumerate(order):
        positive, negative = (
            " ".join(plain(part)) for part in (words[topic]["positive"], words[topic]["negative"][:2])
        )
        ax.annotate(
            f"{positive}   (− {negative})",
            (0, row),
            (4, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    ax.set(
        xlabel="share",
        ylabel="topic",
        yticks=range(len(order)),
        yticklabels=order,
        ylim=(len(order) - 0.5, -0.5),
    )
    return ax

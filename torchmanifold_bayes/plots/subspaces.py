"""Where the draws of a frame lie."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from ..posterior import Posterior
from .style import array, axes_for, legend


def subspace_trace(
    posterior: Posterior,
    name: str = "loadings",
    *,
    metric: str = "projection",
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each draw's distance to the mean subspace, for up to four chains, and the credible radius.

    >>> ax = subspace_trace(tmb.models.sample_prior(tmb.models.PPCA(6, 2), seed=0))
    """
    ax, ball = axes_for(ax), posterior.subspace(name, level=level, metric=metric)
    ax.plot(array(ball.distances[:4].movedim(1, 0).flatten(1)), linewidth=0.5, alpha=0.7)
    ax.axhline(
        float(ball.radius.max()),
        color="black",
        linestyle="--",
        label=f"{level:.0%} radius; R-hat {ball.rhat:.3f}",
    )
    ax.set(xlabel="draw", ylabel=f"{metric} distance to the mean", ylim=(0, None))
    legend(ax)
    return ax


def sphere(draws: Tensor, *, count: int = 2000, ax: Axes | None = None) -> Axes:
    """Draws `(..., 3, k)` of a frame, one colour per column, on the unit sphere. `ax` must be 3-D.

    >>> ax = sphere(tmb.geometry.uniform_frames(100, 3, 2))
    """
    if draws.ndim < 3 or draws.shape[-2] != 3:
        raise ValueError(f"draws must have shape (..., 3, k), but has {tuple(draws.shape)}.")
    space: Any = axes_for(ax, projection="3d")
    points = array(draws.flatten(0, -3))
    longitude, latitude = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    grid = (np.cos(longitude) * np.sin(latitude), np.sin(longitude) * np.sin(latitude), np.cos(latitude))
    space.plot_wireframe(*grid, color="0.8", linewidth=0.4)
    for j, column in enumerate(points[:: -(-len(points) // count)].T):
        space.scatter(*column, s=3, alpha=0.4, label=f"column {j}")
    space.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1], zticks=[-1, 0, 1], box_aspect=(1, 1, 1))
    legend(space, markerscale=3)
    return space

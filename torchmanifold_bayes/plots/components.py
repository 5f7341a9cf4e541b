"""Scales, loadings and scores, with their uncertainty."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ..posterior import Posterior, varimax
from ..posterior.mixing import has_orthonormal_columns, reference, turn_towards, unmixed
from ..posterior.summary import axis_labels, quantiles
from ..tables import paired, read_labels
from .style import array, axes_for, plain


def _spread(draws: torch.Tensor, level: float) -> np.ndarray:
    return array(quantiles(draws.flatten(0, 1), [(1 - level) / 2, 0.5, (1 + level) / 2]))


def _scales(posterior: Posterior, name: str) -> torch.Tensor | None:
    scales = posterior.get(name.replace("loadings", "scales") if "loadings" in name else "scales")
    return scales if scales is not None and scales.shape[2:] == posterior[name].shape[3:] else None


def scree(posterior: Posterior, name: str = "scales", *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """The median and central interval of each entry of a vector parameter, with the noise level if there is one.

    >>> ax = scree(tmb.models.sample_prior(tmb.models.PPCA(6, 3), seed=0))
    """
    ax = axes_for(ax)
    lower, middle, upper = _spread(posterior[name], level)
    places = np.arange(len(middle))
    ax.errorbar(
        places, middle, [middle - lower, upper - middle], fmt="o-", capsize=3, label=f"{level:.0%} interval"
    )
    if name == "scales" and "noise" in posterior and posterior["noise"].ndim == 2:
        ax.axhline(float(posterior["noise"].median()), color="0.5", linestyle="--", label="noise")
    ax.set(
        xlabel="component",
        ylabel=plain([name])[0],
        xticks=places,
        ylim=(0 if lower.min() >= 0 else None, None),
    )
    ax.legend(frameon=False)
    return ax


def loadings(
    posterior: Posterior,
    name: str = "loadings",
    *,
    components: Sequence[int] | None = None,
    rotate: bool = False,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """An interval for each entry of an `(n, k)` parameter. `rotate` shows the varimax rotation of loadings × scales.

    Columns that are identified only as a subspace are first rotated to its principal axes, and labelled so.

    >>> ax = loadings(tmb.models.sample_prior(tmb.models.PPCA(6, 2), seed=0), components=[0])
    """
    ax, draws = axes_for(ax), posterior[name]
    if draws.ndim != 4:
        raise ValueError(f"name must be a matrix parameter, but {name} has shape {tuple(draws.shape[2:])}.")
    scales, turned = _scales(posterior, name), list[int]()
    if rotate:
        draws = varimax(draws if scales is None else draws * scales.unsqueeze(-2))
    elif has_orthonormal_columns(draws):
        draws, turned = unmixed(draws, scales)
    lower, middle, upper = _spread(draws, level)
    chosen, rows = list(range(draws.shape[3]) if components is None else components), np.arange(len(middle))
    for place, j in enumerate(chosen):
        shift = 0.6 * (place - (len(chosen) - 1) / 2) / len(chosen)
        errors = [middle[:, j] - lower[:, j], upper[:, j] - middle[:, j]]
        label = f"component {j}" + " (in a subspace)" * (j in turned)
        ax.errorbar(middle[:, j], rows + shift, xerr=errors, fmt="o", markersize=3, label=label)
    ax.axvline(0, color="0.6", linewidth=0.8)
    if len(rows) <= 50:
        ax.set_yticks(rows, plain(axis_labels(name, draws.shape[2:], posterior.info)[0]))
    ax.set(xlabel=f"loading, with {level:.0%} interval", ylim=(len(rows) - 0.5, -0.5))
    ax.legend(fontsize="small")
    return ax


def _ellipse(ax: Axes, cloud: np.ndarray, level: float, **style: Any) -> None:
    values, vectors = np.linalg.eigh(np.cov(cloud.T))
    short, long = 2 * np.sqrt(-2 * np.log1p(-level) * values.clip(0))
    ax.add_patch(
        Ellipse(cloud.mean(0), long, short, angle=np.degrees(np.arctan2(*vectors[::-1, 1])), **style)
    )


def biplot(
    posterior: Posterior,
    X: Any,
    *others: Any,
    labels: Any = None,
    components: tuple[int, int] = (0, 1),
    arrows: int = 8,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Rows' scores, coloured by `labels`, and the longest loadings. Ellipses show what the parameters leave open.

    `others` are the model's further data, such as covariates or an offset.

    >>> ax = biplot(tmb.models.sample_prior(tmb.models.PPCA(6, 2), seed=0), torch.randn(20, 6))
    """
    ax, few, pair = axes_for(ax), posterior.thinned(300), list(components)
    if max(pair) >= posterior["loadings"].shape[-1]:
        raise ValueError(
            f"components must be below the rank, {posterior['loadings'].shape[-1]}, but got {components}."
        )
    X, labels = paired({"X": X, "labels": labels})
    frames, scales = few["loadings"], _scales(few, "loadings")
    weights = frames if scales is None else frames * scales.unsqueeze(-2)
    turns = turn_towards(reference(weights), weights)
    scores = few.apply(lambda module: module(X, *others))
    scores = array((scores @ turns.to(scores)).flatten(0, 1)[..., pair])
    centers = scores.mean(0)
    groups, classes = read_labels(
        [0] * len(centers) if labels is None else labels, len(centers), None, "labels"
    )
    for index, label in enumerate(plain(classes)):
        members = centers[groups.numpy() == index]
        ax.scatter(members[:, 0], members[:, 1], s=9, color=f"C{index}", label=label)
    for row in range(0, len(centers), -(-len(centers) // 200)):
        _ellipse(ax, scores[:, row], level, color=f"C{max(int(groups[row]), 0)}", alpha=0.1, linewidth=0)
    tips = array((frames @ turns).flatten(0, 1)[..., pair])
    tips = tips * 1.1 * np.abs(centers).max() / np.linalg.norm(tips.mean(0), axis=1).max()
    names = plain(axis_labels("loadings", posterior["loadings"].shape[2:], posterior.info)[0])
    for feature in np.argsort(-np.linalg.norm(tips.mean(0), axis=1))[:arrows]:
        x, y = tips[:, feature].mean(0)
        ax.plot([0, x], [0, y], color="0.25", linewidth=0.8)
        _ellipse(ax, tips[:, feature], level, color="0.25", fill=False, linewidth=0.5, alpha=0.6)
        ax.text(x, y, names[feature], fontsize="small", ha="center", va="bottom" if y > 0 else "top")
    ax.set(xlabel=f"component {pair[0]}", ylabel=f"component {pair[1]}")
    ax.margins(0.1)
    if labels is not None:
        ax.legend(frameon=False, fontsize="small")
    return ax

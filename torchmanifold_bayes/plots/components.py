"""Scales, loadings and scores, with their uncertainty."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from .._checks import require_count
from ..models import NetworkEigenmodel
from ..models.templates.gaussian import GaussianModel
from ..models.templates.grouped import GroupedModel
from ..models.templates.latent import LatentModel
from ..models.workflows.rows import are_fitted, drawn_scores
from ..parameters.data import raw_row_count
from ..posterior import Posterior, varimax
from ..posterior.mixing import has_orthonormal_columns, reference, turn_towards, unmixed
from ..posterior.summary import axis_labels, quantiles
from ..tables import paired, read_labels
from .style import array, axes_for, legend, plain

_SCORES, _CELLS = 5 * 10**6, 10**8
"""Rows times draws, and cells times draws, in a biplot."""


def intervals(draws: torch.Tensor, level: float) -> np.ndarray:
    return array(quantiles(draws.flatten(0, 1), [(1 - level) / 2, 0.5, (1 + level) / 2]))


def _scales(posterior: Posterior, name: str) -> torch.Tensor | None:
    scales = posterior.get(name.replace("loadings", "scales") if "loadings" in name else "scales")
    return scales if scales is not None and scales.shape == posterior[name][..., 0, :].shape else None


def _views(posterior: Posterior, name: str) -> list[str]:
    """The name itself, or its numbered ones where each view has its own."""
    numbered = [own for own in posterior if re.fullmatch(rf"{re.escape(name)}_\d+", own)]
    return [name] if name in posterior or not numbered else sorted(numbered, key=lambda own: (len(own), own))


def matrix_draws(
    posterior: Posterior, name: str, group: int | None
) -> tuple[torch.Tensor, torch.Tensor | None, list[str]]:
    """Draws `(chain, draw, n, k)`, any scales of their columns, and their rows' labels.

    Several views are stacked, each times its scales, since they share no scale.
    """
    parts, labels = [], []
    for own in _views(posterior, name):
        draws, scales = posterior[own], _scales(posterior, own)
        if draws.ndim == 5:
            if group is None or not 0 <= group < draws.shape[2]:
                raise ValueError(
                    f"{own} has {draws.shape[2]} groups, components or states; choose one with group=0 and so on."
                )
            draws, scales = draws[:, :, group], None if scales is None else scales[:, :, group]
        if draws.ndim != 4:
            raise ValueError(
                f"name must be a matrix parameter, but {own} has shape {tuple(draws.shape[2:])}."
            )
        parts.append((draws, scales))
        labels += plain(axis_labels(own, posterior[own].shape[2:], posterior.info)[-2])
    if len(parts) == 1:
        return *parts[0], labels
    return torch.cat([_weights(*part) for part in parts], 2), None, labels


def largest_rows(draws: torch.Tensor, top: int | None) -> list[int]:
    """All rows in their order, or the `top` whose entries have the largest mean square."""
    if top is None or require_count("top", top) >= draws.shape[2]:
        return list(range(draws.shape[2]))
    return torch.linalg.vector_norm(draws, dim=(0, 1, 3)).topk(top).indices.tolist()


def _weights(frames: torch.Tensor, scales: torch.Tensor | None) -> torch.Tensor:
    return frames if scales is None else frames * scales.unsqueeze(-2)


def scree(posterior: Posterior, name: str = "scales", *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """The median and central interval of each entry of a vector parameter, with the noise level if there is one.

    Each view, group or state has a line of its own. A model with no scales shows its eigenvalues, or its topics' weights.

    >>> ax = scree(tmb.models.sample_prior(tmb.models.PPCA(6, 3), seed=0))
    """
    if name == "scales" and not set(_views(posterior, name)) <= set(posterior):
        name = next((other for other in ("eigenvalues", "alpha") if other in posterior), name)
    if not set(_views(posterior, name)) <= set(posterior):
        raise ValueError(f"The posterior has no {name!r}; name must be a vector among {list(posterior)}.")
    ax = axes_for(ax)
    lines = {
        f"{own}[{index}]" if posterior[own].ndim > 3 else own: draws
        for own in _views(posterior, name)
        for index, draws in enumerate(
            posterior[own].reshape(posterior.chains, posterior.draws, -1, posterior[own].shape[-1]).unbind(2)
        )
    }
    for label, draws in lines.items():
        lower, middle, upper = intervals(draws, level)
        places, label = (
            np.arange(len(middle)),
            plain([label])[0] if len(lines) > 1 else f"{level:.0%} interval",
        )
        ax.errorbar(places, middle, [middle - lower, upper - middle], fmt="o-", capsize=3, label=label)
    if name == "scales" and "noise" in posterior and posterior["noise"].ndim == 2:
        ax.axhline(float(posterior["noise"].median()), color="0.5", linestyle="--", label="noise")
    ax.set(
        xlabel="component",
        ylabel=plain([name])[0],
        xticks=places,
        ylim=(0 if ax.dataLim.ymin >= 0 else None, None),
    )
    legend(ax)
    return ax


def loadings(
    posterior: Posterior,
    name: str = "loadings",
    *,
    components: Sequence[int] | None = None,
    group: int | None = None,
    rotate: bool = False,
    top: int | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """An interval for each entry of an `(n, k)` parameter. `rotate` shows the varimax rotation of loadings × scales.

    Columns that are identified only as a subspace are first rotated to its principal axes, and labelled so. Views
    are shown one below another, times their scales. `group` chooses among groups, mixture components or states. On a wide
    table, `top` shows only that many features: those that load most on the chosen `components`.

    >>> ax = loadings(tmb.models.sample_prior(tmb.models.PPCA(6, 2), seed=0), components=[0])
    """
    (draws, scales, names), ax, turned = matrix_draws(posterior, name, group), axes_for(ax), list[int]()
    if rotate:
        draws = varimax(_weights(draws, scales))
    elif has_orthonormal_columns(draws):
        draws, turned = unmixed(draws, scales)
    chosen = list(range(draws.shape[3]) if components is None else components)
    shown = largest_rows(draws[..., chosen], top)
    (lower, middle, upper), rows = intervals(draws[:, :, shown], level), np.arange(len(shown))
    names, word = [names[row] for row in shown], "factor" if "communalities" in posterior else "component"
    for place, j in enumerate(chosen):
        shift = 0.6 * (place - (len(chosen) - 1) / 2) / len(chosen)
        errors = [middle[:, j] - lower[:, j], upper[:, j] - middle[:, j]]
        label = f"{word} {j}" + " (in a subspace)" * (j in turned)
        ax.errorbar(middle[:, j], rows + shift, xerr=errors, fmt="o", markersize=3, label=label)
    ax.axvline(0, color="0.6", linewidth=0.8)
    if len(rows) <= 50:
        ax.set_yticks(rows, names)
    ax.set(xlabel=f"loading, with {level:.0%} interval", ylim=(len(rows) - 0.5, -0.5))
    legend(ax)
    return ax


def _ellipse(ax: Axes, cloud: np.ndarray, level: float, **style: Any) -> None:
    values, vectors = np.linalg.eigh(np.cov(cloud.T))
    short, long = 2 * np.sqrt(-2 * np.log1p(-level) * values.clip(0))
    ax.add_patch(
        Ellipse(cloud.mean(0), long, short, angle=np.degrees(np.arctan2(*vectors[::-1, 1])), **style)
    )


def _scores(few: Posterior, data: tuple[Any, ...], turns: torch.Tensor) -> torch.Tensor:
    """Draws of each row's own scores, where the model can give them, and else of what its forward gives."""
    if isinstance(few.module, GaussianModel | GroupedModel | LatentModel):
        data = tuple(few.module.prepare(*data))
        is_fitted = are_fitted(few, data)
        scores = few.apply(lambda module: drawn_scores(module, data, is_fitted).float(), seed=0)
    else:
        scores = few.apply(lambda module: module(*data))
    return scores @ turns.to(scores)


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
    """Rows' scores, coloured by `labels`, and the longest loadings. Each ellipse is a credible region.

    `others` are the model's further data, such as covariates, an offset or more views.

    >>> ax = biplot(tmb.models.sample_prior(tmb.models.PPCA(6, 2), seed=0), torch.randn(20, 6))
    """
    per_row = min(_SCORES, _CELLS // getattr(posterior.module, "n_features", 1))
    few, pair = posterior.thinned(max(50, min(300, per_row // max(raw_row_count((X,)), 1)))), list(components)
    has_one_frame = all(name in few and few[name].ndim == 4 for name in _views(few, "loadings"))
    if not has_one_frame or isinstance(few.module, NetworkEigenmodel):
        raise ValueError(
            "A biplot needs one set of loadings and a score for each row; use plots.loadings for this model."
        )
    (frames, scales, names), ax = matrix_draws(few, "loadings", None), axes_for(ax)
    if max(pair) >= frames.shape[-1]:
        raise ValueError(f"components must be below the rank, {frames.shape[-1]}, but got {components}.")
    X, labels = paired({"X": X, "labels": labels})
    weights = _weights(frames, scales)
    turns = turn_towards(reference(weights), weights)
    scores = array(_scores(few, (X, *others), turns[..., pair]).flatten(0, 1))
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
    for feature in np.argsort(-np.linalg.norm(tips.mean(0), axis=1))[:arrows]:
        x, y = tips[:, feature].mean(0)
        ax.plot([0, x], [0, y], color="0.25", linewidth=0.8)
        _ellipse(ax, tips[:, feature], level, color="0.25", fill=False, linewidth=0.5, alpha=0.6)
        ax.text(x, y, names[feature], fontsize="small", ha="center", va="bottom" if y > 0 else "top")
    ax.set(xlabel=f"component {pair[0]}", ylabel=f"component {pair[1]}")
    ax.margins(0.1)
    if labels is not None:
        legend(ax)
    return ax

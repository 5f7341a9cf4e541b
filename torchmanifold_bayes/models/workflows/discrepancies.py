"""Statistics of one draw's residuals, each with its tail probability among replicated tables.

Residuals of a replicate are independent standard normals, so those probabilities are known without simulating one.
"""

from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..likelihoods.edges import edge_mean, natural_parameter
from .rows import Rows

FAR = 3.0
"""In sds; a normal residual lies beyond once in 370."""
_MOST_PAIRED = 600
"""Columns. Beyond, only the leading direction of the residuals is tested."""
_POWER_STEPS = 30
_REPLICATES = 30


def _found(ratio: Any, tail: Any) -> Tensor:
    """`(2, items)`: the statistic's size beside what is expected, and its tail probability."""
    return torch.as_tensor(
        np.nan_to_num(np.stack([np.atleast_1d(ratio), np.atleast_1d(tail)]), nan=1.0), device="cpu"
    )


def _with_total(numbers: np.ndarray) -> np.ndarray:
    """The whole table is tested last, after its columns."""
    return np.append(numbers, numbers.sum())


def _either_side(law: Any, value: np.ndarray, step: int = 0) -> np.ndarray:
    return np.minimum(2 * np.minimum(law.cdf(value), law.sf(value - step)), 1)


def _leading_direction(filled: Tensor, counts: Tensor) -> Tensor:
    """The largest eigenvalue, by the gamma approximation to Tracy and Widom's law. Uneven gaps would inflate it."""
    rows = max(int((filled != 0).any(1).sum()), 2)
    scaled = filled / counts.clamp_min(1).sqrt()
    unevenness = float(scaled.square().sum(1).square().mean() / scaled.square().sum(1).mean().square())
    vector = scaled[int(scaled.square().sum(1).argmax())]
    if scaled.shape[1] <= _MOST_PAIRED:
        top = float(torch.linalg.eigvalsh(scaled.mT @ scaled)[-1])
    else:
        for _ in range(_POWER_STEPS):
            vector = torch.nn.functional.normalize(scaled.mT @ (scaled @ vector), dim=0)
        top = float((scaled @ vector).square().sum())
    is_complete = bool((counts == len(filled)).all())
    rows_ = rows if is_complete else rows / unevenness**2
    roots = np.sqrt([rows_ - 0.5, scaled.shape[1] - 0.5])
    edge, unit = roots.sum() ** 2, roots.sum() * (1 / roots).sum() ** (1 / 3)
    return _found(
        top * rows_ / edge, stats.gamma.sf((top * rows_ - edge) / unit + 9.84801, 46.446, scale=0.186054)
    )


@np.errstate(all="ignore")
def of_rows(rows: Rows, table: Tensor) -> dict[str, Tensor]:
    residuals, scores = rows.residuals.cpu().double(), rows.scores.cpu().double()
    seen, filled = ~residuals.isnan(), residuals.nan_to_num(0.0)
    squares, counts = filled.square(), _with_total(seen.sum(0).numpy())
    sums, far = _with_total(squares.sum(0).numpy()), _with_total((squares > FAR**2).sum(0).numpy())
    chance, freedom = 2 * stats.norm.sf(FAR), (seen.sum(1) + scores.shape[1]).double()
    distances = squares.sum(1) + scores.square().sum(1)
    found = {
        "dispersion": _found(sums / counts, _either_side(stats.chi2(counts), sums)),
        "heavy tails": _found(far / (chance * counts), stats.binom.sf(far - 1, counts, chance)),
        "outlying rows": _found(distances / freedom, torch.special.gammaincc(freedom / 2, distances / 2)),
        "shared residual": _leading_direction(filled, seen.sum(0)),
    }
    if filled.shape[1] <= _MOST_PAIRED:
        first, second = torch.triu_indices(filled.shape[1], filled.shape[1], 1, device="cpu")
        products, norms = (filled.mT @ filled)[first, second], (squares.mT @ seen.double()).sqrt()
        # Given one column's residuals, the sum of products is exactly normal.
        tails = 2 * torch.special.ndtr(-products.abs() / norms[first, second].maximum(norms[second, first]))
        found["correlation left over"] = _found(
            products / (norms[first, second] * norms[second, first]), tails
        )
    if rows.zeros is not None and not rows.zeros.isnan().all():
        counted = ~rows.zeros.isnan()
        cells, zeros = (_with_total(part.sum(0).numpy()) for part in (counted, counted & (table.cpu() == 0)))
        mean, variance = (
            _with_total(part.nansum(0).numpy()) for part in (rows.zeros, rows.zeros * (1 - rows.zeros))
        )
        # Bernstein's bound holds for cells of unequal chances, and is little too large.
        gap = abs(zeros - mean)
        tails = np.minimum(2 * np.exp(-(gap**2) / (2 * variance + 2 * gap / 3)), 1)
        found["zeros"] = _found(zeros / mean, np.where(cells > 0, tails, 1))
    return found


def of_network(model: Any, network: Tensor) -> dict[str, Tensor]:
    """How far the nodes' degrees lie from their expectations, beside replicated networks."""
    seen = ~network.isnan() & ~torch.eye(len(network), dtype=torch.bool, device=network.device)
    expected = (edge_mean(model.family, natural_parameter(model.batched_values())[0]) * seen).sum(1)

    def misfit(edges: Tensor) -> Tensor:
        return ((edges.where(seen, 0).sum(1) - expected).square() / (expected + 1)).sum().log1p()

    sd, mean = torch.std_mean(torch.stack([misfit(model.simulate()) for _ in range(_REPLICATES)]))
    # A nearly empty or full network has identical replicates. Others have an sd of about √(2 / nodes).
    gap, sd = float(misfit(network) - mean), sd.clamp_min(len(network) ** -0.5)
    return {
        "degrees": _found(
            np.exp(gap), stats.t.sf(gap / float(sd) / (1 + 1 / _REPLICATES) ** 0.5, _REPLICATES - 1)
        )
    }


def of_views(first: Tensor, second: Tensor, shuffles: int = 200) -> Tensor:
    """The summed squares of two views' cross-covariances, beside those with one view's rows shuffled."""
    first, second = ((view - view.nanmean(0)).nan_to_num(0.0).double() for view in (first, second))
    orders = [
        torch.arange(len(first), device=first.device),
        *(torch.randperm(len(first), device=first.device) for _ in range(shuffles)),
    ]
    sums = torch.stack([(first.mT @ second[order]).square().sum() for order in orders]).cpu()
    return _found(sums[0] / sums[1:].mean(), (sums >= sums[0]).double().mean())

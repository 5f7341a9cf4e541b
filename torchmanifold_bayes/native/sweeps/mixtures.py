"""Gibbs sweeps for a mixture of subspaces in few dimensions: the rows' labels and gaps, and then each component.

Arrays that belong to the components lead with their index. `table` is `(d, rows)`, so that loops run along the rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..runtime.compiler import entry_point, inlined, routine
from ..runtime.streams import gamma, new_streams, normal, uniform
from ..runtime.threads import in_threads
from ..vectors.lanes import WIDTH, load, spread, store
from ..vectors.padded import cholesky, padded, solve_lower, solve_upper, weighted_gram
from .components import move_component

_BLOCK = 4
_CLEAR = 5.0
_CLEAR_ODDS = math.exp(-_CLEAR)
"""A lead in log odds that most rows have, and at which few coins fall on another label."""


class Mixture(NamedTuple):
    """Chains first. The rows of `axes` `(K, d, d)` are a whole basis, of which the first `dimensions` are in use."""

    weights: Tensor
    means: Tensor
    axes: Tensor
    ratios: Tensor
    precisions: Tensor
    dimensions: Tensor


def sweep_cycles(rows: int, d: int, count: int, width: int, gappy_rows: int) -> float:
    """Roughly what one sweep costs."""
    return count * (rows * (30 + d * width / 6) + d**3 + d * width * (100 + d) + 3 * gappy_rows * d * d)


@routine
def _add_log_densities(
    table: np.ndarray,
    mean: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    precision: float,
    used: int,
    out: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Of each row as it is now filled, up to a constant. Four vectors of rows share each entry of an axis."""
    d, length, constant = len(table), table.shape[1] // WIDTH, len(table) * math.log(precision) / 2
    for j in range(used):
        constant, offsets[j] = constant + math.log(ratios[j]) / 2, 0.0
        for i in range(d):
            offsets[j] += axes[j, i] * mean[i]
    for v in range(0, length, _BLOCK):
        a = b = c = e = spread(0.0)
        for i in range(d):
            at, centre = i * length + v, spread(mean[i])
            w, x = load(table, at) - centre, load(table, at + 1) - centre
            y, z = load(table, at + 2) - centre, load(table, at + 3) - centre
            a, b, c, e = a + w * w, b + x * x, c + y * y, e + z * z
        for j in range(used):
            w = x = y = z = spread(-offsets[j])
            for i in range(d):
                at, entry = i * length + v, spread(axes[j, i])
                w, x = w + entry * load(table, at), x + entry * load(table, at + 1)
                y, z = y + entry * load(table, at + 2), z + entry * load(table, at + 3)
            gain = spread(ratios[j] - 1)
            a, b, c, e = a + gain * w * w, b + gain * x * x, c + gain * y * y, e + gain * z * z
        for place, squares in enumerate((a, b, c, e)):
            store(out, v + place, load(out, v + place) + spread(constant) - spread(precision / 2) * squares)


@routine
def _integrate_gaps(
    table: np.ndarray, row: int, gaps: np.ndarray, mean: np.ndarray, inverse: np.ndarray, root: np.ndarray
) -> float:
    """What integrating the gaps out adds to the log density. Leaves L in `root`, and in its last row L⁻¹ × their pull."""
    count, pull, gain = len(gaps), root[-1], 0.0
    for a in range(count):
        total = 0.0
        for i in range(len(mean)):
            total += inverse[gaps[a], i] * (mean[i] - table[i, row])
        pull[a] = total
        for b in range(a + 1):
            root[a, b] = inverse[gaps[a], gaps[b]]
    cholesky(root, count)
    solve_lower(root, pull, count)
    for a in range(count):
        gain += pull[a] * pull[a] / 2 - math.log(root[a, a])
    return gain


@routine
def count_row(table: np.ndarray, row: int, sign: float, moments: np.ndarray) -> None:
    """Add a row to the lower triangle of the moments of [x 1], or take it out."""
    d = len(table)
    for i in range(d):
        entry = sign * table[i, row]
        for j in range(i + 1):
            moments[i, j] += entry * table[j, row]
        moments[d, i] += entry
    moments[d, d] += sign


@inlined
def _draw_label(stream: np.ndarray, logs: np.ndarray, row: int) -> int:
    """The likeliest label comes first, so that a row which is in no doubt seldom needs an exponential."""
    best, second, label, coin = -math.inf, -math.inf, 0, uniform(stream)
    for k in range(len(logs)):
        log = logs[k, row]
        label, best, second = k if log > best else label, max(best, log), max(second, min(best, log))
    if second - best < -_CLEAR and coin * (1 + len(logs) * _CLEAR_ODDS) < 1:
        return label
    total = 0.0
    for k in range(len(logs)):
        logs[k, row] = 0.0 if k == label else math.exp(logs[k, row] - best)
        total += logs[k, row]
    total = coin * (1 + total) - 1
    for k in range(len(logs) if total > 0 else 0):
        total -= logs[k, row]
        if total < 0:
            return k
    return label


@routine
def draw_weights(
    stream: np.ndarray, other_priors: np.ndarray, moments: np.ndarray, weights: np.ndarray
) -> None:
    total = 0.0
    for k in range(len(weights)):
        weights[k] = gamma(stream, other_priors[k, 2] + moments[k, -1, -1])
        total += weights[k]
    for k in range(len(weights)):
        weights[k] /= total


@entry_point(
    "void(u8[::1], f8[:, ::1], f8[:, ::1], i8[::1], i8[::1], f8[:, :, ::1], f8[:, ::1], i8, b1,"
    " f8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[::1], i8[::1],"
    " i8[::1], f8[:, ::1], f8[:, :, ::1], f8[:, :, :, ::1], i8, i8, i8[::1])"
)
def _sweep_repeatedly(
    stream: np.ndarray,
    table: np.ndarray,
    log_allowed: np.ndarray,
    gap_starts: np.ndarray,
    gap_columns: np.ndarray,
    mean_priors: np.ndarray,
    other_priors: np.ndarray,
    width: int,
    is_free: bool,
    weights: np.ndarray,
    means: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    precisions: np.ndarray,
    dimensions: np.ndarray,
    labels: np.ndarray,
    logs: np.ndarray,
    moments: np.ndarray,
    squares: np.ndarray,
    first: int,
    sweeps: int,
    stop: np.ndarray,
) -> None:
    """From `labels` on, the arrays are room to work in. Those begin at −1, and the rest at zero."""
    d, (count, rows) = len(table), log_allowed.shape
    inverses, roots = squares[0], squares[1]
    priors, parts = (mean_priors, other_priors, width, is_free), (means, axes, ratios, precisions, dimensions)
    for phase in range(first, first + sweeps):
        if stop[0]:
            return
        for k in range(count):
            log_weight = math.log(weights[k])
            for row in range(rows):
                logs[k, row] = log_weight + log_allowed[k, row]
            _add_log_densities(
                table, means[k], axes[k], ratios[k], precisions[k], dimensions[k], logs[k], roots[0, 0]
            )
            if len(gap_columns):
                weighted_gram(axes[k], ratios[k], precisions[k], inverses[k])
        for row in range(rows):
            gaps, old = gap_columns[gap_starts[row] : gap_starts[row + 1]], labels[row]
            for k in range(count if len(gaps) else 0):
                logs[k, row] += _integrate_gaps(table, row, gaps, means[k], inverses[k], roots[k])
            new = labels[row] = _draw_label(stream, logs, row)
            if new != old or len(gaps):
                if old >= 0:
                    count_row(table, row, -1.0, moments[old])
                for a in range(len(gaps)):
                    roots[new, d, a] += normal(stream)
                solve_upper(roots[new], roots[new, d], len(gaps))
                for a in range(len(gaps)):
                    table[gaps[a], row] += roots[new, d, a]
                count_row(table, row, 1.0, moments[new])
        for k in range(count):
            move_component(stream, priors, parts, k, moments[k], phase, np.bool_(0), squares[0])
        draw_weights(stream, other_priors, moments, weights)


class Sweeper:
    """For a centred `table` with NaN for its gaps, and the components `allowed` `(K, rows)` to each row.

    `mean_priors` `(K, 2, d)` holds centres and sds. `other_priors` `(K, 3)` holds the shape and rate of the precision,
    and the weight's count. A dimension is at most `width`, and changes only if `is_free`.
    """

    def __init__(
        self,
        table: Tensor,
        allowed: Tensor,
        mean_priors: Tensor,
        other_priors: Tensor,
        width: int,
        is_free: bool,
    ) -> None:
        gaps = table.isnan().numpy()
        self.rows = len(table)
        self.table = (
            pad(table.nan_to_num(0.0).mT, (0, padded(self.rows, _BLOCK) - self.rows)).contiguous().numpy()
        )
        self.constants = (
            allowed.double().log().contiguous().numpy(),
            np.concatenate([[0], gaps.sum(1).cumsum()]).astype(np.int64),
            np.ascontiguousarray(gaps.nonzero()[1], np.int64),
            mean_priors.contiguous().numpy(),
            other_priors.contiguous().numpy(),
            width,
            is_free,
        )
        self.cycles = sweep_cycles(self.rows, table.shape[1], len(allowed), width, int(gaps.any(1).sum()))

    def __call__(self, state: Mixture, sweeps: int, generator: Generator, jumps: Any = None) -> Mixture:
        """The rounds of any `Jumps` are spread among the sweeps."""
        (chains, count, d), run = state.means.shape, _sweep_repeatedly()
        state = state._replace(axes=pad(state.axes, (0, padded(d) - d)))
        moved = Mixture(*(part.contiguous().clone() for part in state))
        streams, arrays = new_streams(chains, generator), [part.numpy() for part in moved]

        def sweep_chain(chain: int, stop: np.ndarray) -> None:
            room = (
                np.full(self.rows, -1),
                np.zeros((count, self.table.shape[1])),
                np.zeros((count, d + 1, d + 1)),
            )
            own, squares = [array[chain] for array in arrays], np.zeros((2, max(count, 2), d + 1, padded(d)))
            table = self.table.copy()
            jump = jumps and jumps.for_chain(
                chain, streams[chain], table, own[0], (tuple(own[1:]), room[0], room[2])
            )
            length = math.ceil(sweeps / jumps.rounds) if jumps else sweeps
            for first in range(0, sweeps, length):
                run(streams[chain], table, *self.constants, *own, *room, squares, first, length, stop)
                if jump and not stop[0]:
                    jump(stop)

        in_threads(sweep_chain, chains, sweeps * self.cycles)
        return moved._replace(axes=moved.axes[..., :d])

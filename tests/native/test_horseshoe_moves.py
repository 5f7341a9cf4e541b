"""The parts of the horseshoe's sweep whose errors would be too small for a test of its draws to see."""

import math

import numba
import numpy as np
import pytest
import torch

from tests.support import generator
from torchmanifold_bayes import geometry
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.priors.frames import angle_log_prob
from torchmanifold_bayes.native.runtime import streams
from torchmanifold_bayes.native.sweeps import angle_prior, column_turns, givens_moves, spiked

pytestmark = pytest.mark.usefixtures("compiled")
D, K, ANGLES, ROWS, SCALE, SLAB = 7, 3, 15, 9, 0.1, 0.6
MODEL = M.SparsePCA(D, K).double()
GRID = torch.stack(MODEL.frame_prior.grid(MODEL, torch.float64)).numpy()
X = torch.randn(ROWS - 1, D, generator=generator(1), dtype=torch.float64) * torch.linspace(2, 0.7, D)


def log_prior(tangents, scale=SCALE, slab=SLAB):
    values = {"global_scale": tangents.new_tensor([scale]), "slab_variance": tangents.new_tensor([slab])}
    sd, log_weights = MODEL.frame_prior._mixture(MODEL, values)
    of_angles = (angle_log_prob(2 * tangents.atan()[:, None], 0.0, sd[0]) + log_weights).logsumexp(1)
    return of_angles - tangents.square().log1p()


def log_density(point):
    """Of the half tangents and the scales, with unit noise and the mean already taken out."""
    tangents, scales = point.split([ANGLES, K])
    weights = geometry.givens_to_frame(2 * tangents.atan(), D, K) * scales
    rows = torch.distributions.MultivariateNormal(X.new_zeros(D), weights @ weights.T + torch.eye(D))
    return log_prior(tangents).sum() + rows.log_prob(X).sum() - scales.square().sum() / 8


def room_at(point):
    model = spiked.Spiked(ROWS, D, 0, math.inf, spiked.HALF_NORMAL, 2.0, spiked.FIXED, 1.0)
    root = torch.nn.functional.pad(torch.linalg.cholesky(X.T @ X), (0, 1)).flatten().numpy()
    prior = np.empty(GRID.size), np.full(angle_prior.TABLE_SIZE, np.nan)
    state = point[:ANGLES].numpy().copy(), np.append(point[ANGLES:].numpy(), 1.0)
    scratch = np.full(K, 0.3), np.empty(K + 1), np.empty((D, K)), np.empty(K * (D + 1))
    return givens_moves.Room(np.array(model, float), root, *prior, *state, *scratch)


def some_point():
    tangents = torch.randn(ANGLES, generator=generator(2), dtype=torch.float64).mul(0.5).tanh() ** 3
    return torch.cat([tangents, torch.tensor([2.0, 0.8, 1.4])])


@numba.njit
def tabulated(room, scale, slab, tangents):
    angle_prior.set_mixture(room.mixture, GRID, scale, slab)
    angle_prior.tabulate(room.table, room.mixture)
    return [angle_prior.log_angle_prior(room.table, tangent) for tangent in tangents]


@pytest.mark.parametrize("slab", [0.01, 0.6, 100.0])
def test_the_table_is_the_prior_of_a_half_tangent_up_to_one_constant(slab):
    tangents, errors = torch.cat([torch.logspace(-12, 0, 3000), torch.linspace(-1, 1, 1001)]).double(), []
    for scale in (1e-5, 1e-3, 0.03, 0.3, 50.0):
        found = tangents.new_tensor(tabulated(room_at(some_point()), scale, slab, tangents.numpy()))
        errors.append(found - log_prior(tangents, scale, slab))
    assert torch.cat(errors).max() - torch.cat(errors).min() < 2e-5


@numba.njit
def take_turn(room, turns, resolutions, p, q, lane):
    column_turns.set_pulls(turns, room.mixture, resolutions)
    column_turns.loosen(room, turns)
    column_turns._weigh(room, turns, p, q)
    log_ratio = column_turns._log_ratio(room, turns, p, q, lane)
    column_turns._take(room, turns, p, q, lane)
    return log_ratio


def turned(point, p, q, angle):
    room, turns = room_at(point), column_turns.turns_room(D, K, ANGLES)
    tabulated(room, SCALE, SLAB, room.tangents)
    turns.tried[0] = 0, 1, angle, -1
    log_ratio = take_turn(room, turns, np.linspace(0.02, 0.3, ANGLES), p, q, 2)
    return torch.from_numpy(np.append(room.tangents, room.deviations[:K])), log_ratio


@pytest.mark.parametrize(("p", "q", "angle"), [(0, 1, 0.4), (0, 2, -0.3), (1, 2, 0.7), (1, 2, math.pi / 2)])
def test_a_turn_is_weighed_by_the_density_and_its_maps_jacobian(p, q, angle):
    point, steps = some_point(), 1e-6 * torch.eye(ANGLES + K, dtype=torch.float64)
    moved, log_ratio = turned(point, p, q, angle)
    slopes = torch.stack(
        [turned(point + step, p, q, angle)[0] - turned(point - step, p, q, angle)[0] for step in steps]
    )
    expected = log_density(moved) - log_density(point) + (slopes / 2e-6).slogdet().logabsdet
    assert log_ratio == pytest.approx(float(expected), abs=1e-3)
    # A column whose pivot changes sign is negated, and the way back with it.
    assert min((turned(moved, p, q, back)[0] - point).abs().max() for back in (angle, -angle)) < 1e-9


@numba.njit
def transitions(stream, turns, densities, highest, count):
    orbit, counts = np.stack((turns, densities, densities)), np.zeros((8, 8))
    for start in range(8):
        for _ in range(count):
            counts[start, column_turns._next_point(stream, orbit, start, highest)] += 1
    return counts


@pytest.mark.parametrize(("highest", "exchanged"), [(math.inf, [0, 1]), (0.0, [1]), (-math.inf, [])])
def test_a_jump_is_in_detailed_balance_and_exchanges_only_over_low_barriers(highest, exchanged):
    turns = np.add.outer([0, 0.4], np.arange(4) * math.pi / 4).flatten()
    densities, stream = np.array([0, -2, 0.5, -1, -0.5, 1, -3, 0]), streams.new_streams(1, generator(4))[0]
    counts, weights = transitions(stream, turns, densities, highest, 20_000), np.exp(densities)[:, None]
    flow, variance = weights * counts, weights**2 * (counts + 1)
    assert (abs(flow - flow.T) / np.sqrt(variance + variance.T)).max() < 4
    assert [start for start in (0, 1) if counts[start, start + 2]] == exchanged and counts[0, 1] > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_compiled_frames_are_torchs(dtype):
    angles = (torch.rand(9, ANGLES, generator=generator(5), dtype=dtype) - 0.5) * math.pi
    torch.testing.assert_close(givens_moves.frames_of(angles, D, K), geometry.givens_to_frame(angles, D, K))


@numba.njit
def carried_and_rebuilt_scatter(stream, room):
    givens_moves.move_angles(stream, room, np.empty_like(room.root), np.empty(D))
    carried = room.scatter[:K].copy()
    givens_moves.set_frame(room, room.tangents)
    return carried, room.scatter[:K]


def test_angles_that_cross_the_end_of_their_range_still_give_the_frame_that_was_drawn():
    room, stream, crossings = room_at(some_point()), streams.new_streams(1, generator(3))[0], 0
    tabulated(room, 50.0, 100.0, room.tangents)
    for _ in range(100):
        before = room.tangents[0]
        np.testing.assert_allclose(*carried_and_rebuilt_scatter(stream, room), rtol=1e-10)
        crossings += abs(room.tangents[0] - before) > 1
    assert crossings > 5 and np.abs(room.tangents).max() <= 1

"""The compiled random numbers and angles, against closed forms and quadrature."""

import math

import numba
import numpy as np
import pytest
import torch

from tests.support import DOUBLE, LIMIT, generator, independent_z, worst_z
from torchmanifold_bayes.native.runtime.streams import new_streams, normals
from torchmanifold_bayes.native.sweeps.angles import draw_angle, move_angle, reflect_angle, renew_angle

GRID = torch.linspace(-math.pi, math.pi, 2_000_001, **DOUBLE)[1:]


def test_normals_fill_every_quantile_and_the_tails():
    draws = normals((2_000_000,), generator())
    edges = torch.tensor([-4.0, -3.66, -3, -2, -1, -0.3, 0, 0.1, 0.5, 1.5, 2.5, 3.65, 4.2], **DOUBLE)
    assert independent_z(draws[:, None] < edges, torch.special.ndtr(edges)) < LIMIT
    assert independent_z(torch.stack([draws[1:] * draws[:-1], draws[1:] ** 2 - 1], 1), 0.0) < LIMIT


@numba.njit
def independent_angles(stream, h, r, count):
    angles = np.empty(count)
    for index in range(count):
        cosine, sine = draw_angle(stream, h, r)
        angles[index] = math.atan2(sine, cosine)
    return angles


@pytest.mark.parametrize("kappa", [0.0, 0.01, 1.0, 24.9, 25.1, 1e3, 1e7])
@pytest.mark.parametrize("phase", [0.0, 1.0, math.pi, -2.5])
def test_an_angle_has_its_conditional_law(kappa, phase):
    def features(angles):
        offset = angles - phase / 2
        return torch.stack(
            [offset.cos(), offset.sin(), offset.sin() ** 2, offset.sin() ** 4, (2 * offset).sin()], 1
        )

    h, r = kappa * math.cos(phase), kappa * math.sin(phase)
    angles = torch.from_numpy(independent_angles(new_streams(1, generator())[0], h, r, 200_000))
    weights = (h * (2 * GRID).cos() + r * (2 * GRID).sin()).softmax(0)
    assert independent_z(features(angles), weights @ features(GRID)) < LIMIT


@numba.njit
def renewed_angles(stream, kappa, count):
    """Under exp(κ cos 2θ), with a reflection between the moves."""
    angles, at = np.empty(count), 0.1
    for index in range(2 * count):
        h, r = kappa * math.cos(2 * at), -kappa * math.sin(2 * at)
        cosine, sine = renew_angle(stream, h, r) if index % 2 else reflect_angle(h, r)
        at = angles[index // 2] = (at + math.atan2(sine, cosine)) % (2 * math.pi)
    return angles


@pytest.mark.parametrize("kappa", [0.0, 2.9, 3.1, 8.0, 1e4])
def test_renewals_and_reflections_keep_that_law(kappa):
    def features(angles):
        return torch.stack([angles.cos(), angles.sin() ** 2, angles.sin() ** 4, (2 * angles).sin()], -1)

    angles = torch.from_numpy(renewed_angles(new_streams(1, generator())[0], kappa, 200_000))
    exact = (kappa * (2 * GRID).cos()).softmax(0) @ features(GRID)
    assert worst_z(features(angles.view(4, -1)), exact) < LIMIT


@numba.njit
def chain_of_angles(stream, h, r, power, count):
    """Each move sees the density exp(h cos 2φ + r sin 2φ) |cos φ|^power from where the chain stands."""
    angles, at = np.empty(count), 0.1
    for index in range(count):
        c, s = math.cos(2 * at), math.sin(2 * at)
        cosine, sine = move_angle(stream, h * c + r * s, r * c - h * s, math.tan(at), power)
        at = angles[index] = at + math.atan2(sine, cosine)
    return angles


@pytest.mark.parametrize(
    ("h", "r", "power"),
    [(0.5, 1.0, 2.0), (2.0, 3.0, 40.0), (-3.0, 1.0, 80.0), (-900.0, 50.0, 60.0), (40.0, 90.0, 2e4)],
)
def test_a_move_beside_the_null_space_keeps_its_law(h, r, power):
    def features(angles):
        return torch.stack([(2 * angles).sin(), angles.sin() ** 2, angles.sin() ** 4], -1)

    angles = torch.from_numpy(chain_of_angles(new_streams(1, generator())[0], h, r, power, 200_000))
    weights = (h * (2 * GRID).cos() + r * (2 * GRID).sin() + power * GRID.cos().abs().log()).softmax(0)
    assert worst_z(features(angles[100:].view(4, -1)), weights @ features(GRID)) < LIMIT

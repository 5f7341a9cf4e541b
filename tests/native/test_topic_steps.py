"""The topic model's compiled steps beside their torch twins: one step of many chains from one state has one law."""

import pytest
import torch

from tests.support import DOUBLE, LIMIT, frames, generator, independent_z
from torchmanifold_bayes.distributions import MatrixLangevin
from torchmanifold_bayes.models.sweeps import topic_masses
from torchmanifold_bayes.native.sweeps import langevin, proportions

pytestmark = pytest.mark.usefixtures("compiled")
CHAINS = 4000


def test_the_compiled_sweep_keeps_exact_matrix_langevin_draws():
    field = 4 * torch.randn(7, 3, generator=generator(), **DOUBLE)
    exact = MatrixLangevin(field).sample((CHAINS,), generator=generator(1))

    def error(power):
        moved = langevin.langevin_sweep(exact, power * field.expand_as(exact), generator(2))
        torch.testing.assert_close(moved.mT @ moved, torch.eye(3, **DOUBLE).expand(CHAINS, 3, 3))
        assert (moved - exact).abs().mean() > 0.1
        return independent_z((moved - exact).flatten(1), 0.0)

    assert error(1.0) < LIMIT < error(0.8)


def test_the_compiled_masses_move_as_torchs_do():
    logs = (2 * torch.randn(3, 4, generator=generator(), **DOUBLE) - 2).expand(CHAINS, 3, 4)
    fields, alpha = (
        8 * frames(4, 3).T.expand_as(logs),
        torch.tensor([0.1, 0.5, 2.0], **DOUBLE).expand(CHAINS, 3),
    )
    levels = torch.randn(CHAINS, 3, generator=generator(1), **DOUBLE)
    moves = torch.stack([alpha, 1.5 * alpha, levels], 2)

    def features(move, fields):
        moved, directions, kept = move(logs, fields, moves, -1.0, generator(2))
        return torch.cat([moved.asinh().flatten(1), directions.flatten(1), kept], 1)

    expected = features(topic_masses.move_masses, fields)
    changes = [features(proportions.move_masses, power * fields) - expected for power in (1.0, 0.7)]
    assert not changes[0][:, -3:].any()
    assert independent_z(changes[0][:, :-3], 0.0) < LIMIT < independent_z(changes[1][:, :-3], 0.0)

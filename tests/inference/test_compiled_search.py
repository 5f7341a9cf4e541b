"""The search for modes, and the runs from its peaks, on compiled code."""

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.inference.test_modes import two_widths
from tests.inference.test_search import SEARCH
from tests.support import DOUBLE, Density, generator
from torchmanifold_bayes.inference.mcmc.dynamics import compiled
from torchmanifold_bayes.inference.modes.landscape import Landscape, with_slopes
from torchmanifold_bayes.inference.modes.starts import dispersed_starts
from torchmanifold_bayes.inference.objective import Objective
from torchmanifold_bayes.parameters.start_checks import checked
from torchmanifold_bayes.parameters.target import Target

pytestmark = pytest.mark.usefixtures("compiled")
ROWS = torch.randn(30, 5, generator=generator(), **DOUBLE)


def of_every_kind():
    def log_prob(m):
        fit = (ROWS @ m.frames).square().sum(0) @ m.scales + (ROWS @ m.span).square().sum()
        return fit / 9 + (m.turn * ROWS[:3, :3]).sum() - m.scales.square().sum() - m.shift.square()

    frames = {"frames": tmb.stiefel(5, 2), "span": tmb.grassmann(5, 2)}
    module = Density(
        log_prob,
        **frames,
        turn=tmb.special_orthogonal(3, batch_shape=(2,)),
        scales=torch.ones(2),
        shift=torch.ones(()),
    )
    tmb.constrain(module, "scales", D.constraints.positive)
    return module.double(), ()


def searched(module, data):
    target = checked(Target(module, data, None, generator()))
    landscape = Landscape(Objective(target, []), generator())
    return landscape, landscape.join(landscape.points(dispersed_starts(target, 32, generator())))


@torch.no_grad()
@pytest.mark.parametrize("make", [of_every_kind, lambda: (tmb.models.FactorAnalysis(5, 2).double(), (ROWS,))])
def test_one_compiled_density_serves_around_every_peak(make):
    landscape, vectors = searched(*make())
    landscape.compile_density(vectors[1])
    local, density = landscape.around(vectors[2])
    local.unit = local.unit * torch.linspace(1, 3, len(local.unit))
    offsets = torch.randn(7, len(local.unit), generator=generator(), **DOUBLE)
    assert landscape.twins
    found, landscape.twins = with_slopes(density, offsets), {}
    torch.testing.assert_close(found, with_slopes(density, offsets))


@torch.no_grad()
def test_climbs_are_compiled_though_far_starts_are_all_rounding():
    def log_prob(m):
        values, vectors = torch.linalg.eigh(m.frame @ m.frame.T + torch.diag(m.logs))
        return D.MultivariateNormal(0 * ROWS[0], vectors * values.exp() @ vectors.T).log_prob(ROWS).sum()

    module = Density(log_prob, frame=tmb.stiefel(5, 2, generator=generator()), logs=torch.zeros(5)).double()
    landscape, vectors = searched(module, ())
    landscape.compile_slopes(vectors)
    assert landscape._climber.is_compiled


def test_the_runs_from_two_peaks_share_one_program(monkeypatch):
    made, program = [], compiled.TrajectoryProgram
    monkeypatch.setattr(compiled, "TrajectoryProgram", lambda *given: made.append(0) or program(*given))
    modes = tmb.sample(two_widths(0.9), **SEARCH).modes()
    assert [mode.info["evaluation"] for mode in modes] == ["compiled"] * 2 and len(made) == 1

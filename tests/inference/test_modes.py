"""Warm-up may drop a mode only if it has no mass."""

import math

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, QUIET, Density, frames, generator
from torchmanifold_bayes.inference.distributed import Pool
from torchmanifold_bayes.inference.mcmc.base import Context
from torchmanifold_bayes.inference.mcmc.masses import log_masses
from torchmanifold_bayes.parameters.density import Density as Laid
from torchmanifold_bayes.parameters.target import Target


def two_widths(weight):
    """x is near 3, where y is wide, with this weight; or near −3, where y is narrow and the density far higher."""

    def log_prob(m):
        modes = torch.stack(
            [math.log(weight) - 2 * (m.x - 3) ** 2, math.log(1 - weight) - 2 * (m.x + 3) ** 2]
        )
        log_sd = -3 * torch.sigmoid(-2 * m.x)
        return modes.logsumexp(0) - (log_sd + 0.5 * (m.y / log_sd.exp()).square()).sum()

    return Density(log_prob, x=torch.tensor(-0.1, **DOUBLE), y=torch.full((30,), 0.2, **DOUBLE))


def test_a_broad_mode_is_kept_and_warned_of():
    kernel = tmb.kernels.GeodesicHMC(max_steps=6)
    with pytest.warns(tmb.InferenceWarning, match="in several modes"):
        posterior = tmb.sample(two_widths(0.9), chains=64, draws=100, kernel=kernel, keep=["y"], **QUIET)
    assert (posterior["y"].std((1, 2)) > 0.3).double().mean() > 0.2
    assert posterior.info["restarts"] == [] and not posterior.diagnose().converged


def test_a_mode_without_mass_is_left_and_the_restarts_are_recorded(tmp_path):
    def log_prob(m):
        return -(m.x.square() - 9).square() * 3 - 40 * m.x.tanh().pow(9) - m.y.square().sum() / 2

    module = Density(log_prob, x=torch.zeros((), **DOUBLE), y=torch.zeros(5, **DOUBLE))
    options = {"chains": 16, "draws": 100, "checkpoint": tmp_path, **QUIET}
    posterior = tmb.sample(module, **options)
    restarts = posterior.info["restarts"]
    assert (posterior["x"] < 0).all() and "restarted" in repr(posterior.summary())
    assert restarts and all(restart["log_mass_gap"] == pytest.approx(76.5, abs=8) for restart in restarts)
    assert tmb.sample(module, **options).info["restarts"] == restarts


def masses(module, position):
    density = Laid(Target(module, (), None, generator()), len(position[0]))
    sampler = tmb.kernels.GeodesicHMC().start(Context(density, generator(), Pool()))
    with torch.no_grad():
        return log_masses(sampler.system, sampler.system.at(position), generator())


def test_the_estimates_bracket_the_mass_of_a_mode_that_is_broad_across_the_axes():
    turn, sds = frames(60, 60), torch.stack([torch.full((60,), 0.01), torch.logspace(-2, 0, 60)]).double()
    centers = torch.tensor([[-20.0], [20.0]], **DOUBLE)

    def log_prob(m):
        return (-((m.x - centers) @ turn / sds).square() / 2 - sds.log()).sum(1).logsumexp(0)

    draws = centers + (sds * torch.randn(2, 60, generator=generator(), **DOUBLE)) @ turn.T
    least, most = masses(Density(log_prob, x=draws[0]), [draws])
    # The two have equal mass, and their densities are 138 apart.
    assert most[1] > least[0] - 10 and most[0] > least[1] - 10 and most[0] < least[0] + 30


def test_the_estimates_measure_a_frames_room():
    def log_prob(m):
        overlap = m.frame.diagonal().sum()
        # Each of the 17 directions has precision κ, or κ/2 where two columns turn together.
        return torch.logaddexp(1e4 * (overlap - 2) + 8.5 * math.log(100), -1e2 * (overlap + 2))

    axes, noise = torch.eye(10, 2, **DOUBLE), torch.randn(2, 10, 2, generator=generator(), **DOUBLE)
    draws = tmb.geometry.polar(torch.stack([axes + noise[0] / 100, -axes + noise[1] / 10]))
    least, most = masses(Density(log_prob, frame=tmb.stiefel(10, 2, **DOUBLE)), [draws])
    assert abs((least + most).diff() / 2) < 8

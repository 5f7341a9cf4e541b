"""Warm-up may drop a mode only if it has no mass."""

import math

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, Density, frames, generator, independent_z
from torchmanifold_bayes.inference.distributed import Pool
from torchmanifold_bayes.inference.mcmc.adaptation.mode_mass import log_masses
from torchmanifold_bayes.inference.mcmc.base import Context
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
        posterior = tmb.sample(
            two_widths(0.9), chains=64, draws=100, kernel=kernel, keep=["y"], starts=1, **QUIET
        )
    assert (posterior["y"].std((1, 2)) > 0.3).double().mean() > 0.2
    assert posterior.info["restarts"] == [] and not posterior.diagnose().converged


def test_a_mode_without_mass_is_left_and_the_restarts_are_recorded(tmp_path):
    def log_prob(m):
        return -(m.x.square() - 9).square() * 3 - 40 * m.x.tanh().pow(9) - m.y.square().sum() / 2

    module = Density(log_prob, x=torch.zeros((), **DOUBLE), y=torch.zeros(5, **DOUBLE))
    options = {"chains": 16, "draws": 100, "starts": 1, "checkpoint": tmp_path, **QUIET}
    posterior = tmb.sample(module, **options)
    restarts = posterior.info["restarts"]
    assert (posterior["x"] < 0).all() and "restarted" in repr(posterior.summary())
    assert restarts and all(restart["log_mass_gap"] == pytest.approx(76.5, abs=8) for restart in restarts)
    assert tmb.sample(module, **options).info["restarts"] == restarts


def placed(module, position):
    density = Laid(Target(module, (), None, generator()), len(position[0]))
    sampler = tmb.kernels.GeodesicHMC().start(Context(density, generator(), Pool()))
    sampler.state = sampler.system.at(position)
    return sampler


@torch.no_grad()
def masses(module, position):
    sampler = placed(module, position)
    return log_masses(sampler.system, sampler.state, generator())


@torch.no_grad()
def test_a_chain_that_cannot_move_is_restarted_and_one_that_can_is_left():
    def log_prob(m):
        # No finite density lies around x = 40. The mode at −1000 is as low, but holds as much as the one at 0.
        modes = torch.logaddexp(
            -m.x.square().sum() / 2, -((m.x + 1000) / 50).square().sum() / 2 - 20 * math.log(50)
        )
        gap = (m.x - 40).square().sum()
        return modes + 0 * (gap * (gap - 400) + 1e-300).sqrt()

    position = torch.randn(8, 20, generator=generator(), **DOUBLE)
    position[2], position[5] = 40.0, position[5] * 50 - 1000
    sampler = placed(Density(log_prob, x=position[0]), [position])
    sampler.warmup.restart_stragglers(7)
    [restart] = sampler.restarts
    assert (restart["chain"], restart["reason"], restart["iteration"]) == (2, "stuck", 7)
    position[2] = position[restart["donor"]]
    assert torch.equal(sampler.state.position[0], position) and restart["donor"] != 5


def test_the_estimates_are_unbiased_for_gaussian_modes():
    sds, centers = (
        torch.tensor([[0.01, 0.1, 1.0], [3.0, 0.5, 2.0]], **DOUBLE),
        torch.tensor([[-50.0], [50.0]]),
    )

    def log_prob(m):
        modes = (-((m.x - centers) / sds).square() / 2 - sds.log()).sum(1)
        return (modes + modes.new_tensor([0.0, -4.0])).logsumexp(0)

    draws = (centers + sds * torch.tensor([[0.2], [0.9]])).repeat(500, 1)
    least, most = masses(Density(log_prob, x=draws[0]), [draws])
    # The low estimate climbs to the peak. The high one climbs at least as far as a typical draw would.
    for estimate, expected in ((least, -4.0), (most, -4.0 - 1.5 * (0.9**2 - 0.2**2))):
        gaps = estimate.reshape(-1, 2).diff()
        assert independent_z(gaps, expected) < LIMIT < independent_z(gaps, expected + 0.3)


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

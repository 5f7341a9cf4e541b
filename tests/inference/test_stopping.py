"""A default run grows until it has converged, or says why it stopped."""

import dataclasses
from unittest import mock

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, Density, spiked, worst_z
from torchmanifold_bayes.inference.mcmc.adaptation.settings import CHEES
from torchmanifold_bayes.inference.mcmc.driver import stopping
from torchmanifold_bayes.inference.mcmc.driver.settings import STOPPING
from torchmanifold_bayes.posterior.diagnostics import Diagnosis


def slow_walk(correlation, **options):
    def step(values, generator):
        noise = torch.randn(values["x"].shape, generator=generator, **DOUBLE)
        return correlation * values["x"] + (1 - correlation**2) ** 0.5 * noise

    module = Density(lambda m: -m.x.square().sum() / 2, x=torch.zeros(2, **DOUBLE))
    return tmb.sample(module, kernel=tmb.kernels.Gibbs({"x": step}), **QUIET, **options)


def test_an_easy_run_is_short():
    posterior = tmb.sample(tmb.models.PPCA(6, 2), spiked(), **QUIET)
    assert posterior.diagnose().converged and posterior.chains * posterior.draws <= 6000


def test_a_run_that_is_improving_goes_on():
    posterior = slow_walk(0.95)
    assert posterior.diagnose().converged and posterior.draws > 3000 and "stopped" not in posterior.info


@pytest.mark.parametrize(
    ("limit", "value", "reason"),
    [("most_draws", 700, "700 draws.*limit.*Set draws"), ("budget", 80_000, "memory.*keep")],
)
def test_a_run_that_meets_a_limit_names_it(limit, value, reason, monkeypatch):
    monkeypatch.setitem(vars(STOPPING), limit, value)
    with pytest.warns(tmb.InferenceWarning, match=f"Sampling stopped at.*{reason}"):
        assert not slow_walk(0.98, thin=1).diagnose().converged


def test_chains_in_different_modes_stop_early_and_say_so():
    def step(values, generator):
        return 10.0 * torch.arange(4)[:, None] + torch.randn(4, 2, generator=generator)

    module = Density(lambda m: -m.x.square().sum(), x=torch.zeros(2))
    with pytest.warns(tmb.InferenceWarning, match="stopped improving"):
        assert tmb.sample(module, kernel=tmb.kernels.Gibbs({"x": step}), **QUIET).draws == 1000


def test_a_slow_drift_gets_longer_trajectories_and_a_fixed_length_is_left(monkeypatch):
    """Too many entries for a dense metric, with one broad direction that warm-up is kept from seeing."""
    monkeypatch.setitem(vars(CHEES), "learning_rate", 0.0)
    module = Density(
        lambda m: (0.993 * 601 * m.x.mean().square() - m.x.square().sum()) / 2, x=torch.zeros(601, **DOUBLE)
    )
    module.derived = lambda values: {"level": values["x"].mean(1)}
    posterior = tmb.sample(module, chains=4, **QUIET)
    assert posterior.diagnose().converged and posterior.info["discarded_draws"] > 0
    assert worst_z(posterior["level"].square(), 1 / (601 * 0.007)) < LIMIT
    monkeypatch.setitem(vars(STOPPING), "most_compiled_draws", 1000)
    monkeypatch.setitem(vars(STOPPING), "most_draws", 1000)
    fixed = tmb.sample(module, chains=4, kernel=tmb.kernels.GeodesicHMC(trajectory_length=1.8), **QUIET)
    assert "discarded_draws" not in fixed.info and not fixed.diagnose().converged


def test_a_poor_tail_lengthens_a_run_at_once_but_asks_for_a_remedy_only_if_it_lasts(monkeypatch):
    diagnose, asked = tmb.Posterior.diagnose, {}

    def with_a_poor_tail(posterior):
        health = diagnose(posterior)
        return dataclasses.replace(health, tail_ess=10.0) if posterior.draws <= 1000 else health

    monkeypatch.setattr(tmb.Posterior, "diagnose", with_a_poor_tail)
    monkeypatch.setattr(stopping, "begins_again", lambda run, _, short, __: asked.update({run.goal: short}))
    slow_walk(0.0)
    assert asked[500] < 1 and asked[1000] == 40


def test_a_given_length_is_kept():
    posterior = slow_walk(0.98, draws=120)
    assert posterior.draws == 120 and "stopped" not in posterior.info


def test_a_run_that_keeps_diverging_shortens_its_step(monkeypatch):
    from torchmanifold_bayes.inference.mcmc.adaptation.robbins_monro import Tuned

    monkeypatch.setattr(Tuned, "freeze", lambda self: vars(self).update(log_value=self.log_average + 0.9))
    module = Density(lambda m: -m.x.pow(4).sum(), x=torch.ones(6, dtype=torch.float64))
    posterior = tmb.sample(module, starts=1, **QUIET)
    untouched = tmb.sample(module, starts=1, draws=250, **QUIET)
    after, before = (each.stats["divergent"].double().mean() for each in (posterior, untouched))
    assert posterior.info["discarded_draws"] and after < before / 5
    assert posterior.diagnose().converged and worst_z(posterior["x"].pow(4), 0.25) < LIMIT


@pytest.mark.parametrize(
    ("shortfall", "has_added_steps", "acceptance", "shortens"),
    [(3, False, 0.97, True), (1.5, False, 0.8, False), (3, True, 0.8, True), (3, True, 0.97, False)],
)
def test_when_divergences_cost_a_run_its_draws(shortfall, has_added_steps, acceptance, shortens):
    divergent = (torch.arange(400) % 5 == 0).view(4, 100)
    posterior = mock.Mock(stats={"divergent": divergent, "acceptance": acceptance * ~divergent})
    run = mock.Mock(
        shortfall=None, is_lengthened=has_added_steps, **{"sampler.shorten_step.return_value": True}
    )
    assert stopping.begins_again(run, posterior, shortfall, False) == shortens
    assert run.sampler.shorten_step.called == run.begin_again.called == shortens


@pytest.mark.parametrize(
    ("rhat", "ess", "goes_on"), [(1.0101, 900, True), (1.004, 380, True), (1.5, 7, False)]
)
def test_signs_that_nearly_agree_are_waited_for(rhat, ess, goes_on):
    health = Diagnosis(rhat, ess, 1.003, 900.0, 0, ())
    assert not health.converged and (stopping._shortfall(health) > 1) == goes_on

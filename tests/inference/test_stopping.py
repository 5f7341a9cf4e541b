"""A default run grows until it has converged, or says why it stopped."""

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, QUIET, Density, spiked
from torchmanifold_bayes.inference.mcmc import stopping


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
    [("_MOST_DRAWS", 700, "700 draws.*limit.*Set draws"), ("_BUDGET", 80_000, "memory.*keep")],
)
def test_a_run_that_meets_a_limit_names_it(limit, value, reason, monkeypatch):
    monkeypatch.setattr(stopping, limit, value)
    with pytest.warns(tmb.InferenceWarning, match=f"Sampling stopped at.*{reason}"):
        assert not slow_walk(0.98, thin=1).diagnose().converged


def test_chains_in_different_modes_stop_early_and_say_so():
    def step(values, generator):
        return 10.0 * torch.arange(4)[:, None] + torch.randn(4, 2, generator=generator)

    module = Density(lambda m: -m.x.square().sum(), x=torch.zeros(2))
    with pytest.warns(tmb.InferenceWarning, match="stopped improving"):
        assert tmb.sample(module, kernel=tmb.kernels.Gibbs({"x": step}), **QUIET).draws == 1000


def test_a_given_length_is_kept():
    posterior = slow_walk(0.98, draws=120)
    assert posterior.draws == 120 and "stopped" not in posterior.info

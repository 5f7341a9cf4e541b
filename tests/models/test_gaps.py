"""Sampling a table with gaps: by drawing them, or with them integrated out."""

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.models.test_gaussian import agree
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, generator, independent_z, spiked, with_holes
from torchmanifold_bayes import models as M
from torchmanifold_bayes.inference.mcmc import base
from torchmanifold_bayes.models.densities import regression_step
from torchmanifold_bayes.models.densities.augmented import AugmentedDensity
from torchmanifold_bayes.parameters.batched import value_and_slopes
from torchmanifold_bayes.posterior.diagnostics import statistic


def with_gradient(density, values, held):
    value, *slopes = value_and_slopes(
        lambda leaves: density.log_prob(dict(zip(values, leaves, strict=True)) | held), list(values.values())
    )
    return value, torch.cat([slope.reshape(len(value), -1) for slope in slopes], 1)


@pytest.mark.parametrize("model", [M.PPCA(6, 2), M.FactorAnalysis(6, 2)], ids=lambda m: type(m).__name__)
def test_over_the_drawn_gaps_the_gradient_averages_to_the_marginal_one(model):
    """Fisher's identity, which holds only if the gaps have their conditional mean and covariance."""
    X, draws = with_holes(spiked(40, 6) + 100, 0.3), 4000
    model.double().initialize(X)
    marginal = model.batched_density(X)
    completed, start = AugmentedDensity(marginal), marginal.encode(model.batched_values())
    values = {name: value.detach().expand(draws, *value.shape[1:]) for name, value in start.items()}
    noise = torch.randn(draws, completed.noise_size, generator=generator(), **DOUBLE)
    value, gradient = with_gradient(marginal, values, {})
    _, held, found = completed.draw(values, noise)
    torch.testing.assert_close(found, value)
    assert independent_z(with_gradient(completed, values, held)[1], gradient[0]) < LIMIT
    held = completed.draw(values, 0.9 * noise)[1]
    assert independent_z(with_gradient(completed, values, held)[1], gradient[0]) > LIMIT


@pytest.mark.parametrize("units", [1, 10])
def test_both_routes_give_one_posterior(units):
    X = with_holes(spiked(30, 5), 0.25) * torch.tensor([1, 1, 1, 1, units])
    model, options = (M.PPCA if units == 1 else M.FactorAnalysis)(5, 2), {"chains": 8, "draws": 400, **QUIET}
    drawn, integrated = (
        tmb.sample(model, X, route="standardized+" * (units > 1) + route, **options)
        for route in ("regression", "marginalized")
    )
    assert drawn.info["method"].startswith("ImputingHMC")
    assert set(drawn) == set(integrated) and set(drawn.stats) == set(integrated.stats)

    def pick(p):
        numbers = [
            p["noise"].reshape(8, 400, -1)[..., -1],
            p.stats["log_prob"],
            p["loadings"][..., 0, 0] ** 2,
        ]
        return torch.cat([p["scales"], p["mean"], torch.stack(numbers, -1)], -1)

    assert agree(drawn, integrated, pick)


def given_scores_alone(model, X, steps):
    """Chains that take only the updates given the scores, with no HMC to hide an error."""
    model.double().initialize(X)
    completed, source = AugmentedDensity(model.batched_density(X), regresses=True), generator()
    values = {name: value.expand(400, *value.shape[1:]) for name, value in model.batched_values().items()}
    values = completed.encode(values)
    for _ in range(steps):
        values = completed.draw(values, torch.randn(400, completed.noise_size, generator=source, **DOUBLE))[0]
    return completed.decode(values, source)


@torch.no_grad()
@pytest.mark.parametrize("kind", [M.PPCA, M.FactorAnalysis])
def test_updates_given_the_scores_keep_the_posterior(kind, monkeypatch):
    X, priors = with_holes(spiked(14, 6, (2.0, 1.5)), 0.25), {"scales": torch.distributions.Gamma(8.0, 4.0)}

    def pick(values):
        noise = values["noise"].reshape(*values["scales"].shape[:-1], -1)
        return torch.cat(
            [values["scales"], noise.log(), values["mean"], values["loadings"].square().sum(-1)], -1
        )

    hmc = tmb.sample(
        kind(6, 2, priors=priors), X, kernel=tmb.kernels.GeodesicHMC(), chains=8, draws=500, **QUIET
    )
    expected = pick(hmc).mean((0, 1)), statistic("mcse", pick(hmc), method="mean")
    assert independent_z(pick(given_scores_alone(kind(6, 2, priors=priors), X, 120)), *expected) < LIMIT
    monkeypatch.setattr(regression_step, "log_svd_jacobian", lambda scales, d: (d - 2) * scales.log().sum(-1))
    assert independent_z(pick(given_scores_alone(kind(6, 2, priors=priors), X, 40)), *expected) > LIMIT


@pytest.mark.parametrize("kind", [M.PPCA, M.FactorAnalysis])
def test_scattered_gaps_are_drawn_and_those_of_few_patterns_integrated_out(kind):
    X = spiked(1500, 40)
    stays = torch.rand(1500, 1, generator=generator()) < 0.85 ** torch.arange(40).clamp_max(20)
    methods = [
        tmb.sample(kind(40, 3), table, **BRIEF).info["method"].partition("(")[0]
        for table in (with_holes(X, 0.2), X.masked_fill(~stays, torch.nan))
    ]
    assert methods == ["ImputingHMC", "GeodesicHMC"]


def test_blocks_of_draws_with_drawn_gaps_are_the_draws_made_singly(compiled, monkeypatch):
    X, options = (
        with_holes(spiked(30, 5), 0.25),
        {"route": "regression", "chains": 2, "warmup": 20, "draws": 25, **QUIET},
    )
    blocked = tmb.sample(M.FactorAnalysis(5, 2), X, **options)
    monkeypatch.setattr(base, "_BLOCK_SIZES", (1,))
    single = tmb.sample(M.FactorAnalysis(5, 2), X, **options)
    assert blocked.info["method"].startswith("ImputingHMC") and blocked.info["evaluation"] == "compiled"
    torch.testing.assert_close({**blocked, **blocked.stats}, {**single, **single.stats})


def test_a_field_with_gaps_takes_hmc_unless_its_modes_are_ordered():
    X = with_holes(spiked(20, 100), 0.05)
    assert [M.KarhunenLoeve(100, 2, ordered=ordered).prefers_gibbs(X) for ordered in (False, True)] == [
        False,
        True,
    ]

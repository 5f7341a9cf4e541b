"""Sampling a table with gaps: by drawing them, or with them integrated out."""

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.models.test_gaussian import agree
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, generator, independent_z, spiked, with_holes
from torchmanifold_bayes import models as M
from torchmanifold_bayes import native
from torchmanifold_bayes.inference.mcmc import base
from torchmanifold_bayes.models.densities import gaussian_rows, regression_step
from torchmanifold_bayes.models.densities.gaussian_rows import RowsDensity
from torchmanifold_bayes.models.densities.spiked_rows import SpikedRowsDensity
from torchmanifold_bayes.models.sweeps import plane_rotations
from torchmanifold_bayes.parameters.hooks import value_and_slopes
from torchmanifold_bayes.posterior.diagnostics import statistic


@pytest.fixture
def drawing(monkeypatch):
    monkeypatch.setattr(RowsDensity, "_drawing_pays", lambda _: True)
    monkeypatch.setattr(gaussian_rows, "_REGRESSED_SHARE", 0.0)


def with_gradient(density, values, held):
    value, *slopes = value_and_slopes(
        lambda leaves: density.log_prob(dict(zip(values, leaves, strict=True)) | held), list(values.values())
    )
    return value, torch.cat([slope.reshape(len(value), -1) for slope in slopes], 1)


@pytest.mark.parametrize("model", [M.PPCA(6, 2), M.FactorAnalysis(6, 2)], ids=lambda m: type(m).__name__)
def test_over_the_drawn_gaps_the_gradient_averages_to_the_marginal_one(model, drawing):
    """Fisher's identity, which holds only if the gaps have their conditional mean and covariance."""
    X, draws = with_holes(spiked(40, 6) + 100, 0.3), 4000
    model.double().initialize(X)
    marginal = model.batched_density(X)
    marginal.regresses = False
    completed, start = marginal.completion(), marginal.encode(model.batched_values())
    values = {name: value.detach().expand(draws, *value.shape[1:]) for name, value in start.items()}
    noise = torch.randn(draws, completed.noise_size, generator=generator(), **DOUBLE)
    value, gradient = with_gradient(marginal, values, {})
    _, held, found = completed.draw(values, noise)
    torch.testing.assert_close(found, value)
    assert independent_z(with_gradient(completed, values, held)[1], gradient[0]) < LIMIT
    held = completed.draw(values, 0.9 * noise)[1]
    assert independent_z(with_gradient(completed, values, held)[1], gradient[0]) > LIMIT


@pytest.mark.parametrize("units", [1, 10])
def test_both_routes_give_one_posterior(units, drawing):
    X = with_holes(spiked(30, 5), 0.25) * torch.tensor([1, 1, 1, 1, units])
    model, options = (M.PPCA if units == 1 else M.FactorAnalysis)(5, 2), {"chains": 8, "draws": 400, **QUIET}
    drawn, integrated = (
        tmb.sample(model, X, kernel=kernel, **options) for kernel in (None, tmb.kernels.GeodesicHMC())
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


def test_ppcas_sweep_with_gaps_agrees_with_hmc_and_needs_the_row_that_the_mean_frees(compiled, monkeypatch):
    monkeypatch.setattr(RowsDensity, "_drawing_pays", lambda _: True)
    monkeypatch.setattr(SpikedRowsDensity, "draws_per_completion", lambda *_: 3)
    X, options = with_holes(spiked(14, 5) + 50, 0.12), {"chains": 8, "draws": 500, **QUIET}
    swept, moved = (
        tmb.sample(M.PPCA(5, 2), X, kernel=kernel, **options) for kernel in (None, tmb.kernels.GeodesicHMC())
    )

    def pick(p):
        return torch.cat([p["scales"], p["noise"][..., None], p["mean"], p["loadings"][..., 0] ** 2], -1)

    assert swept.info["method"].startswith("ExactSweep") and agree(swept, moved, pick)
    gaps = swept.thinned(40).stats["log_prob"] - swept.thinned(40).apply(lambda model: model.log_prob(X))
    assert gaps.std() < 1e-8
    monkeypatch.setattr(plane_rotations, "given_the_mean", lambda constants: constants)
    assert not agree(tmb.sample(M.PPCA(5, 2), X, **options), moved, pick)


def given_scores_alone(model, X, steps):
    """Chains that take only the updates given the scores, with no HMC to hide an error."""
    model.double().initialize(X)
    completed, source = model.batched_density(X).completion(), generator()
    values = {name: value.expand(400, *value.shape[1:]) for name, value in model.batched_values().items()}
    values = completed.encode(values)
    for _ in range(steps):
        values = completed.draw(values, torch.randn(400, completed.noise_size, generator=source, **DOUBLE))[0]
    return completed.decode(values, source)


@torch.no_grad()
@pytest.mark.parametrize("kind", [M.PPCA, M.FactorAnalysis])
def test_updates_given_the_scores_keep_the_posterior(kind, drawing, monkeypatch):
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
    is_swept = kind is M.PPCA and native.serves(X)
    assert methods == ["ExactSweep" if is_swept else "ImputingHMC", "GeodesicHMC"]


def test_a_short_table_is_not_worth_the_eigenvectors_of_its_many_columns(compiled):
    def draws_gaps(model, rows):
        X = with_holes(spiked(rows, 130), 0.25)
        model.double().initialize(X)
        return model.batched_density(X).draws_gaps()

    assert draws_gaps(M.PPCA(130, 5), 2000) and draws_gaps(M.FactorAnalysis(130, 5), 350)
    assert not draws_gaps(M.PPCA(130, 5), 350)


def test_blocks_of_draws_with_drawn_gaps_are_the_draws_made_singly(compiled, drawing, monkeypatch):
    X, options = with_holes(spiked(30, 5), 0.25), {"chains": 2, "warmup": 20, "draws": 25, **QUIET}
    blocked = tmb.sample(M.FactorAnalysis(5, 2), X, **options)
    monkeypatch.setattr(base, "_BLOCK_SIZES", (1,))
    single = tmb.sample(M.FactorAnalysis(5, 2), X, **options)
    assert blocked.info["method"].startswith("ImputingHMC") and blocked.info["evaluation"] == "compiled"
    torch.testing.assert_close({**blocked, **blocked.stats}, {**single, **single.stats})


def test_a_field_draws_only_the_scattered_gaps_of_a_few_long_rows():
    def draws_gaps(rows, share, **options):
        return M.KarhunenLoeve(100, 2, **options).prefers_gibbs(with_holes(spiked(rows, 100), share))

    assert draws_gaps(20, 0.05) == native.serves(torch.zeros(1))
    assert not (draws_gaps(200, 0.05) or draws_gaps(20, 0.5) or draws_gaps(20, 0.05, smoothness=1.0))

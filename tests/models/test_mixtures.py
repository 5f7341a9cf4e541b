import pytest
import torch
from torch.distributions import Gamma, Normal

import torchmanifold_bayes as tmb
from tests.support import (
    BRIEF,
    DOUBLE,
    LIMIT,
    QUIET,
    frames,
    generator,
    importance_mean,
    set_values,
    with_holes,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.likelihoods.low_rank import LowRankGaussian
from torchmanifold_bayes.models.sweeps import birth_and_death
from torchmanifold_bayes.posterior.diagnostics import statistic

PRIORS = {"mean": Normal(0.0, 1.0), "noise": Gamma(3.0, 2.0)}


def dimension_error():
    X = torch.tensor([[2.0, 1.5, 0.2], [-1.5, -1.0, 0.1], [0.3, 1.0, -0.4], [-0.5, -1.6, 0.3]], **DOUBLE)
    model, count = M.SubspaceMixture(3, 1, priors=PRIORS), 400_000
    dimensions, noise = torch.randint(3, (count,)), PRIORS["noise"].sample((count,)).double().reciprocal()
    extra = (torch.distributions.Beta(1.0, 3.0).sample((count, 2)).double().pow(-2) - 1) * (
        torch.arange(2) < dimensions[:, None]
    )
    basis = frames(count, 3, 2)
    covariance = noise[:, None, None] * (torch.eye(3) + basis * extra.clamp_max(1e9)[:, None] @ basis.mT)
    law = torch.distributions.MultivariateNormal(
        torch.randn(count, 3, **DOUBLE), covariance, validate_args=False
    )
    expected = importance_mean(
        torch.nn.functional.one_hot(dimensions).double(), law.log_prob(X[:, None]).sum(0)
    )
    posterior = tmb.sample(model, X, chains=128, warmup=40, draws=120, **QUIET)
    return worst_z(torch.nn.functional.one_hot(posterior["dimensions"][..., 0], 3), *expected)


@pytest.mark.parametrize("native", "01")
def test_the_posterior_over_dimension_matches_brute_force(native, monkeypatch):
    monkeypatch.setenv("TMB_NATIVE", native)
    assert dimension_error() < LIMIT


def test_brute_force_notices_a_dropped_proposal_density(monkeypatch):
    monkeypatch.setenv("TMB_NATIVE", "0")
    monkeypatch.setattr(birth_and_death.ColumnProposal, "log_prob", lambda self, column, ratio: 0 * ratio)
    assert dimension_error() > LIMIT


@pytest.mark.parametrize("ambient", [3, 1000])
def test_a_line_and_a_plane_with_an_empty_component(ambient):
    truth = M.SubspaceMixture(ambient, 2, dimensions=[1, 2]).double()
    set_values(
        truth, loadings=frames(2, ambient, 2), scales=3.0, noise=0.1, mean=frames(ambient, 2, seed=1).T * 3
    )
    X, labels = truth.simulate(200, seed=0, return_labels=True)
    posterior = tmb.sample(
        M.SubspaceMixture(ambient, 2, max_dimension=2 if ambient == 3 else 4),
        X,
        chains=2,
        warmup=40,
        draws=40,
        **QUIET,
    )
    assert sorted(M.SubspaceMixture.dimension_probabilities(posterior).argmax(1).tolist()) == [1, 2]
    agreement = (
        (posterior.thinned(10).expect(lambda m: m.predict_proba(X)).argmax(1) == labels).double().mean()
    )
    assert max(agreement, 1 - agreement) > 0.97
    spare = tmb.sample(M.SubspaceMixture(ambient, 3, max_dimension=2), X, labels, **BRIEF)
    assert (
        spare["weights"][..., 2].max() < 0.1 and spare.expect(lambda m: m.predict_proba(X)).isfinite().all()
    )


def error_with_gaps():
    """HMC integrates the gaps and the labels out, and the sweep draws both."""
    truth = M.SubspaceMixture(4, 2, dimensions=[1, 1], priors=PRIORS).double()
    X, y = set_values(truth, loadings=frames(2, 4, 1), scales=2.0, mean=frames(4, 2).T).simulate(
        30, seed=0, return_labels=True
    )
    data, runs = (with_holes(X, 0.35), y.masked_fill(torch.arange(30) % 2 == 0, -1)), []
    for kernel in (None, tmb.kernels.GeodesicHMC(max_steps=12)):
        run = tmb.sample(
            truth, *data, kernel=kernel, chains=16, warmup=60, draws=120, initialize=False, **QUIET
        )
        runs.append(torch.cat([run[name].flatten(2) for name in ("noise", "sd", "mean", "weights")], 2))
    return worst_z(runs[0], runs[1].mean((0, 1)), statistic("mcse", runs[1], method="mean"))


def test_the_sweep_with_gaps_agrees_with_hmc_and_needs_their_noise(monkeypatch):
    assert error_with_gaps() < LIMIT
    monkeypatch.setenv("TMB_NATIVE", "0")
    monkeypatch.setattr(LowRankGaussian, "_with_noise", lambda self, scores, _: self.reconstruct(scores))
    assert error_with_gaps() > LIMIT


def test_a_line_and_a_plane_are_found_through_gaps():
    truth = M.SubspaceMixture(10, 2, dimensions=[1, 2]).double()
    set_values(truth, loadings=frames(2, 10, 2), scales=3.0, noise=0.2, mean=frames(10, 2, seed=1).T)
    X = with_holes(truth.simulate(200, seed=0), 0.3)
    posterior = tmb.sample(
        M.SubspaceMixture(10, 2, max_dimension=4), X, chains=2, warmup=100, draws=40, **QUIET
    )
    assert sorted(M.SubspaceMixture.dimension_probabilities(posterior).argmax(1).tolist()) == [1, 2]
    with pytest.raises(ValueError, match="needs complete rows"):
        tmb.sample(M.SubspaceMixture(10, 2, method="conway"), X, **BRIEF)


def test_the_dimension_that_holds_a_share_of_the_variance():
    draws = {"scales": [[[2.0, 4, 9]]], "noise": [[1.0]], "mean": [[[0.0] * 5]], "dimensions": [[2]]}
    posterior = tmb.Posterior({name: torch.tensor([value]) for name, value in draws.items()})
    # The variances along its axes are 17, 5, 1, 1 and 1.
    found = [
        M.SubspaceMixture.dimension_probabilities(posterior, share).argmax()
        for share in (0.6, 0.85, 0.9, 0.99)
    ]
    assert found == [1, 2, 3, 5]


def test_the_start_finds_clusters_that_differ_only_in_their_weak_directions():
    """A search in the table's leading axes alone sees one cloud."""
    labels, source = torch.arange(300) % 2, generator()
    sds = torch.tensor([[5.0] * 3 + [1.0] * 9, [5.0] * 3 + [0.2] * 9], **DOUBLE)
    X = torch.randn(300, 12, generator=source, **DOUBLE) * sds[labels]
    model = M.MixturePPCA(12, 3, 2).double()
    with torch.no_grad():
        model.initialize(X, generator=source)
    agreement = (model.predict_proba(X).argmax(1) == labels).double().mean()
    assert max(agreement, 1 - agreement) > 0.97


def test_a_wide_table_is_not_searched_for_the_fit_that_holds_most_noise():
    truth = M.MixturePPCA(400, 2, 3).double()
    set_values(truth, loadings=frames(3, 400, 2), scales=[10, 5], mean=8 * frames(400, 3, seed=1).T)
    (X, labels), model = truth.simulate(90, seed=0, return_labels=True), M.MixturePPCA(400, 6, 3).double()
    with torch.no_grad():
        model.initialize(X, generator=generator())
    assert len((3 * model.predict_proba(X).argmax(1) + labels).unique()) == 3

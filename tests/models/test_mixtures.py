import pytest
import torch
from torch.distributions import Gamma, LogNormal, Normal

import torchmanifold_bayes as tmb
from tests.support import (
    BRIEF,
    DOUBLE,
    LIMIT,
    QUIET,
    frames,
    generator,
    importance_mean,
    independent_z,
    set_values,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models import subspace_sweep, topic_sweep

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


def test_the_posterior_over_dimension_matches_brute_force():
    assert dimension_error() < LIMIT


def test_brute_force_notices_a_dropped_proposal_density(monkeypatch):
    monkeypatch.setattr(subspace_sweep.ColumnProposal, "log_prob", lambda self, column, ratio: 0 * ratio)
    assert dimension_error() > LIMIT


@pytest.mark.slow
def test_the_sweep_passes_geweke():
    """From a prior draw and its data, sweeps must leave the parameters with their prior law."""
    model = M.SubspaceMixture(4, 2, priors=PRIORS).double()
    prior, stream, changes = M.sample_prior(model, draws=1500, seed=0), generator(1), []

    def features(values, X):
        fit = model.row_log_likelihood(values, *model.summarize_data(X)).sum()
        used = torch.arange(3) < values["dimensions"][..., None]
        ratios = (
            values["noise"][..., None] / values["scales"].hypot(values["noise"][..., None]) * used
        ).sum()
        leaning = (values["loadings"][..., 0, :].square() * used).sum()
        return torch.stack(
            [
                fit,
                ratios,
                leaning,
                values["dimensions"].sum(),
                values["noise"].log().sum(),
                values["mean"].square().sum(),
                values["weights"].max(),
            ]
        )

    for index in range(1500):
        before = values = {name: prior[name][:, index] for name in model._names}
        X = set_values(model, **{name: value[0] for name, value in values.items()}).simulate(6, seed=stream)
        (sweep,) = model.conditionals(X).values()
        for _ in range(3):
            values = sweep(values, stream)
        changes.append(features(values, X) - features(before, X))
    assert independent_z(torch.stack(changes), 0.0) < LIMIT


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


def topic_error():
    """One sweep from the truth must leave the joint law of parameters and documents alone."""
    priors = {"concentration": LogNormal(2.5, 0.3), "alpha": Gamma(4.0, 4.0)}
    model, stream, changes = (
        M.SphericalTopicModel(4, 2, weighting="none", priors=priors).double(),
        generator(1),
        [],
    )
    prior = M.sample_prior(model, draws=300, seed=0)
    for index in range(300):
        before = {name: prior[name][:, index] for name in model._names}
        masses = Gamma(before["alpha"][0], 1.0).sample((4,))
        X = tmb.distributions.VonMisesFisher(
            masses @ before["topics"][0].T, before["concentration"][0]
        ).sample()
        before["_log_masses"] = masses.log().T[:, None]
        (sweep,) = model.conditionals(*model.prepare(X)).values()

        def features(v, X=X):
            weights = torch.nn.functional.normalize(v["_log_masses"][:, 0].exp(), dim=0)
            fit = (X.T * (v["topics"][0] @ weights)).sum()
            return torch.stack(
                [
                    fit,
                    v["concentration"].log().sum(),
                    v["alpha"].log().sum(),
                    v["_log_masses"].exp().sum(),
                    weights.min(),
                ]
            )

        changes.append(features(sweep(sweep(before, stream), stream)) - features(before))
    return independent_z(torch.stack(changes), 0.0)


@pytest.mark.slow
def test_the_topic_sweep_passes_geweke_and_fails_without_its_normaliser(monkeypatch):
    monkeypatch.setattr(topic_sweep, "_IDLE_ALPHA", 1.0)
    assert topic_error() < LIMIT
    monkeypatch.setattr(topic_sweep, "log_scaled_normalizer", lambda kappa, n: 0 * kappa)
    assert topic_error() > LIMIT


def test_the_number_of_topics_is_inferred():
    truth = M.SphericalTopicModel(100, 3, weighting="none").double()
    X = set_values(truth, topics=frames(100, 3), concentration=300.0).simulate(300, seed=0)
    posterior = tmb.sample(
        M.SphericalTopicModel(100, 6, weighting="none"), X, chains=2, warmup=100, draws=40, **QUIET
    )
    assert (
        posterior["n_topics"].median() == 3
        and (posterior.mean("topics").T @ truth.topics.data).amax(0).min() > 0.95
    )
    assert truth.top_words(count=1)[0] == {
        "positive": [int(truth.topics[:, 0].argmax())],
        "negative": [int(truth.topics[:, 0].argmin())],
    }

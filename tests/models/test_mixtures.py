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
    importance_mean,
    set_values,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.sweeps import birth_and_death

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

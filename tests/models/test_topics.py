import numpy as np
import pytest
import torch
from scipy.sparse import csr_matrix

import torchmanifold_bayes as tmb
from tests.support import QUIET, frames, set_values
from torchmanifold_bayes import models as M

SHORT = {"warmup": 100, "draws": 12, **QUIET}


def planted_counts(topics, words=300, documents=500):
    """From latent Dirichlet allocation, whose noise is not the model's."""
    rng = np.random.default_rng(0)
    chances = rng.dirichlet(np.full(topics, 0.15), documents) @ rng.dirichlet(np.full(words, 0.05), topics)
    return csr_matrix(rng.multinomial(70, chances))


def test_planted_directions_are_found_among_three_times_as_many():
    truth = M.SphericalTopicModel(100, 3, weighting="none").double()
    X = set_values(truth, topics=frames(100, 3), concentration=300.0).simulate(300, seed=0)
    posterior = tmb.sample(M.SphericalTopicModel(100, 9, weighting="none"), X, **SHORT)
    assert (posterior["n_topics"] == 3).all()
    assert (posterior.mean("topics").T @ truth.topics.data).amax(0).min() > 0.95
    assert truth.top_words(count=1)[0] == {
        "positive": [int(truth.topics[:, 0].argmax())],
        "negative": [int(truth.topics[:, 0].argmin())],
    }


@pytest.mark.parametrize("planted", [2, 5])
def test_planted_counts_give_their_number_and_only_those_topics_are_stable(planted):
    posterior = tmb.sample(M.SphericalTopicModel(300, 3 * planted), planted_counts(planted), **SHORT)
    stability = M.SphericalTopicModel.stability(posterior)[posterior.mean("alpha").argsort(descending=True)]
    assert posterior["n_topics"].median() == planted
    assert stability[:planted].min() > 0.9 and stability[planted:].max() < 0.7


def test_too_few_topics_are_unstable_and_the_warning_says_where_to_look():
    with pytest.warns(tmb.InferenceWarning, match="stability"):
        posterior = tmb.sample(M.SphericalTopicModel(300, 4), planted_counts(9), **SHORT)
    assert M.SphericalTopicModel.stability(posterior).min() < 0.9


def test_stability_is_the_mean_cosine_of_pairs_of_chains():
    topics = frames(3, 6, 2)
    posterior = tmb.Posterior(
        {"topics": topics.unsqueeze(1), "alpha": torch.tensor([1, 0.01]).expand(3, 1, 2)}
    )
    pairs = [(topics[a] * topics[b]).sum(0) for a, b in ((0, 1), (0, 2), (1, 2))]
    torch.testing.assert_close(
        M.SphericalTopicModel.stability(posterior), torch.stack(pairs).mean(0) * torch.tensor([1, 0])
    )
    with pytest.raises(ValueError, match="chains=4"):
        M.SphericalTopicModel.stability(tmb.Posterior({"topics": topics[None]}))

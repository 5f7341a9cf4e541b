import matplotlib.pyplot as plt
import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import BRIEF, frames, spiked

pd = pytest.importorskip("pandas")
NAMES = [r"$\nonsense$", "a$", "b", "c", "d", "e"]


@pytest.fixture(autouse=True)
def _every_figure_renders():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_component_plots_show_the_posterior_and_survive_dollar_signs():
    table = pd.DataFrame(spiked().numpy(), columns=NAMES)
    posterior = tmb.sample(tmb.models.PPCA(6, 2), table, **BRIEF)
    assert tmb.plots.scree(posterior).lines[0].get_ydata() == pytest.approx(
        posterior["scales"].flatten(0, 1).quantile(0.5, 0).numpy()
    )
    assert "nonsense" in tmb.plots.loadings(posterior, rotate=True).get_yticklabels()[0].get_text()
    assert len(tmb.plots.biplot(posterior, table, labels=NAMES[:2] * 30).patches) == 60 + 6
    assert tmb.plots.subspace_trace(posterior).lines[0].get_ydata() == pytest.approx(
        posterior.subspace("loadings").distances[0].numpy()
    )


def test_structure_plots():
    prior = lambda model: tmb.models.sample_prior(model, draws=50, seed=0)  # noqa: E731
    assert sum(
        bar.get_height()
        for bar in tmb.plots.dimension_probabilities(prior(tmb.models.SubspaceMixture(4, 2))).patches
    ) == pytest.approx(2)
    assert len(tmb.plots.kle_bands(prior(tmb.models.KarhunenLoeve(9, 2)), modes=True).lines) == 2
    assert len(tmb.plots.topic_words(prior(tmb.models.SphericalTopicModel(6, 2)), NAMES).texts) == 2
    assert len(tmb.plots.state_timeline(torch.rand(9, 3).softmax(1)).collections) == 3
    assert len(tmb.plots.sphere(frames(20, 3, 2)).collections) == 3


def test_a_scree_plot_prefers_scales_and_says_when_there_is_nothing_to_show():
    prior = lambda model: tmb.models.sample_prior(model, draws=50, seed=0)  # noqa: E731
    both = tmb.Posterior({"scales": torch.ones(1, 9, 2), "eigenvalues": torch.ones(1, 9, 3)})
    assert tmb.plots.scree(both).get_ylabel() == "scales"
    assert tmb.plots.scree(prior(tmb.models.SphericalTopicModel(6, 2))).get_ylabel() == "alpha"
    with pytest.raises(ValueError, match="no 'scales'"):
        tmb.plots.scree(prior(tmb.models.KarhunenLoeve(9, 2)))

"""Draws are aligned under the symmetries that hold, whatever is kept, and their means do not shrink unseen."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, frames, set_values, spiked, worst_z
from torchmanifold_bayes import models as M
from torchmanifold_bayes.inference.mcmc.driver.settings import STOPPING
from torchmanifold_bayes.parameters.constrain import stored_tensor

SHORT = {"chains": 4, "warmup": 60, "draws": 60, **QUIET}


def declaring(module, *symmetries):
    module.symmetries = lambda: symmetries
    return module


@pytest.mark.parametrize("fixed", ["loadings", "eigenvalues"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_fixed_member_removes_the_order_of_a_networks_columns(fixed, sign):
    model = M.NetworkEigenmodel(40, 2).double()
    set_values(model, loadings=frames(40, 2), eigenvalues=sign * torch.tensor([-25.0, 25.0]))
    stored_tensor(model, fixed).requires_grad_(False)
    network, truth = model.simulate(seed=0), model.predict().detach().flatten()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The symmetry")
        routes = [
            tmb.sample(model, network, **SHORT),
            tmb.fit_vi(model, network, steps=20, **QUIET).sample(50),
        ]
    for posterior in routes:
        assert (
            torch.corrcoef(torch.stack([posterior.expect(lambda m: m.predict()).flatten(), truth]))[0, 1]
            > 0.8
        )


def test_a_false_symmetry_is_named_and_only_its_true_part_is_used():
    def log_prob(m):
        return 2 * m.frame[0, 0] + 3 * m.frame[1, 1].square()

    module = declaring(Density(log_prob, frame=tmb.stiefel(3, 2, **DOUBLE)), tmb.ColumnSigns("frame"))
    with pytest.warns(tmb.InferenceWarning, match=r"ColumnSigns\('frame'\) does not hold"):
        drawn = tmb.sample(module, chains=8, draws=300, **QUIET)["frame"]
    uniform = frames(200_000, 3, 2)
    weights = (2 * uniform[:, 0, 0] + 3 * uniform[:, 1, 1].square()).softmax(0)
    assert worst_z(drawn[..., 0], weights @ uniform[..., 0], 0.004) < LIMIT
    assert drawn[..., 1, 1].mean().abs() > 0.6


def test_only_exchangeable_labels_are_sorted():
    centers = torch.tensor([0.0, -3.0, 0.0], **DOUBLE)
    module = Density(lambda m: -(m.x - centers).square().sum() / 2, x=torch.zeros(3, **DOUBLE))
    for labels in ({"sort_by": "x"}, {"features": lambda values: values["x"].unsqueeze(-1)}):
        with pytest.warns(tmb.InferenceWarning, match="does not hold"):
            x = tmb.sample(declaring(module, tmb.Labels({"x": -1}, **labels)), draws=200, **QUIET)["x"]
        ends = x[..., ::2] if x[..., 0].mean() > x[..., 2].mean() else x[..., ::2].flip(-1)
        assert worst_z(x[..., 1], -3.0) < LIMIT and worst_z(ends, torch.tensor([1, -1]) / np.pi**0.5) < LIMIT


def test_a_prior_on_the_signs_chooses_the_start():
    X = spiked(100)
    axes = torch.linalg.svd(X - X.mean(0))[2][:2].T
    for signs in ([1, -1], [-1, 1]):
        wanted = axes * torch.tensor(signs)
        model = M.PPCA(6, 2, priors={"loadings": D.Normal(wanted, 0.3)})
        assert ((tmb.sample(model, X, **SHORT).mean("loadings") * wanted).sum(0) > 0.9).all()


def test_a_bounded_prior_chooses_the_start():
    X = spiked(100)
    for y in (X[:, 0], -X[:, 0]):
        model = M.SupervisedPCA(5, 1, response="continuous", priors={"coefficients": D.HalfNormal(3.0)})
        tmb.fit_map(model, X[:, 1:], y, steps=20, **QUIET)
        assert model.coefficients > 0.3


def test_a_subspace_whose_basis_matters_is_sampled_as_a_frame():
    module = Density(lambda m: 2 * m.plane[0, 0], plane=tmb.grassmann(3, 2, **DOUBLE))
    with pytest.warns(tmb.InferenceWarning, match="plane is declared a subspace"):
        assert worst_z(tmb.sample(module, draws=300, **QUIET)["plane"][..., 0, 0], 0.5373) < LIMIT


def test_a_name_that_is_no_parameter_is_reported():
    module = declaring(Density(lambda m: -m.x.square().sum(), x=torch.ones(3)), tmb.ColumnSigns("y"))
    with pytest.warns(tmb.InferenceWarning, match=r"names \['y'\]"):
        tmb.sample(module, **BRIEF)


@pytest.mark.parametrize(
    ("name", "keep"),
    [("supervised", "coefficients"), ("cca", "loadings_1"), ("probit", "loadings"), ("mixture", "weights")]
    + [("subspace mixture", "dimensions"), ("network hmm", "transition")],
)
def test_kept_draws_are_those_of_a_whole_run(name, keep):
    model, data = example(name, rows=12)
    whole, kept = (tmb.sample(model, *data, **BRIEF | {"draws": 25}, keep=names) for names in (None, [keep]))
    assert list(kept) == [keep] and torch.equal(kept[keep], whole[keep])


def test_keep_does_not_shorten_a_default_run_but_still_saves_memory(monkeypatch, tmp_path):
    X = spiked(40, 12, (5.0,))
    whole, kept = (tmb.sample(M.PPCA(12, 6), X, keep=names, **QUIET) for names in (None, ["noise"]))
    assert torch.equal(kept["noise"], whole["noise"])
    monkeypatch.setitem(vars(STOPPING), "budget", 400_000)
    monkeypatch.setitem(vars(STOPPING), "stretched_budget", 0)
    for _ in range(2):
        assert tmb.sample(M.PPCA(12, 6), X, keep=["noise"], checkpoint=tmp_path, **QUIET).diagnose().converged


def test_keep_leaves_a_default_run_of_very_many_entries_alone():
    X = spiked(20, 3000, (60.0, 40.0, 39.0, 3.0))
    whole, kept = (tmb.sample(M.PPCA(3000, 4), X, keep=names, **QUIET) for names in (None, ["noise"]))
    assert torch.equal(kept["noise"], whole["noise"])


@pytest.mark.parametrize("name", [name for name, make in ZOO.items() if hasattr(make(), "score_weights")])
def test_mean_scores_take_the_data_that_sample_took(name):
    model, data = example(name, rows=12)
    posterior = tmb.sample(model, *data, **BRIEF | {"warmup": 2, "draws": 2})
    scores = M.mean_scores(posterior, *data)
    assert scores.shape == (len(data[0]), M.mean_components(posterior).shape[-1]) and scores.isfinite().all()


@pytest.fixture(scope="module")
def tied():
    left, values, right = torch.linalg.svd(
        (X := spiked(200, 20, (5.0,) * 4)) - X.mean(0), full_matrices=False
    )
    values[:4] = values[:4].mean()
    X = left * values @ right
    return X, tmb.estimators.BayesianPCA(4, random_state=0).fit(X.numpy())


def test_tied_components_keep_their_length_and_the_round_trip(tied):
    X, ours = tied[0].numpy(), tied[1]
    errors = [np.square(pca.inverse_transform(pca.transform(X)) - X).mean() for pca in (ours, PCA(4).fit(X))]
    assert errors[0] < 1.02 * errors[1]
    np.testing.assert_allclose(ours.components_ @ ours.components_.T, np.eye(4), atol=1e-8)
    assert (M.mean_scores(ours.posterior_, X).std(0) > 0.9).all()


def test_summaries_and_plots_of_tied_components(tied):
    X, posterior = tied[0], tied[1].posterior_
    assert "Columns [0, 1, 2, 3] of loadings are identified only as a subspace" in repr(posterior.summary())
    assert "subspace" not in repr(tmb.sample(M.PPCA(6, 2), spiked(200), **QUIET).summary())
    medians = [bars.lines[0].get_xdata().astype(float) for bars in tmb.plots.loadings(posterior).containers]
    assert (np.linalg.norm(medians, axis=1) > 0.95).all()
    assert (tmb.plots.biplot(posterior, X).collections[0].get_offsets().std(0) > 0.9).all()


def test_each_groups_components_are_turned_by_themselves():
    X, groups = torch.cat([spiked(60, 6, (4.0, 4.0), seed) for seed in (0, 1)]), torch.arange(120) // 60
    posterior = tmb.sample(M.HierarchicalPPCA(6, 2, 2), X, groups, **SHORT)
    scores, weights = M.mean_scores(posterior, X, groups), M.mean_components(posterior)
    fitted = posterior.mean("mean")[groups] + (weights[groups] @ scores.unsqueeze(-1))[..., 0]
    assert (fitted - X).square().mean() < 0.75

"""Overdispersed counts, covariates, heavy tails and node effects, against SciPy and the truth of simulations."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.support import DOUBLE, generator, set_values
from torchmanifold_bayes import models as M
from torchmanifold_bayes.models.likelihoods.families import NegativeBinomial, log_rising

QUIET = {"seed": 0, "progress": False, "starts": 1}
BRIEF = QUIET | {"chains": 2, "warmup": 10, "draws": 8}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("dispersion", [1e-3, 0.3, 5.0, 200.0])
def test_the_negative_binomial_is_scipys(dispersion):
    counts, eta = (
        torch.tensor([[0.0], [1], [2], [7], [300], [1e5]], **DOUBLE),
        torch.linspace(-8, 9, 5, **DOUBLE),
    )
    law = NegativeBinomial().given(torch.full((5,), dispersion, **DOUBLE), counts)
    exact = stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * eta.exp()))
    assert np.allclose(counts * eta - law.cumulant(eta) + law.constant(counts), exact, rtol=1e-8, atol=1e-6)
    leaf = eta.expand(6, 5).clone().requires_grad_()
    (slope,) = torch.autograd.grad(law.cumulant(leaf).sum(), leaf, create_graph=True)
    assert torch.allclose(slope, law.mean(eta))
    assert torch.allclose(torch.autograd.grad(slope.sum(), leaf)[0], law.curvature(eta), atol=1e-8)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
@pytest.mark.parametrize("dispersion", [1e-5, 1e-9, 1e-15])
def test_it_keeps_its_digits_near_the_poisson(dispersion, dtype, error):
    counts = torch.arange(100, dtype=dtype)
    exact = (counts.double() * dispersion).log1p().cumsum(0)
    assert (log_rising(counts + 1, torch.tensor(dispersion, dtype=dtype)) - exact).abs().max() < error


def test_a_huge_mean_is_never_likely():
    law = NegativeBinomial().given(torch.ones(1, **DOUBLE), torch.full((1, 1), 5.0, **DOUBLE))
    assert 5 * 1e4 - law.cumulant(torch.full((1, 1), 1e4, **DOUBLE)) < -1e3


@pytest.mark.parametrize("has_gaps", [False, True])
def test_robust_rows_are_scipys_t(has_gaps):
    model = M.RobustFactorAnalysis(5, 2).double()
    set_values(
        model, noise=torch.linspace(0.5, 2, 5), mean=torch.arange(5.0), degrees_of_freedom=torch.tensor(3.5)
    )
    X = model.simulate(6, seed=0)
    X[range(5), range(5)] *= torch.nan if has_gaps else 1
    weights = (model.loadings * model.scales).detach()
    shape, mean = (weights @ weights.T + model.noise.square().diag()).detach(), model.mean.detach()
    exact = [
        stats.multivariate_t.logpdf(x[s], mean[s], shape[s][:, s], 3.5)
        for x, s in zip(X, ~X.isnan(), strict=True)
    ]
    assert np.allclose(model.log_likelihood(X).detach(), exact)


def test_robust_draws_of_a_gap_follow_its_conditional_t():
    model = M.RobustFactorAnalysis(3, 1).double()
    row = torch.tensor([9.0, -6.0, torch.nan], **DOUBLE)
    drawn = model.impute(row.expand(20_000, 3), draw=True, seed=0)[:, 2].detach()
    grid = torch.linspace(-200, 200, 40_001, **DOUBLE)
    below = (
        model.log_likelihood(torch.cat([row[:2].expand(len(grid), 2), grid[:, None]], 1)).softmax(0).cumsum(0)
    )
    assert stats.kstest(drawn, lambda x: np.interp(x, grid, below.detach())).pvalue > 1e-4


def test_wild_rows_get_little_weight_and_leave_the_factor_alone():
    direction = torch.tensor([3.0, 2, 2, 1, 3], **DOUBLE)
    X = torch.randn(150, 1, generator=generator(), **DOUBLE) * direction + torch.randn(
        150, 5, generator=generator(1)
    )
    X[:3] += torch.tensor([[40.0], [-40], [40]]) * torch.tensor([1, -1, 0, 1, -1])
    posterior = tmb.sample(M.RobustFactorAnalysis(5, 1), X, draws=100, **QUIET)
    assert (posterior.mean("loadings")[:, 0] @ direction).abs() > 0.99 * direction.norm()
    assert set(posterior.thinned(50).expect(lambda model: model.row_weights(X)).argsort()[:3].tolist()) == {
        0,
        1,
        2,
    }


ADJUSTED = {
    "ppca": lambda: M.PPCA(8, 1, n_covariates=2),
    "factors": lambda: M.FactorAnalysis(8, 1, n_covariates=2),
    "counts": lambda: M.ExponentialFamilyPCA(8, 1, "negative_binomial", n_covariates=2),
}


def study(name, rows=120):
    """A table with gaps, covariates in awkward units, and the true coefficients."""
    random, model = np.random.default_rng(0), ADJUSTED[name]().double()
    covariates = pd.DataFrame(
        random.normal(size=(rows, 2)) * [1e3, 1e-2] + [5e3, 0], columns=["depth", "salt"]
    )
    truth = torch.tensor(random.normal(size=(8, 2)) / [2e3, 2e-2])
    set_values(model, coefficients=truth, mean=torch.ones(8))
    model.covariate_center.copy_(torch.tensor(covariates.mean().to_numpy()))
    X = pd.DataFrame(model.simulate(rows, covariates, seed=0).numpy(), columns=list("abcdefgh"))
    X.index = covariates.index = [f"site {row}" for row in range(rows)]
    return X, X.mask(random.random(X.shape) < 0.1), covariates, truth


@pytest.mark.parametrize("name", ADJUSTED)
def test_coefficients_are_found_in_their_own_units_and_gaps_are_covered(name):
    whole, X, covariates, truth = study(name)
    posterior = tmb.sample(ADJUSTED[name](), X, covariates.iloc[::-1], draws=100, **QUIET)
    errors = (posterior.mean("coefficients") - truth) / posterior["coefficients"].std((0, 1))
    assert errors.abs().max() < 4 and errors.square().mean() > 0.25
    assert posterior.info["coordinates"]["covariate"] == ["depth", "salt"]
    low, high = M.predictive_interval(posterior, X, covariates[["salt", "depth"]], draws=100, seed=0).numpy()
    assert 0.8 < ((low <= whole) & (whole <= high)).to_numpy()[X.isna()].mean() < 1
    assert (low[X.notna()] == high[X.notna()]).all() and (name != "counts" or (low % 1 + high % 1 == 0).all())
    assert posterior.thinned(8).log_likelihood(X, covariates).shape[2:] == (120,)


@pytest.mark.parametrize("name", ADJUSTED)
def test_the_density_ignores_the_covariates_units_and_a_saved_state_keeps_their_names(name):
    (_, X, covariates, _), heights = study(name, 30), []
    for given in (covariates, covariates * [1e-4, 7] + 3):
        model = ADJUSTED[name]().double()
        model.initialize(*model.prepare(X, given, fitting=True))
        heights.append(model.log_prob(X, given) - 8 * model.covariate_spread.log().sum())
    assert torch.allclose(*heights)
    torch.save(model.state_dict(), file := io.BytesIO())
    reopened = ADJUSTED[name]().double()
    reopened.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.allclose(reopened(X, given[["salt", "depth"]]), model(X, given))


@pytest.mark.parametrize("name", ["ppca", "counts"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.assign(salt="high"), "'salt'.*get_dummies"),
        (lambda c: c.assign(salt=c["salt"].mask(c["salt"] > 0)), "'salt'.*fill it in"),
        (lambda c: c.assign(salt=2.0), "constant in.*'salt'.*drop"),
        (lambda c: c.assign(salt=3 * c["depth"] - 1), "collinear.*salt.*Drop"),
        (lambda c: c[["salt"]], "n_covariates"),
        (lambda c: None, "pass them after X"),
    ],
)
def test_a_bad_covariate_is_named_with_its_cure(name, change, message):
    _, X, covariates, _ = study(name, 30)
    with pytest.raises(ValueError, match=message):
        tmb.sample(ADJUSTED[name](), X, change(covariates), **BRIEF)


def test_an_offset_follows_the_covariates():
    _, X, covariates, _ = study("counts", 30)
    model = ADJUSTED["counts"]().double()
    plain = model.log_likelihood(X, covariates / 1e4)
    set_values(model, mean=model.mean.detach() - 2)
    assert torch.allclose(model.log_likelihood(X, covariates / 1e4, 2.0), plain)
    assert torch.equal(model(X, covariates, 2.0), model(X, offset=2.0, covariates=covariates))


@pytest.mark.parametrize("direct", [False, True])
def test_overdispersed_counts_can_be_mixed_and_supervised(direct):
    model = M.SupervisedPCA(
        4, 1, ["negative_binomial", "gaussian", "negative_binomial", "bernoulli"], direct=direct
    )
    X, y = model.simulate(30, seed=0)
    X[0, 0] = torch.nan
    posterior = tmb.sample(model, X, y, **BRIEF)
    assert posterior["dispersion"].shape[2:] == (2,) and posterior.info["route"].startswith("noncentered")
    assert (M.predictive_interval(posterior, X, y)[:, 0, 0] % 1 == 0).all()


def test_a_drawn_count_follows_its_conditional_law():
    model = M.ExponentialFamilyPCA(3, 1, "negative_binomial").double()
    set_values(model, loadings=torch.ones(3, 1) / 3**0.5, dispersion=torch.full((3,), 0.3))
    row, grid = torch.tensor([6.0, 9.0, torch.nan], **DOUBLE), torch.arange(400, **DOUBLE)
    drawn = model.impute(row.expand(5000, 3), draw=True, seed=0)[:, 2]
    below = model.log_likelihood(torch.cat([row[:2].expand(400, 2), grid[:, None]], 1)).softmax(0).cumsum(0)
    assert ((drawn[:, None] <= grid).double().mean(0) - below).abs().max() < 2 / 5000**0.5


@pytest.mark.parametrize("make", [lambda: M.CCA([3, 2], 1), lambda: M.MixturePPCA(5, 1, 2)])
def test_other_models_give_intervals(make):
    model, X = make(), torch.randn(40, 5, generator=generator())
    X[0, 1] = torch.nan
    data = X.split([3, 2], 1) if isinstance(model, M.CCA) else [X]
    low, high = M.predictive_interval(tmb.sample(model, *data, **BRIEF), *data, seed=0)
    assert low[0, 1] < high[0, 1] and torch.equal(low[1:], X[1:]) and torch.equal(high[1:], X[1:])


def two_groups():
    is_same = (torch.arange(40) // 20).unsqueeze(1) == torch.arange(40) // 20
    edges = (torch.rand(40, 40, generator=generator()) < torch.where(is_same, 0.77, 0.065)).triu(1).double()
    return edges + edges.T, is_same


def test_a_learned_scale_does_not_shrink_clear_communities():
    network, is_same = two_groups()

    def excess(**options):
        posterior = tmb.sample(M.NetworkEigenmodel(40, 1, **options), network, draws=100, **QUIET)
        return (posterior.expect(lambda model: model.predict()) - network)[~is_same].mean()

    learned, default = excess(learn_scale=True), excess()
    assert learned.abs() < 0.6 * default


def test_a_node_with_no_edges_is_predicted_to_have_few():
    network, _ = two_groups()
    network[0] = network[:, 0] = 0
    posterior = tmb.sample(
        M.NetworkEigenmodel(40, 1, node_effects=True, learn_scale=True), network, draws=100, **QUIET
    )
    chances = posterior.expect(lambda model: model.predict())
    assert posterior.info["route"].startswith("closed-form") and chances[0].mean() < chances[1:].mean() / 2


@pytest.mark.parametrize(
    "name", ["cca", "grouped cca", "macg", "mixture", "hmm", "probit", "poisson network", "negative binomial"]
)
def test_the_plots_serve_views_groups_and_networks(name):
    plt = pytest.importorskip("matplotlib.pyplot")
    posterior = M.sample_prior(ZOO[name](), draws=20, seed=0)
    frames = [draws for key, draws in posterior.items() if key.startswith("loadings")]
    lines = sum(draws[0, 0, ..., 0, 0].numel() for draws in frames)
    assert len(tmb.plots.scree(posterior).containers) == lines
    assert len(tmb.plots.loadings(posterior, group=0).get_yticks()) == sum(
        draws.shape[-2] for draws in frames
    )
    if frames[0].ndim == 5:
        with pytest.raises(ValueError, match="group="):
            tmb.plots.loadings(posterior)
    plt.close("all")


def test_a_biplot_takes_all_views():
    plt = pytest.importorskip("matplotlib.pyplot")
    model = M.CCA([4, 3], 2)
    ax = tmb.plots.biplot(M.sample_prior(model, draws=20, seed=0), *model.simulate(9, seed=0))
    assert len(ax.collections[0].get_offsets()) == 9 and len(ax.texts) == 7
    plt.close("all")


def test_a_hidden_count_between_nodes_gets_a_whole_interval():
    model, (network,) = example("poisson network")
    network[0, 1] = network[1, 0] = torch.nan
    low, high = M.predictive_interval(M.sample_prior(model, draws=200, seed=0), network, seed=0)
    assert low[0, 1] < high[0, 1] and high[0, 1] % 1 == 0 and torch.equal(low[2, 3:], network[2, 3:])


def test_a_hidden_markov_model_imputes_from_the_neighbouring_times():
    means, stay = torch.tensor([[-5.0], [5.0]]).expand(2, 3), torch.tensor([[0.99, 0.01], [0.01, 0.99]])
    model = set_values(M.SubspaceHMM(3, 1, 2), mean=means, transition=stay)
    X = torch.tensor([[5.0], [torch.nan], [5.0], [-5], [torch.nan], [-5]]).expand(6, 3)
    torch.testing.assert_close(model.impute(X)[[1, 4], 0], torch.tensor([5.0, -5.0]), atol=0.01, rtol=0)
    assert model.impute(X, draw=True, seed=0)[0].equal(X[0])

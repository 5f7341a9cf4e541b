import copy

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.models.zoo import MIXED
from tests.support import (
    BRIEF,
    DOUBLE,
    LIMIT,
    QUIET,
    frames,
    generator,
    independent_z,
    set_values,
    with_holes,
    worst_z,
)
from torchmanifold_bayes import models as M
from torchmanifold_bayes.geometry.manifolds import STIEFEL
from torchmanifold_bayes.models.coordinates.near_ties import NearTies
from torchmanifold_bayes.models.coordinates.scaled_rows import ScaledRows
from torchmanifold_bayes.models.densities.plain import ModelDensity
from torchmanifold_bayes.models.densities.reparametrized import Reparametrized
from torchmanifold_bayes.parameters.local import LocalCoordinates
from torchmanifold_bayes.parameters.sites import Site

D = torch.distributions
GRID = torch.linspace(-7, 7, 1401, **DOUBLE)
LOG_WEIGHTS = (-GRID.square() / 2).log_softmax(0)


def test_each_family_matches_torch_and_quadrature():
    model = M.ExponentialFamilyPCA(5, 1, MIXED, trials=4, n_categories=3).double()
    set_values(model, loadings=frames(6, 1), scales=2.0, mean=torch.linspace(-0.5, 0.5, 6), noise=0.7)
    X, offset = model.simulate(8, seed=0), torch.zeros(8, 5, **DOUBLE)
    offset[:, 1], X[0, 1] = 0.3, torch.nan
    eta = (GRID[:, None, None] * model.loadings[:, 0] * 2 + model.mean).detach()
    laws = [
        D.Bernoulli(logits=eta[..., 0]),
        D.Poisson((eta[..., 1] + 0.3).exp()),
        D.Normal(eta[..., 2], 0.7),
        D.Categorical(logits=torch.nn.functional.pad(eta[..., 3:5], (1, 0))),
        D.Binomial(4, logits=eta[..., 5]),
    ]
    joint = (
        sum(law.log_prob(x.nan_to_num()) * ~x.isnan() for law, x in zip(laws, X.T, strict=True))
        + LOG_WEIGHTS[:, None]
    )
    torch.testing.assert_close(model.log_likelihood(X, offset), joint.logsumexp(0), atol=0.01, rtol=0)
    assert model.impute(X, offset)[0, 1].item() == pytest.approx(
        float(joint[:, 0].softmax(0) @ laws[1].mean[:, 0]), rel=0.02
    )


def test_ordinal_columns_match_quadrature_and_their_own_simulation():
    model = M.ExponentialFamilyPCA(3, 1, "ordinal", n_categories=[4, 3, 4]).double()
    set_values(model, loadings=frames(3, 1), scales=2.0, mean=[0.5, 0, -1], cut_gaps=[1, 2, 0.5, 3, 1.5])
    cuts = [torch.tensor(own, **DOUBLE) for own in ([0, 1, 3], [0, 0.5], [0, 3, 4.5])]
    cuts = [own - own.mean() for own in cuts]
    torch.testing.assert_close(model.derived(model.batched_values())["cut_points"][0], torch.cat(cuts))
    eta = (GRID[:, None] * model.loadings[:, 0] * 2 + model.mean).detach()
    below = [(own - eta[:, j, None]).sigmoid() for j, own in enumerate(cuts)]
    chances = [torch.cat([0 * part[:, :1], part, 1 + 0 * part[:, :1]], 1).diff() for part in below]
    X = model.simulate(4000, seed=0)
    for own, column in zip(chances, X.long().T, strict=True):
        assert independent_z(torch.nn.functional.one_hot(column), LOG_WEIGHTS.exp() @ own) < LIMIT
    X, terms = X[:9], [own[:, column].log() for own, column in zip(chances, X[:9].long().T, strict=True)]
    X[:, 0], joint = torch.nan, LOG_WEIGHTS[:, None] + terms[1] + terms[2]
    torch.testing.assert_close(model.log_likelihood(X), joint.logsumexp(0), atol=0.01, rtol=0)
    means = joint.softmax(0).T @ chances[0] @ torch.arange(4.0, **DOUBLE)
    torch.testing.assert_close(model.impute(X)[:, 0], means, atol=0.01, rtol=0)


def test_ordinal_levels_are_checked_and_named():
    X = pytest.importorskip("pandas").DataFrame(
        torch.randint(3, (30, 3), generator=generator()), columns=list("abc")
    )
    model = M.ExponentialFamilyPCA(3, 1, "ordinal", n_categories=3)
    assert tmb.sample(model, X, **BRIEF).summary("cut_points").labels[:2] == [
        "cut_points[a>0]",
        "cut_points[a>1]",
    ]
    with pytest.raises(ValueError, match="recode it"):
        tmb.sample(model, X + 2, **BRIEF)


@pytest.mark.parametrize("is_pooled", [False, True])
@pytest.mark.parametrize(("rank", "count"), [(2, 0), (2, 2), (7, 0)])
def test_whitening_is_a_change_of_variables(rank, count, is_pooled):
    families = [
        "gaussian",
        "ordinal",
        "poisson",
        "bernoulli",
        "ordinal",
        "categorical",
        "negative_binomial",
    ] * 2
    model = M.ExponentialFamilyPCA(
        14, rank, families, n_categories=[3, 5, 3, 3, 3, 3, 3] * 2, n_covariates=count
    ).double()
    covariates = [torch.randn(12, count, generator=generator(), **DOUBLE)] * bool(count)
    data = with_holes(model.simulate(12, *covariates, seed=0), 0.1), *covariates
    with torch.no_grad():
        model.initialize(*data, generator=generator())
    density, gaps = model._noncentered(*model.summarize_data(*data)), []
    density = density.pooled() if is_pooled else density
    for _ in range(2):
        values = {
            name: value.detach() * (1 + 0.1 * torch.rand_like(value))
            for name, value in model.batched_values().items()
        }
        decode = lambda white, values=values: density.decode(values | {"scores": white}, None)["scores"]  # noqa: E731
        white = density.encode(values)["scores"]
        torch.testing.assert_close(decode(white), values["scores"])
        jacobian = torch.autograd.functional.jacobian(decode, white).view(12 * rank, -1).slogdet()[1]
        value = density.differentiable(values | {"scores": white})
        gaps.append(value - ModelDensity(model, model.summarize_data(*data), 0).log_prob(values) - jacobian)
    leaves = [value.requires_grad_() for value in values.values()]
    assert torch.autograd.gradcheck(
        lambda *parts: density.differentiable(dict(zip(values, parts, strict=True))), leaves, fast_mode=True
    )
    torch.testing.assert_close(*gaps)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("response", ["multiclass", "continuous"])
def test_a_responses_coordinates_are_a_change_of_variables(response, direct):
    families = ["poisson", "gaussian", "bernoulli"] * 2
    model = M.SupervisedPCA(6, 2, families, response, n_classes=3, direct=direct).double()
    X, y = model.simulate(12, seed=0)
    data = model.prepare(with_holes(X, 0.1), y, fitting=True)
    with torch.no_grad():
        model.initialize(*data, generator=generator())
    density, gaps = model._noncentered(*model.summarize_data(*data)), []
    for _ in range(2):
        values = {name: v.detach() + 0.1 * torch.rand_like(v) for name, v in model.batched_values().items()}
        own = density.encode(values)
        torch.testing.assert_close(density.decode(own, None), values)
        decode = lambda white, own=own: density.decode(own | {"scores": white}, None)["scores"]  # noqa: E731
        jacobian = torch.autograd.functional.jacobian(decode, own["scores"]).view(24, -1).slogdet()[1]
        plain = ModelDensity(model, model.summarize_data(*data), 0).log_prob(values)
        gaps.append(density.differentiable(own) - plain - jacobian)
    torch.testing.assert_close(*gaps)
    leaves = [value.requires_grad_() for value in own.values()]
    assert torch.autograd.gradcheck(
        lambda *parts: density.differentiable(dict(zip(own, parts, strict=True))), leaves, fast_mode=True
    )


def test_near_ties_are_a_change_of_variables():
    scales, pull = torch.tensor([[5.0, 3.1, 3.0, 1.0]], **DOUBLE), torch.tensor([1.0, -2, 3, 4], **DOUBLE)
    ties = NearTies.of(scales[0], torch.full_like(pull, 0.1))
    assert (ties.power < 1).tolist() == [False, True, False, False]
    own = ties.encode({"scales": scales})["scales"].requires_grad_()
    values, log_jacobian, pull_back = ties.decode({"scales": own})
    jacobian = torch.autograd.functional.jacobian(lambda x: ties.decode({"scales": x}).values["scales"], own)
    slope = torch.autograd.grad((values["scales"] @ pull + log_jacobian).sum(), own)[0]
    torch.testing.assert_close(
        [values["scales"], log_jacobian[0], pull_back({"scales": pull[None]})["scales"]],
        [scales, jacobian.view(4, 4).logdet(), slope],
    )


@pytest.mark.parametrize(
    ("rows", "noise", "route"), [(900, 1.0, "pooled"), (90, 1.0, "non"), (900, 0.05, "non")]
)
def test_scores_are_pooled_where_the_rows_are_many_and_alike(rows, noise, route):
    """Precise columns with gaps make the rows that have them unlike those that do not."""
    model = M.ExponentialFamilyPCA(12, 1, ["gaussian"] * 2 + ["bernoulli"] * 10).double()
    truth = set_values(copy.deepcopy(model), loadings=torch.full((12, 1), 12**-0.5), scales=3.0, noise=noise)
    X = truth.simulate(rows, seed=0)
    X[::2, :2] = torch.nan
    assert (
        tmb.sample(model, X, chains=2, warmup=0, draws=4, starts=1, **QUIET).info["route"].startswith(route)
    )


def test_scaled_rows_are_a_change_of_variables():
    class Linear(tmb.BatchedDensity):
        def value_and_grad(self, values, need_value):
            return (values["loadings"] * pull).sum((1, 2)), {"loadings": pull.expand_as(values["loadings"])}

    pull, gaps = torch.randn(6, 3, generator=generator()).double(), []
    density = Reparametrized(
        Linear(),
        ScaledRows(torch.tensor([[3000.0], [500], [150], [150], [10], [0]]).expand(6, 3), torch.float64),
    )
    for frame in frames(3, 6, 3):
        own = density.decode({"loadings": frame[None]}, None)
        torch.testing.assert_close(density.encode(own)["loadings"][0], frame)
        # Around its anchor, each chart has the same volume element.
        here, there = (
            LocalCoordinates([Site("loadings", STIEFEL, None, x, True)]) for x in (frame, own["loadings"][0])
        )
        moved = lambda x, a=here, b=there: b.offsets([density.decode(a(x[None])[0], None)["loadings"]])[0]  # noqa: E731
        jacobian = torch.autograd.functional.jacobian(moved, 0 * here.unit).slogdet()[1]
        gaps.append(
            density.differentiable({"loadings": frame[None]}) - Linear().differentiable(own) - jacobian
        )
    torch.testing.assert_close(gaps[:-1], gaps[1:])
    assert torch.autograd.gradcheck(
        lambda x: density.differentiable({"loadings": x}), frame[None].requires_grad_()
    )


def test_direct_weights_find_the_one_column_that_the_components_ignore():
    frame = torch.ones(30, 1).index_fill(0, torch.tensor(7), 0) / 29**0.5
    truth = set_values(M.ExponentialFamilyPCA(30, 1, "gaussian").double(), loadings=frame, scales=8.0)
    X = truth.simulate(300, seed=0)
    y = (X[:, 7] + 0.3 * torch.randn(300, generator=generator()) > 0).long()
    errors = []
    for direct in (False, True):
        model = M.SupervisedPCA(30, 1, direct=direct)
        posterior = tmb.sample(model, X[:150], y[:150], chains=4, warmup=80, draws=20, **QUIET)
        chances = posterior.expect(lambda m: m.predict_proba(X[150:]))
        errors.append((chances.argmax(1) != y[150:]).double().mean())
    assert posterior.mean("direct_weights").abs().argmax() == 7 and errors[1] < 0.2 < 0.3 < errors[0]


def test_whitened_and_plain_scores_give_one_posterior():
    X, options = (
        M.ExponentialFamilyPCA(5, 1).double().simulate(20, seed=0),
        {"chains": 32, "warmup": 80, "draws": 120, **QUIET},
    )
    whitened = tmb.sample(M.ExponentialFamilyPCA(5, 1), X, **options)
    plain = tmb.sample(M.ExponentialFamilyPCA(5, 1), X, route="general", **options)
    assert worst_z(whitened["scales"], plain["scales"].mean(), plain["scales"].std() / 20) < LIMIT


@pytest.mark.parametrize("response", ["binary", "multiclass", "count", "continuous"])
def test_supervised_predictions_integrate_over_the_scores(response):
    make = lambda: M.SupervisedPCA(4, 1, "gaussian", response, n_classes=3).double()  # noqa: E731
    truth = set_values(make(), loadings=frames(4, 1), scales=3.0, coefficients=1.2)
    X, y = truth.simulate(150, seed=0)
    weights = (
        D.Normal(GRID[:, None, None] * 3 * truth.loadings.data[:, 0], 1.0).log_prob(X).sum(-1)
        + LOG_WEIGHTS[:, None]
    ).softmax(0)
    eta = 1.2 * GRID
    curve = {
        "binary": eta.sigmoid(),
        "multiclass": 1 / (2 + (-eta).exp()),
        "count": eta.exp(),
        "continuous": eta,
    }[response]
    predict = lambda m: m.predict_proba(X)[:, 1] if truth.n_classes else m.predict(X)  # noqa: E731
    torch.testing.assert_close(predict(truth), curve @ weights, atol=0.01, rtol=0.01)
    fitted = make()
    tmb.fit_map(
        fitted,
        X,
        [None if row < 20 else label for row, label in enumerate(y.tolist())] if truth.n_classes else y,
        steps=60,
        **QUIET,
    )
    assert torch.corrcoef(torch.stack([predict(fitted), predict(truth)]))[0, 1] > 0.95

"""Every distribution and transform that torch exports, with its checks on and all its arguments unknown."""

import math

import pytest
import torch
from torch import distributions as D

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, generator
from torchmanifold_bayes.inference.distributed import Pool
from torchmanifold_bayes.inference.mcmc.base import Context
from torchmanifold_bayes.parameters.density import Density
from torchmanifold_bayes.parameters.start_checks import checked
from torchmanifold_bayes.parameters.target import Target
from torchmanifold_bayes.recording import is_recorded

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.fixture(autouse=True)
def in_float64():
    """`GeneralizedPareto` takes only the default dtype."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def spd(x):
    return x[:9].view(3, 3) @ x[:9].view(3, 3).T + torch.eye(3)


def root(x):
    return x[:9].view(3, 3).tril(-1) + x[9:].exp().diag()


def located(kind):
    return lambda x: kind(x[:3], x[3:6].exp())


def shaped(kind, count):
    return lambda x: kind(*x[: 3 * count].exp().view(count, 3))


def transformed(transform):
    return lambda x: D.TransformedDistribution(D.Independent(D.Normal(x[:3], x[3:6].exp()), 1), transform(x))


LOCATED = (D.Normal, D.Cauchy, D.Gumbel, D.Laplace, D.LogNormal, D.LogisticNormal, D.VonMises)
ONE_SHAPE = (D.Chi2, D.Dirichlet, D.Exponential, D.HalfCauchy, D.HalfNormal, D.Poisson)
TWO_SHAPES = (D.Beta, D.FisherSnedecor, D.Gamma, D.InverseGamma, D.Kumaraswamy, D.Weibull)
BY_ODDS = {
    D.Bernoulli: (),
    D.Binomial: (7,),
    D.Categorical: (),
    D.ContinuousBernoulli: (),
    D.Geometric: (),
    D.Multinomial: (7,),
    D.OneHotCategorical: (),
    D.OneHotCategoricalStraightThrough: (),
}
LAWS = {
    **{kind.__name__: located(kind) for kind in LOCATED},
    **{kind.__name__: shaped(kind, 1) for kind in ONE_SHAPE},
    **{kind.__name__: shaped(kind, 2) for kind in TWO_SHAPES},
    **{k.__name__: lambda x, k=k, a=a: k(*a, logits=x[:3]) for k, a in BY_ODDS.items()},
    **{
        f"{k.__name__} by probs": lambda x, k=k, a=a: k(*a, probs=x[:3].sigmoid()) for k, a in BY_ODDS.items()
    },
    "GeneralizedPareto": lambda x: D.GeneralizedPareto(x[0] / 1e3, x[1].exp(), x[2].exp()),
    "Independent": lambda x: D.Independent(D.Normal(x[:3], 1.0), 1),
    "LKJCholesky": lambda x: D.LKJCholesky(3, x[0].exp()),
    "LowRankMultivariateNormal": lambda x: D.LowRankMultivariateNormal(x[:3], x[3:9].view(3, 2), x[9:].exp()),
    "MixtureSameFamily": lambda x: D.MixtureSameFamily(D.Categorical(logits=x[6:9]), located(D.Normal)(x)),
    "MultivariateNormal": lambda x: D.MultivariateNormal(x[9:], spd(x)),
    "MultivariateNormal by precision": lambda x: D.MultivariateNormal(x[9:], precision_matrix=spd(x)),
    "MultivariateNormal by root": lambda x: D.MultivariateNormal(x[9:], scale_tril=root(x)),
    "NegativeBinomial": lambda x: D.NegativeBinomial(x[:3].exp(), logits=x[3:6]),
    "Pareto": lambda x: D.Pareto((x[0] / 1e3).exp(), x[1].exp()),
    "RelaxedBernoulli": lambda x: D.RelaxedBernoulli(x[3].exp(), logits=x[:3]),
    "RelaxedOneHotCategorical": lambda x: D.RelaxedOneHotCategorical(x[3].exp(), logits=x[:3]),
    "StudentT": lambda x: D.StudentT(x[6].exp(), x[:3], x[3:6].exp()),
    "Uniform": lambda x: D.Uniform(x[0] / 1e3 - 1, x[1] / 1e3 + 1),
    "Wishart": lambda x: D.Wishart(3 + x[9].exp(), spd(x)),
    "Wishart by precision": lambda x: D.Wishart(3 + x[9].exp(), precision_matrix=spd(x)),
    "TransformedDistribution": transformed(lambda x: []),
    "AffineTransform": transformed(lambda x: D.AffineTransform(x[6], x[7].exp())),
    "CatTransform": transformed(lambda x: D.CatTransform([D.ExpTransform(), D.TanhTransform()], -1, [1, 2])),
    "ComposeTransform": transformed(
        lambda x: D.ComposeTransform([D.AffineTransform(x[6], 2.0), D.ExpTransform()])
    ),
    "CumulativeDistributionTransform": transformed(
        lambda x: D.CumulativeDistributionTransform(D.Normal(x[6], 2.0))
    ),
    "IndependentTransform": transformed(lambda x: D.IndependentTransform(D.ExpTransform(), 1)),
    "PowerTransform": transformed(lambda x: [D.ExpTransform(), D.PowerTransform(x[6].exp())]),
    "ReshapeTransform": transformed(lambda x: D.ReshapeTransform((3,), (1, 3))),
    **{
        f"{name}Transform": transformed(lambda x, name=name: getattr(D, f"{name}Transform")())
        for name in ("CorrCholesky", "Exp", "Sigmoid", "Softplus", "StickBreaking", "Tanh")
    },
}
WITHOUT_JACOBIAN = ("AbsTransform", "LowerCholeskyTransform", "PositiveDefiniteTransform", "SoftmaxTransform")


class Unknown(torch.nn.Module):
    def __init__(self, density):
        super().__init__()
        self.x, self.density = (
            torch.nn.Parameter(0.3 * torch.randn(12, generator=generator(), **DOUBLE)),
            density,
        )

    def log_prob(self):
        return self.density(self.x) - self.x.square().sum()


def require_compiled_and_right(module):
    with torch.no_grad():
        density = Density(checked(Target(module, (), None, generator())), 4)
        density.target.record_if_long()
        sampler = tmb.kernels.GeodesicHMC().start(Context(density, generator(), Pool()))
        points = sampler.state.position[0]
        points = points + 0.1 * torch.randn(points.shape, generator=generator(1), **DOUBLE)
        found = sampler.system.at([points])
    assert sampler.evaluation == "compiled", sampler.system.density.obstacle
    for point, value, gradient in zip(points, found.log_prob, found.gradient[0], strict=True):
        module.x.data = point
        expected = module.log_prob()
        torch.testing.assert_close((value, gradient), (expected, *torch.autograd.grad(expected, module.x)))


def test_none_is_left_out():
    kinds = {name: getattr(D, name) for name in D.__all__ if isinstance(getattr(D, name), type)}
    abstract = {"Distribution", "ExponentialFamily", "Transform"}
    assert set(kinds) - abstract <= {*LAWS, *WITHOUT_JACOBIAN, "StackTransform"}


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("name", LAWS)
def test_a_density_is_compiled(name, is_long, monkeypatch):
    """A long density is recorded without vmap, and so in other operations."""
    monkeypatch.setattr("torchmanifold_bayes.parameters.target._LONG", 0 if is_long else math.inf)
    if not hasattr(D, name.split()[0]):
        pytest.skip("This release of torch lacks it.")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        data = LAWS[name](Unknown(None).x.detach()).sample((5,))
    require_compiled_and_right(Unknown(lambda x: LAWS[name](x).log_prob(data).sum()))


@pytest.mark.parametrize("name", WITHOUT_JACOBIAN)
def test_a_transform_without_a_jacobian_is_compiled(name):
    require_compiled_and_right(Unknown(lambda x: getattr(D, name)()(x[:9].view(3, 3)).sin().sum()))


@pytest.mark.parametrize(
    "make",
    [
        lambda x: D.Wishart(torch.tensor(5.0), torch.eye(3, **DOUBLE)).log_prob(spd(x)),
        lambda x: D.LKJCholesky(3, 2.0).log_prob(D.biject_to(D.constraints.corr_cholesky)(x[:3])),
        lambda x: D.Dirichlet(torch.full((4,), 2.0, **DOUBLE)).log_prob(x[:4].softmax(0)),
        lambda x: D.StickBreakingTransform().log_abs_det_jacobian(x, D.StickBreakingTransform()(x)),
        lambda x: D.CorrCholeskyTransform().log_abs_det_jacobian(x[:6], D.CorrCholeskyTransform()(x[:6])),
        lambda x: (
            D.StackTransform([D.ExpTransform(), D.TanhTransform()]).log_abs_det_jacobian(x[:2], x[:2]).sum()
        ),
        lambda x: D.VonMises(0.0, 2.0).log_prob(x).sum() + D.Gamma(2.0, x[0].exp()).cdf(x.exp()).sum(),
        lambda x: x.sum().where(D.constraints.positive_semidefinite.check(spd(x)), -torch.inf),
    ],
    ids=["Wishart", "LKJ", "Dirichlet", "stick", "correlations", "stack", "cdf", "semidefinite"],
)
def test_a_prior_on_the_unknowns_is_compiled(make):
    require_compiled_and_right(Unknown(make))


def test_a_long_loop_is_recorded_once_for_the_search_and_the_run(monkeypatch):
    data, recorded = torch.randn(4, 12, generator=generator()), []

    def density(x):
        recorded.append(is_recorded(x))
        state = value = 0
        for row in data:
            state = torch.special.i0e(state + data @ x / 9).sum()
            value = value + D.MultivariateNormal(x[:3] * state, spd(x)).log_prob(row[:3])
        return value

    monkeypatch.setattr("torchmanifold_bayes.parameters.target._LONG", 0)
    module = Unknown(density)
    posterior = tmb.sample(module, starts=2, warmup=10, draws=10, seed=0, progress=False)
    assert posterior.info["evaluation"] == "compiled" and sum(recorded) == 1
    torch.testing.assert_close(posterior.stats["log_prob"], posterior.apply(lambda m: m.log_prob()))

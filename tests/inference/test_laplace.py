import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchmanifold_bayes as tmb
from tests.models.zoo import example
from tests.support import DOUBLE, LIMIT, QUIET, Density, Direction, generator, independent_z, spiked
from torchmanifold_bayes.geometry.frames import orthonormality_error
from torchmanifold_bayes.inference import gauss_newton


def randn(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), **DOUBLE)


def assert_like(draws, exact, shift=0.25, spread=0.12):
    """Means in sds, and sds as ratios; an approximation is judged by its bias."""
    ours, theirs = draws.flatten(0, 1), exact.flatten(0, 1)
    assert ((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).abs().max() < shift
    assert (ours.std(0) / theirs.std(0)).log().abs().max() < spread


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_is_exact_for_a_gaussian_in_any_units(dtype):
    root = (randn(4, 4) * torch.tensor([1e-3, 1, 1, 1e3])).to(dtype)
    module = Density(lambda m: -(root @ m.x - 1).square().sum() / 2, x=torch.zeros(4, dtype=dtype))
    guide = tmb.fit_laplace(module, **QUIET)
    white = guide.sample(4000)["x"][0] @ root.T - 1
    assert (
        independent_z(white, 0.0) < LIMIT
        and independent_z(white[:, :, None] * white[:, None], torch.eye(4)) < LIMIT
    )
    evidence = 2 * torch.tensor(2 * torch.pi).log() - root.slogdet()[1]
    assert (guide.log_ratios(50, ()) - evidence).abs().max() < (0.02 if dtype == torch.float32 else 1e-5)
    assert guide.converged and not module.x.any()


@pytest.mark.parametrize("batch_size", [None, 500])
def test_a_frame_agrees_with_hmc(batch_size):
    X = Direction.data(2000)
    exact = tmb.sample(Direction(), X, draws=1000, **QUIET)
    draws = tmb.fit_laplace(Direction(), X, batch_size=batch_size, **QUIET).sample(4000)
    assert_like(draws["frame"].tril(-1).flatten(2)[..., [2, 4, 5]], exact["frame"].flatten(2)[..., [2, 4, 5]])
    assert_like(draws["shift"], exact["shift"])
    assert orthonormality_error(draws["frame"]).max() < 1e-10 and draws.info["pareto_k"] < 0.7


@pytest.mark.parametrize("kind", [tmb.models.PPCA, tmb.models.FactorAnalysis])
def test_models_agree_with_their_samplers(kind):
    X = spiked(3000, 8)
    exact, draws = (
        tmb.sample(kind(8, 2), X, draws=1000, **QUIET),
        tmb.fit_laplace(kind(8, 2), X, **QUIET).sample(4000),
    )
    for name in ("scales", "noise", "mean"):
        assert_like(draws[name], exact[name])
    assert_like(*(p["loadings"][..., 0, :, None] * p["loadings"][..., 1:, :].mT for p in (draws, exact)))
    assert "Laplace" in str(draws.summary())


@pytest.mark.parametrize("name", ["bernoulli", "probit", "hmm", "grassmann factor", "horseshoe"])
def test_other_models_give_finite_draws(name):
    model, data = example(name)
    assert all(value.isfinite().all() for value in tmb.fit_laplace(model, *data, **QUIET).sample(20).values())


def test_a_declared_rotation_is_held_still_and_an_undeclared_one_is_named():
    table = randn(6, 2) @ randn(2, 5, seed=1)

    def density(m):
        return -(m.a @ m.b.T - table).square().sum() * 5000 - (m.a.square().sum() + m.b.square().sum()) * 50

    module = Density(density, a=randn(6, 2, seed=2), b=randn(5, 2, seed=3))
    with pytest.warns(tmb.InferenceWarning, match="flat or rising in 1 directions"):
        tmb.fit_laplace(module, **QUIET)
    module.symmetries = lambda: [tmb.Rotation("a", "b")]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        draws = tmb.fit_laplace(module, **QUIET).sample(4000)
    tmb.fit_map(module, **QUIET)
    exact = tmb.sample(module, draws=1500, **QUIET)
    assert_like(*(p["a"].square().sum(-1) for p in (draws, exact)))


def normal_prior(net):
    return -sum(p.square().sum() for p in net.parameters()) / 2


def classes(net, x, y):
    return -cross_entropy(net(x), y, reduction="none")


def test_kronecker_axes_are_exact_for_a_linear_gaussian_layer(monkeypatch):
    monkeypatch.setattr(gauss_newton, "_PROBES", 1500)
    x, mixing, layer = (
        randn(50, 4) @ randn(4, 4, seed=1),
        randn(3, 3, seed=2),
        nn.Linear(4, 3, False, **DOUBLE),
    )
    pair = normal_prior, lambda m, x, y: -((m(x) - y) @ mixing).square().sum(1) / 2
    guide = tmb.fit_laplace(
        layer, x, randn(50, 3), log_prob=pair, curvature="kronecker", temperature=0.5, **QUIET
    )
    precision = (torch.kron(mixing @ mixing.T, (x.T @ x).contiguous()) + torch.eye(12)) / 0.5
    root = guide.axes(torch.eye(12, **DOUBLE))
    assert torch.linalg.eigvalsh(root @ precision @ root.T).log().abs().max() < 0.35
    assert guide.pareto_k < 0.7


class Noisy(nn.Module):
    """Its noise acts after the network's outputs, and a log-softmax would hide them."""

    def __init__(self):
        super().__init__()
        self.layer, self.log_noise = tmb.nn.OrthogonalLinear(5, 2, gain=True, **DOUBLE), nn.Parameter(randn())

    def log_prior(self):
        return -(self.layer.weight.square().sum() + self.layer.bias.square().sum() + self.log_noise**2) / 50

    def log_likelihood(self, x, y):
        return (-((self.layer(x) - y) / self.log_noise.exp()).square() / 2 - self.log_noise).sum(1)


def test_kronecker_axes_agree_with_hmc_on_a_frame_with_a_gain_and_a_noise():
    x = randn(1000, 5)
    data, module = (x, x[:, :2] * torch.tensor([3, 1]) + 0.5 * randn(1000, 2, seed=1)), Noisy()
    tmb.fit_map(module, *data, **QUIET)
    exact = tmb.sample(module, *data, draws=500, **QUIET)
    guide = pickle.loads(pickle.dumps(tmb.fit_laplace(module, *data, curvature="kronecker", **QUIET)))
    refined = tmb.fit_vi(module, *data, guide="kronecker", **QUIET)
    for draws in (guide.sample(3000), refined.sample(3000)):
        assert_like(*(p.apply(lambda m: m.layer(x[:20])) for p in (draws, exact)), shift=0.4, spread=0.2)
        assert_like(draws["log_noise"], exact["log_noise"], shift=0.4, spread=0.2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_linearized_outputs_follow_the_closed_form_where_sampled_ones_do_not(dtype):
    module = Density(
        lambda m: -((m.w - 2) / torch.tensor([0.5, 1.5])).square().sum() / 2, w=randn(2).to(dtype)
    )
    guide, count = tmb.fit_laplace(module, **QUIET), 4000
    draws = guide.linearized(lambda m: {"cubes": m.w**3, "product": m.w.prod()}, count + 1, seed=1)
    assert draws["cubes"].shape == (count + 1, 2) and draws["cubes"].dtype == dtype
    # Slopes at w = (2, 2): 12 for a cube, and (2, 2) for the product. Only half of the draws are independent.
    outputs = torch.column_stack([draws["cubes"], draws["product"]])[:count]
    sds = torch.tensor([12 * 0.5, 12 * 1.5, 2 * 2.5**0.5])
    assert (outputs.std(0) / sds).log().abs().max() < 4 / count**0.5
    assert ((outputs.mean(0) - torch.tensor([8, 8, 4])) / sds).abs().max() < 0.01
    assert guide.sample(count).expect(lambda m: m.w**3)[1] > 15
    assert torch.equal(guide.linearized(lambda m: m.w.prod(), count + 1, seed=1), draws["product"])


@pytest.mark.parametrize("family", ["kronecker", "low_rank"])
def test_linearized_outputs_are_the_sampled_ones_where_the_posterior_is_concentrated(family):
    x = randn(1000, 5)
    data = x, x[:, :2] * torch.tensor([3, 1]) + 0.5 * randn(1000, 2, seed=1)
    guide = tmb.fit_vi(Noisy(), *data, guide=family, steps=50, **QUIET)
    predict = lambda m: m.layer(x[:20])  # noqa: E731
    assert_like(guide.linearized(predict, 4000)[None], guide.sample(4000).apply(predict), 0.1, 0.08)
    with pytest.raises(ValueError, match="function must return float32"):
        guide.linearized(lambda m: predict(m).argmax(1))


def test_a_model_in_coordinates_of_its_own_is_not_linearized():
    model, data = example("bernoulli")
    guide = tmb.fit_vi(model, *data, steps=0, **QUIET)
    with pytest.raises(ValueError, match=r"sample\(draws\).apply"):
        guide.linearized(lambda m: m.mean)


def test_the_probes_are_of_the_gauss_newton_matrix_whatever_follows_the_outputs():
    net = nn.Sequential(
        nn.Conv1d(1, 2, 3), nn.Tanh(), nn.Flatten(), nn.Linear(4, 3), nn.LogSoftmax(1)
    ).double()
    x, y = randn(30, 1, 4), torch.arange(30) % 3
    pair = normal_prior, lambda m, x, y: m(x).gather(1, y[:, None])[:, 0]
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), batch_size=8)
    guide = tmb.fit_laplace(net, loader, log_prob=pair, curvature="kronecker", steps=0, **QUIET)
    with torch.enable_grad():
        curvature = gauss_newton.GaussNewton(guide.objective, guide.local, generator())
        passes = [torch.stack(list(curvature._probes(lambda: None))) for _ in range(12)]
    slopes = torch.func.jacrev(lambda own: torch.func.functional_call(net, own, x))(
        dict(net.named_parameters())
    )
    slopes = torch.cat([part.flatten(2) for part in slopes.values()], 2) * net(x).mul(0.5).exp()[..., None]
    exact = slopes.flatten(0, 1).T @ slopes.flatten(0, 1)
    assert (sum(p.T @ p for p in passes) / 12 - exact).norm() < 0.15 * exact.norm()


def test_a_large_network_gets_the_structured_form_and_a_large_density_is_refused():
    net, x = (
        nn.Sequential(tmb.nn.OrthogonalLinear(60, 20, gain=True), nn.Tanh(), nn.Linear(20, 3)),
        torch.randn(40, 60),
    )
    guide = tmb.fit_laplace(net, x, torch.arange(40) % 3, log_prob=(normal_prior, classes), steps=0, **QUIET)
    assert guide.axes is not None and orthonormality_error(guide.sample(5)["0.frame"].mT).max() < 1e-4
    module = Density(lambda m: -m.x.square().sum(), x=torch.zeros(6000))
    for curvature, words in (("auto", "too large"), ("kronecker", "per-row")):
        with pytest.raises(ValueError, match=words):
            tmb.fit_laplace(module, curvature=curvature, **QUIET)

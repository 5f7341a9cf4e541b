"""What can be proved about accelerators without one, and the tests that run wherever there is one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.nn import test_adapters as adapters
from tests.nn.test_layers import error, train
from tests.support import BRIEF, LIMIT, QUIET, Direction, generator, spiked, worst_z
from torchmanifold_bayes import _random
from torchmanifold_bayes.geometry.frames import orthonormality_error
from torchmanifold_bayes.inference.mcmc.driver import draws
from torchmanifold_bayes.parameters.target import Target
from torchmanifold_bayes.posterior.storage import read_tree, write_tree

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.mark.parametrize("name", ZOO)
def test_compiled_runs_make_no_tensor_on_the_default_device(name, compiled):
    """With meta as the default device, a tensor made without the data's device poisons or breaks the run."""
    if name in ("probit", "poisson network") and torch.__version__ < "2.5":
        pytest.skip("this torch's own Adam, which finds the start, counts its steps on the default device")
    module, data = example(name)
    with torch.device("meta"):
        posterior = tmb.sample(module, *data, **(BRIEF | {"warmup": 3, "draws": 2}))
    assert all(value.device.type == "cpu" and value.isfinite().all() for value in posterior.values())
    assert {value.dtype for value in posterior.values()} <= {torch.float64, torch.int64}


@pytest.mark.parametrize("name", [name for name in ZOO if name != "topics"])
def test_densities_run_on_the_meta_device(name):
    module, data = example(name)
    module = Target(module, data, None, generator()).module.to("meta")
    value = module.log_prob(*(item.to("meta") for item in data))
    value.backward()
    assert value.is_meta and all(p.grad is None or p.grad.is_meta for p in module.parameters())


KERNELS = [
    *(tmb.kernels.GeodesicHMC(flow) for flow in ("exact", "embedded")),
    tmb.kernels.NUTS(),
    tmb.kernels.SGHMC(steps=2),
    tmb.kernels.Metropolis(),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_kernels_make_nothing_on_the_default_device(kernel):
    module, X = Direction().float(), Direction.data().float()
    with torch.device("meta"):
        assert tmb.sample(module, X, kernel=kernel, **BRIEF)["frame"].isfinite().all()


def test_float32_agrees_with_float64_at_100_000_rows():
    X = spiked(100_000, 20, (20.0, 5.0, 2.0))
    wide, narrow = (tmb.sample(tmb.models.PPCA(20, 3), table, chains=16, **QUIET) for table in (X, X.float()))
    assert narrow["scales"].dtype == torch.float32 and not narrow.diagnose().problems
    for name in ("scales", "noise"):
        mean, sd = wide[name].mean((0, 1)), wide[name].std((0, 1))
        assert (
            worst_z(narrow[name], mean, sd / 40) < LIMIT
            and worst_z(((narrow[name] - mean) / sd).square(), 1.0, 0.04) < LIMIT
        )
    assert narrow.subspace("loadings").radius == pytest.approx(
        float(wide.subspace("loadings").radius), rel=0.05
    )


class TensorFloat32(TorchDispatchMode):
    """Rounds the factors of float32 products to ten bits, as a GPU may."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if (
            function.__name__.split(".")[0] in ("mm", "bmm", "addmm", "baddbmm")
            and args[-1].dtype == torch.float32
        ):
            args = (
                *args[:-2],
                *((x.view(torch.int32) + 2**12 & -(2**13)).view(torch.float32) for x in args[-2:]),
            )
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("via", ["qr", "geoopt", "givens", "polar"])
def test_layers_stay_orthonormal_when_products_are_rounded(via):
    x = torch.randn(8, 12)
    with TensorFloat32():
        assert (x @ x.T - x.double() @ x.double().T).abs().max() > 1e-4
        layer = tmb.nn.OrthogonalLinear(12, 6, via=via)
        train(layer, lambda: layer(x).sum(), 5)
        assert error(layer.weight) < 1e-5


def test_a_large_layer_avoids_products_when_torch_may_round_them():
    layer = tmb.nn.OrthogonalLinear(128, 32)
    torch.set_float32_matmul_precision("medium")
    try:
        with TensorFloat32():
            assert error(layer.weight) < 1e-5
    finally:
        torch.set_float32_matmul_precision("highest")


def test_inference_keeps_its_frames_when_products_are_rounded():
    module, X = Direction().float(), Direction.data().float()
    with TensorFloat32():
        tmb.fit_map(module, X, batch_size=50, steps=5, **QUIET)
        assert orthonormality_error(tmb.sample(module, X, **BRIEF)["frame"]).max() < 1e-5


def test_a_charts_prior_and_bounds_follow_the_module():
    layer = torch.nn.Linear(2, 3)
    tmb.constrain(layer, "weight", tmb.Givens(prior=torch.distributions.Normal(torch.zeros(3), 1.0, False)))
    tmb.constrain(layer, "bias", torch.distributions.constraints.interval(-torch.ones(3), torch.ones(3)))
    for place, dtype in (("cpu", torch.float64), ("cpu", torch.float16), ("meta", torch.float32)):
        maps = layer.to(place, dtype).parametrizations["weight"]
        for tensor in (layer.bias, maps[0].log_prior(maps.original)):
            assert (tensor.device.type, tensor.dtype) == (place, dtype)


def test_a_generator_for_another_device_is_used_or_seeds_one(monkeypatch):
    layer = tmb.nn.VariationalLinear(4, 2, generator=(source := generator())).to("meta")
    before = source.get_state()
    assert layer(torch.ones(4, device="meta")).is_meta and not torch.equal(source.get_state(), before)

    class Recorded(torch.Generator):
        def __new__(cls, device):
            asked.append(device)
            return super().__new__(cls)

        def __init__(self, device):
            pass

    asked = []
    sources = [Recorded("cpu").manual_seed(seed) for seed in (0, 0, 1)]
    monkeypatch.setattr(_random, "Generator", Recorded)
    first, second, third = (_random.as_generator(each, "cuda").initial_seed() for each in sources)
    assert first == second != third and asked[3:] == ["cuda"] * 3


def test_a_checkpoint_from_another_kind_of_device_goes_on(tmp_path):
    options = BRIEF | {"checkpoint": tmp_path}
    first = tmb.sample(Direction(), Direction.data(), **options)
    state = read_tree(tmp_path / "state.npz", "checkpoint")
    state["run"]["generator"] = torch.arange(16, dtype=torch.uint8)  # CUDA's state has 16 bytes.
    write_tree(tmp_path / "state.npz", "checkpoint", state)
    longer = tmb.sample(Direction(), Direction.data(), **options | {"draws": 30})
    assert longer.draws == 30 and torch.equal(longer["shift"][:, :10], first["shift"])


@pytest.mark.parametrize("route", [tmb.sample, tmb.fit_map, tmb.fit_vi, tmb.fit_laplace])
def test_mps_is_refused_at_once(route, monkeypatch):
    monkeypatch.setattr("torchmanifold_bayes.parameters.target.device_of", lambda _: torch.device("mps"))
    with pytest.raises(ValueError, match=r"MPS.*module\.cpu"):
        route(Direction(), Direction.data())


def test_draws_wait_on_a_device_and_arrive_whole(monkeypatch):
    monkeypatch.setenv("TMB_NATIVE", "0")
    options, copies, write = BRIEF | {"draws": 45}, [], draws.DrawStore._write
    expected = tmb.sample(Direction(), Direction.data(), **options)
    monkeypatch.setattr(draws, "is_remote", lambda _: True)
    monkeypatch.setattr(draws, "_MOST_WAITING", 20)
    monkeypatch.setattr(draws.DrawStore, "_write", lambda *args: (copies.append(args[1]), write(*args)))
    torch.testing.assert_close(dict(tmb.sample(Direction(), Direction.data(), **options)), dict(expected))
    assert copies == [0, 20, 40]


@needs_cuda
@pytest.mark.parametrize("name", ["ppca", "factor", "bernoulli", "probit", "robust"])
def test_graphs_give_the_plain_draws_on_cuda(name, monkeypatch):
    runs = []
    for setting in "10":
        monkeypatch.setenv("TMB_GRAPHS", setting)
        module, data = example(name)
        runs.append(tmb.sample(module.cuda(), *data, **BRIEF | {"warmup": 0, "draws": 3}))
    assert runs[0].info["graphs"] == "used"
    torch.testing.assert_close(dict(runs[0]), dict(runs[1]), atol=1e-4, rtol=1e-4)


@needs_cuda
def test_a_cpu_generator_and_checkpoint_serve_on_cuda(tmp_path):
    options = BRIEF | {"checkpoint": tmp_path}
    first = tmb.sample(Direction(), Direction.data(), **options | {"seed": generator()})
    longer = tmb.sample(Direction().cuda(), Direction.data(), **options | {"seed": generator(), "draws": 30})
    assert torch.equal(longer["shift"][:, :10], first["shift"])


@needs_cuda
def test_adapters_and_their_laplace_fit_run_on_cuda_in_tf32(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    net, data = tmb.nn.adapt(adapters.pretrained(), ["0"], 2, via="geoopt").cuda(), adapters.task()
    train(net, lambda: -adapters.log_likelihood(net, *(part.cuda() for part in data)).mean(), 20)
    pair = adapters.log_prior, adapters.log_likelihood
    guide = tmb.fit_laplace(net, *data, log_prob=pair, curvature="kronecker", steps=0, **QUIET)
    assert guide.location.is_cuda and guide.sample(5)["0.scales"].isfinite().all()


@needs_cuda
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ZOO)
def test_models_run_on_cuda(name, dtype):
    module, data = example(name)
    data = tree_map(lambda t: t.to(dtype) if t.is_floating_point() else t, data)
    posterior = tmb.sample(module.to("cuda", dtype), *data, **BRIEF)
    assert all(value.isfinite().all() for value in posterior.values())
    tmb.fit_map(module, *data, steps=5, **QUIET)
    assert module.log_prob(*data).is_cuda and tmb.fit_vi(module, *data, steps=5, **QUIET).location.is_cuda


@needs_cuda
@pytest.mark.parametrize("kernel", [tmb.kernels.GeodesicHMC(), *KERNELS[:3]], ids=repr)
def test_cuda_agrees_with_the_cpu(kernel):
    cpu, cuda = (
        tmb.sample(tmb.models.PPCA(6, 2).to(device), spiked(), kernel=kernel, chains=32, **QUIET)["scales"]
        for device in ("cpu", "cuda")
    )
    assert worst_z(cuda, cpu.mean((0, 1)), cpu.std((0, 1)) / 50) < LIMIT


@needs_cuda
@pytest.mark.parametrize("via", ["qr", "geoopt", "givens", "polar"])
def test_layers_run_on_cuda(via):
    layer, x = tmb.nn.OrthogonalLinear(6, 3, via=via), torch.randn(4, 6)
    expected = layer(x)
    torch.testing.assert_close(layer.cuda()(x.cuda()).cpu(), expected, atol=1e-4, rtol=0)

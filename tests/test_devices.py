"""What can be proved about accelerators without one, and the tests that run wherever there is one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

import torchmanifold_bayes as tmb
from tests.models.zoo import ZOO, example
from tests.support import BRIEF, LIMIT, QUIET, Direction, generator, spiked, worst_z
from torchmanifold_bayes.inference.distributed import Pool
from torchmanifold_bayes.inference.mcmc.base import Context
from torchmanifold_bayes.parameters.density import Density
from torchmanifold_bayes.parameters.target import Target

SYNCHRONISING = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "_linalg_check_errors",
    "equal",
    "is_nonzero",
    "item",
)
BY_HMC = [name for name in ZOO if name not in ("ordered kle", "subspace mixture", "conway", "topics")]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


class Watch(TorchDispatchMode):
    """Counts the operations that make a host wait for a device, and records the largest result."""

    syncs = largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.syncs += function.__name__.split(".")[0] in SYNCHRONISING
        self.largest = max(
            [
                self.largest,
                *(t.numel() for t in tree_leaves(result) if torch.is_tensor(t) and t.layout == torch.strided),
            ]
        )
        return result


def started(module, data, kernel):
    target = Target(module, data, None, generator())
    custom = target.module.batched_density(*target.data) if target.hook("batched_density") else None
    return kernel.start(Context(Density(target, 2, custom), generator(), Pool()))


@pytest.mark.parametrize("name", BY_HMC)
def test_a_transition_never_synchronises(name, monkeypatch):
    # The scan reads a value only on a CPU, so take the branch that an accelerator takes.
    monkeypatch.setattr("torchmanifold_bayes.geometry.scan.is_cheap_to_read", lambda tensor: False)
    monkeypatch.setenv("TMB_NATIVE", "0")
    sampler = started(*example(name), tmb.kernels.GeodesicHMC())
    with torch.no_grad():
        for _ in range(3):  # The first calls compare a recording with the plain density.
            sampler.step()
        with Watch() as watch:
            sampler.step()
    assert watch.syncs == 0


def test_the_watch_sees_a_sync(monkeypatch):
    monkeypatch.setenv("TMB_NATIVE", "0")
    with torch.no_grad(), Watch() as watch:
        started(Direction(), (Direction.data(),), tmb.kernels.NUTS()).step()
    assert watch.syncs > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ZOO)
def test_no_tensor_is_made_on_the_default_device(name, dtype, monkeypatch):
    """With meta as the default device, a tensor made without the data's device poisons or breaks the run."""
    if name in ("probit", "poisson network") and torch.__version__ < "2.5":
        pytest.skip("this torch's own Adam, which finds the start, counts its steps on the default device")
    monkeypatch.setenv("TMB_NATIVE", "0" if dtype == torch.float32 else "1")
    module, data = example(name)
    data = tree_map(lambda t: t.to(dtype) if t.is_floating_point() else t, data)
    module = module.to(dtype)
    with torch.device("meta"):
        posterior = tmb.sample(module, *data, **(BRIEF | {"warmup": 3, "draws": 2}))
    assert all(value.device.type == "cpu" and value.isfinite().all() for value in posterior.values())
    assert {value.dtype for value in posterior.values()} <= {dtype, torch.int64}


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

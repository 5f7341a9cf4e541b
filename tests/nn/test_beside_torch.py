"""Frames beside torch's own parametrisations, conversions and dtypes."""

import contextlib
import copy
import gc
import pickle
import weakref

import geoopt
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import torchmanifold_bayes as tmb
from tests.support import BRIEF, DOUBLE, LIMIT, QUIET, Density, spiked, worst_z
from torchmanifold_bayes import models as M

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")
UNKNOWN = [
    parametrizations.spectral_norm,
    parametrizations.weight_norm,
    nn.utils.spectral_norm,
    nn.utils.weight_norm,
]


@pytest.mark.parametrize("wrap", [parametrizations.orthogonal, *UNKNOWN])
def test_freeze_leaves_the_callers_network_working(wrap):
    shared, x = tmb.nn.OrthogonalLinear(4, 4), torch.randn(5, 4)
    net = nn.Sequential(shared, wrap(nn.Linear(4, 4)), shared)
    net(x)
    before = net.eval()(x)
    frozen = tmb.nn.freeze(net)
    for module in (net, frozen):
        torch.testing.assert_close(module(x), before)
    assert frozen[0] is frozen[2] and type(frozen[0]) is type(frozen[1]) is nn.Linear


@pytest.mark.parametrize("wrap", UNKNOWN)
def test_a_parametrisation_of_unknown_measure_is_named(wrap):
    net = nn.Sequential(wrap(nn.Linear(3, 2))).eval()
    log_prob = lambda m: -m(torch.ones(3)).square().sum() - sum(p.square().sum() for p in m.parameters())  # noqa: E731
    for route, options in ((tmb.sample, BRIEF), (tmb.fit_vi, {"steps": 2, **QUIET})):
        with pytest.warns(tmb.InferenceWarning, match="measure.*not known: 0.weight"):
            route(net, log_prob=log_prob, **options)
    tmb.fit_map(net, log_prob=log_prob, steps=5, **QUIET)
    assert net(torch.ones(3)).isfinite().all()


@pytest.mark.parametrize(("kind", "based"), [("householder", True), ("cayley", True), ("matrix_exp", False)])
def test_torchs_orthogonal_weight_is_a_uniform_frame(kind, based, tmp_path):
    layer = nn.Linear(3, 1, False, **DOUBLE)
    parametrizations.orthogonal(layer, orthogonal_map=kind, use_trivialization=based)
    options, state = {"log_prob": lambda m: 2 * m.weight[0, 0], **QUIET}, torch.get_rng_state()
    posterior = tmb.sample(layer, draws=200, **options)
    assert worst_z(posterior["weight"][..., 0], 0.5373) < LIMIT
    posterior.save(tmp_path / "fit.npz")
    loaded = tmb.Posterior.load(tmp_path / "fit.npz", layer)
    torch.testing.assert_close(loaded.apply(lambda m: m.weight), posterior["weight"])
    for optimizer in (None, torch.optim.Adam):
        fitted = copy.deepcopy(layer)
        assert tmb.fit_map(fitted, optimizer=optimizer, steps=300, **options).log_prob == pytest.approx(
            2, abs=1e-2
        )
        assert fitted.weight[0, 0] > 0.99
    assert torch.equal(state, torch.get_rng_state())


@contextlib.contextmanager
def future(flag):
    setter = getattr(torch.__future__, f"set_{flag}_module_params_on_conversion")
    setter(True)
    try:
        yield
    finally:
        setter(False)


def assigned(make):
    with torch.device("meta"):
        module = make()
    module.load_state_dict(make().state_dict(), assign=True)
    return module


def emptied(make):
    module = make().to("meta").to_empty(device="cpu")
    module.load_state_dict(make().state_dict())
    return module


def swapped(make):
    with future("swap"):
        module = pickle.loads(pickle.dumps(make())).double()
        module.load_state_dict(make().state_dict())
    return module


def overwritten(make):
    with future("overwrite"):
        return copy.deepcopy(make()).double()


def users_module():
    module = nn.Module()
    module.frame, module.list = tmb.stiefel(5, 2), nn.ParameterList([tmb.grassmann(4, 2)])
    module.layer = tmb.nn.OrthogonalLinear(4, 2, via="geoopt")
    return module


@pytest.mark.parametrize("convert", [assigned, emptied, swapped, overwritten])
def test_frames_stay_frames(convert):
    def manifolds(module):
        return {
            n: type(p.manifold)
            for n, p in module.named_parameters()
            if isinstance(p, geoopt.ManifoldParameter)
        }

    assert manifolds(convert(users_module)) == manifolds(users_module()) != {}
    model = convert(lambda: M.FactorAnalysis(6, 2))
    tmb.fit_map(model, spiked(), steps=30, **QUIET)
    assert tmb.geometry.frames.orthonormality_error(model.loadings) < 1e-5


@pytest.mark.parametrize("via", ["qr", "geoopt", "givens", "polar"])
def test_helpers_work_on_the_meta_device(via):
    def make():
        layers = tmb.nn.OrthogonalLinear(4, 4, via=via), nn.Linear(4, 3), nn.Linear(3, 2)
        net = nn.Sequential(layers[0], tmb.nn.orthogonalize(layers[1], via=via), layers[2])
        return tmb.nn.make_variational(net, ["2"], via=via)

    real, x = make(), torch.randn(5, 4)
    with torch.device("meta"):
        net = make()
    assert tmb.nn.freeze(net)(x.to("meta")).shape == net(x.to("meta")).shape == (5, 2)
    net.load_state_dict(real.state_dict(), assign=True)
    torch.testing.assert_close(tmb.nn.freeze(net)(x), tmb.nn.freeze(real)(x))


def test_a_module_with_a_frame_is_freed_at_once_and_may_drop_it():
    module = users_module()
    module.frame = nn.Parameter(torch.ones(5, 2))
    assert type(module.double().frame) is nn.Parameter
    gc.disable()
    try:
        alive = weakref.ref(module)
        del module
        assert alive() is None
    finally:
        gc.enable()


def test_complex_parameters_and_frames_are_refused():
    module = Density(lambda m: -m.z.abs().square().sum(), z=torch.ones(2, dtype=torch.cfloat))
    for route in (tmb.sample, tmb.fit_map, tmb.fit_vi):
        with pytest.raises(ValueError, match="z is complex"):
            route(module, **QUIET)
    for attempt in (
        lambda: tmb.stiefel(4, 2, dtype=torch.cfloat),
        lambda: tmb.nn.OrthogonalLinear(4, 2, dtype=torch.cfloat),
        lambda: tmb.nn.orthogonalize(nn.Linear(4, 2, dtype=torch.cfloat)),
        lambda: tmb.sample(M.PPCA(6, 2), spiked() * 1j),
    ):
        with pytest.raises(ValueError, match="complex"):
            attempt()


def test_a_complex_constant_keeps_its_imaginary_part():
    module = Density(lambda m: -(m.x * 1j - m.goal).abs().square(), x=torch.zeros(()))
    module.register_buffer("goal", torch.tensor(1 + 2j))
    assert worst_z(tmb.sample(module, draws=100, **QUIET)["x"], 2.0) < LIMIT
    tmb.fit_map(module, **QUIET)
    assert module.x.item() == pytest.approx(2, abs=1e-3) and module.goal == 1 + 2j

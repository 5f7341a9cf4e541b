import copy
import pickle
import warnings

import pytest
import torch
from torch import nn

import torchmanifold_bayes as tmb
from tests.nn.test_layers import error, every_via, train
from tests.support import DOUBLE, LIMIT, QUIET, frames, worst_z


@every_via
def test_a_layer_with_a_gain_grows_and_its_frame_stays_orthonormal(via):
    layer, x = tmb.nn.OrthogonalLinear(6, 3, bias=False, gain=True, via=via), torch.randn(50, 6)
    torch.testing.assert_close(layer.gain, torch.ones(3))
    wanted = torch.tensor([[5.0], [2.0], [0.5]]) * (layer.frame.detach() + 0.1 * frames(6, 3).T.float())
    train(layer, lambda: (layer(x) - x @ wanted.T).square().mean(), 300)
    torch.testing.assert_close(layer.weight, layer.gain[:, None] * layer.frame)
    assert error(layer.frame) < 1e-5 and (layer.weight - wanted).norm() < 0.1 * wanted.norm()


@pytest.mark.parametrize(
    ("make", "name", "shape"),
    [
        (lambda: nn.Linear(6, 3), "weight", (4, 6)),
        (lambda: nn.Linear(3, 6), "weight", (4, 3)),
        (lambda: nn.Conv2d(2, 4, 3), "weight", (1, 2, 5, 5)),
        (lambda: nn.GRU(3, 4), "weight_hh_l0", (5, 1, 3)),
    ],
)
def test_a_trained_layer_keeps_its_size_through_copies_and_freezing(make, name, shape):
    layer, x = make(), torch.randn(shape)
    lengths = getattr(layer, name).data.mul_(7).flatten(1).norm(dim=1)
    tmb.nn.orthogonalize(layer, name, gain=True)
    torch.testing.assert_close(getattr(layer, name).flatten(1).norm(dim=1), lengths)
    frozen, loaded = tmb.nn.freeze(layer), tmb.nn.orthogonalize(make(), name, gain=True)
    loaded.load_state_dict(layer.state_dict())
    assert set(frozen.state_dict()) == set(make().state_dict())
    for twin in (frozen, loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(x)[0], before := layer(x)[0])
        train(twin, lambda twin=twin: twin(x)[0].sum(), 2)
        assert torch.equal(layer(x)[0], before) and not torch.allclose(
            getattr(twin, name), getattr(layer, name)
        )


def test_a_weight_of_that_form_is_kept_exactly_and_can_be_assigned():
    weight = torch.tensor([[9.0], [1.0], [0.1]], **DOUBLE) * frames(6, 3).T
    layer = tmb.nn.OrthogonalLinear(6, 3, gain=True, **DOUBLE)
    layer.weight = weight
    torch.testing.assert_close(layer.weight, weight)
    layer.weight = 0 * weight
    assert layer.weight.isfinite().all() and (layer.gain > 0).all()


def test_torchs_transforms_work():
    layer, x = tmb.nn.OrthogonalLinear(6, 3, gain=True), torch.randn(4, 6)
    others = {name: value + 0.1 for name, value in layer.named_parameters()}
    twin = copy.deepcopy(layer)
    twin.load_state_dict(others)
    torch.testing.assert_close(torch.func.functional_call(layer, others, x), twin(x))
    torch.testing.assert_close(torch.compile(layer, backend="aot_eager")(x), layer(x))
    assert tmb.nn.OrthogonalLinear(6, 3, gain=True, device="meta")(x.to("meta")).is_meta


def test_inference_sees_a_uniform_frame_and_a_gain_with_its_jacobian():
    layer = tmb.nn.OrthogonalLinear(3, 2, bias=False, gain=True, **DOUBLE)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The measure")
        posterior = tmb.sample(layer, log_prob=lambda m: -m.weight.square().sum() / 2, starts=1, **QUIET)
    assert set(posterior) == {"frame", "gain"}
    assert worst_z(posterior["gain"], (2 / torch.pi) ** 0.5) < LIMIT
    assert worst_z(posterior.apply(lambda m: m.weight.square()), 1 / 3) < LIMIT


@pytest.mark.parametrize("name", ["0", "0.weight"])
def test_only_the_frame_becomes_variational(name):
    net = tmb.nn.make_variational(nn.Sequential(tmb.nn.OrthogonalLinear(6, 3, gain=True)), [name])
    assert not torch.equal(net[0].weight, net[0].weight) and error(net[0].frame) < 1e-5
    with tmb.nn.posterior_mean(net):
        torch.testing.assert_close(tmb.nn.freeze(net)[0].weight, net[0].weight)


def test_bad_requests_leave_the_layer_alone():
    layer = nn.Linear(4, 2)
    layer.gain = 2.0
    for options, words in (({"subspace": True}, "subspace"), ({}, "has already")):
        with pytest.raises(ValueError, match=words):
            tmb.nn.orthogonalize(layer, gain=True, **options)
    assert list(layer.state_dict()) == ["weight", "bias"]

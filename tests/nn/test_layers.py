import copy
import io
import pickle
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchmanifold_bayes as tmb
from tests.support import DOUBLE, LIMIT, QUIET, independent_z, spiked
from torchmanifold_bayes.geometry.frames import orthonormality_error

every_via = pytest.mark.parametrize("via", ["qr", "geoopt", "givens", "polar"])
LAYERS = {
    "tall": lambda via: tmb.nn.OrthogonalLinear(6, 9, via=via),
    "wide": lambda via: tmb.nn.OrthogonalLinear(6, 3, via=via),
    "square": lambda via: tmb.nn.OrthogonalLinear(6, 6, via=via),
    "projection": lambda via: tmb.nn.SubspaceProjection(6, 2, via=via),
    "low rank": lambda via: tmb.nn.LowRankLinear(6, 5, 2, via=via),
}


def error(weight):
    weight = weight.detach().flatten(1)
    return orthonormality_error(weight if weight.shape[0] >= weight.shape[1] else weight.T)


def train(module, loss, steps, optimizer=None):
    optimizer = tmb.keep_on_manifold(optimizer or torch.optim.Adam(module.parameters(), 0.03))
    for _ in range(steps):
        optimizer.zero_grad()
        value = loss()
        value.backward()
        optimizer.step()
    return value.item()


@every_via
@pytest.mark.parametrize("kind", LAYERS)
def test_copies_give_the_same_outputs_and_train_on(kind, via):
    layer, x, file = LAYERS[kind](via), torch.randn(4, 6), io.BytesIO()
    train(layer, lambda: layer(x).sum(), 2)
    torch.save(layer.state_dict(), file)
    loaded = LAYERS[kind](via)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(tmb.nn.freeze(layer)(x), layer(x))
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(x), layer(x))
        train(twin, lambda twin=twin: twin(x).sum(), 2)
        weight = twin.left if kind == "low rank" else twin.weight
        assert error(weight) < 1e-5 and weight.is_contiguous() and not torch.equal(twin(x), layer(x))


def test_a_pickle_opens_in_a_new_process(tmp_path):
    net, x = (
        nn.Sequential(*(tmb.nn.OrthogonalLinear(4, 4, via=via) for via in ("qr", "geoopt", "givens"))),
        torch.randn(2, 4),
    )
    torch.save((net, x, net(x).detach()), tmp_path / "net.pt")
    program = (
        "import sys, torch; net, x, y = torch.load(sys.argv[1], weights_only=False);"
        "sys.exit(not torch.allclose(net(x), y))"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "net.pt"]).returncode == 0


@every_via
def test_dtypes_devices_autocast_and_vmap(via):
    layer, x = tmb.nn.OrthogonalLinear(6, 3, via=via), torch.randn(4, 6)
    with torch.autocast("cpu", torch.bfloat16):
        assert layer(x).dtype == torch.bfloat16
        weight = layer.weight
    assert error(weight) < (0.03 if via == "givens" else 1e-5)
    torch.testing.assert_close(torch.vmap(layer)(x), layer(x))
    for dtype in (torch.float64, torch.bfloat16):
        output = copy.deepcopy(layer).to(dtype)(x.to(dtype))
        output.sum().backward()
        torch.testing.assert_close(output.float(), layer(x), atol=0.1, rtol=0)
    assert layer.to("meta")(x.to("meta")).is_meta


@pytest.mark.parametrize(
    "make", [lambda p: torch.optim.AdamW(p, 0.01, weight_decay=0.5), lambda p: torch.optim.SGD(p, 0.05)]
)
def test_the_default_keeps_learning_for_thousands_of_steps(make):
    layer, x = tmb.nn.OrthogonalLinear(6, 3, bias=False), torch.randn(50, 6)
    optimizer = make(layer.parameters())
    for _ in range(2):
        y = x @ tmb.geometry.uniform_frames(6, 3)
        assert train(layer, lambda y=y: (layer(x) - y).square().mean(), 1500, optimizer) < 0.01
    assert error(layer.weight) < 1e-5


def test_a_plain_optimizer_on_a_geoopt_weight_is_reported():
    layer = tmb.nn.OrthogonalLinear(6, 3, via="geoopt")
    layer(torch.randn(4, 6)).sum().backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    with pytest.raises(ValueError, match="keep_on_manifold"):
        layer(torch.randn(4, 6))


@every_via
def test_existing_layers_start_at_the_nearest_weight(via):
    for layer, name, x in (
        (nn.Conv2d(2, 4, 3), "weight", torch.randn(1, 2, 5, 5)),
        (nn.GRU(3, 4), "weight_hh_l0", torch.randn(5, 1, 3)),
    ):
        u, _, vh = torch.linalg.svd(getattr(layer, name).detach().flatten(1), full_matrices=False)
        tmb.nn.orthogonalize(layer, name, via=via)
        torch.testing.assert_close(getattr(layer, name).flatten(1), u @ vh, atol=1e-5, rtol=0)
        train(layer, lambda layer=layer, x=x: layer(x)[0].sum(), 3)
        assert error(getattr(layer, name)) < 1e-5 and not torch.allclose(
            getattr(layer, name).flatten(1), u @ vh, atol=1e-3
        )
        for twin in (copy.deepcopy(layer), tmb.nn.freeze(layer)):
            torch.testing.assert_close(twin(x)[0], layer(x)[0])


@every_via
def test_a_tall_weight_makes_no_large_tensor(via):
    class Watch(TorchDispatchMode):
        largest = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.largest = max(
                [self.largest, *(t.numel() for t in tree_leaves(result) if torch.is_tensor(t))]
            )
            return result

    with Watch() as watch:
        tmb.nn.OrthogonalLinear(50, 30_000, via=via)(torch.randn(2, 50)).sum().backward()
    assert watch.largest <= 20 * 30_000 * 50


def test_shrinkage_learns_the_rank():
    layer, x = tmb.nn.LowRankLinear(8, 8, 5), torch.randn(200, 8)
    y = x @ torch.randn(8, 2) @ torch.randn(2, 8) / 3 + 0.3 * torch.randn(200, 8)
    train(layer, lambda: (layer(x) - y).square().sum() / 0.18 - layer.log_prior(), 600)
    assert layer.effective_rank() == 2


@every_via
def test_variational_layers_draw_fresh_orthonormal_weights(via):
    net = nn.Sequential(
        nn.Linear(6, 4), tmb.nn.SubspaceProjection(4, 2, via=via), tmb.nn.LowRankLinear(4, 3, 2, via=via)
    )
    tmb.nn.make_variational(net, ["0", "1", "2"], via=via)
    x = torch.randn(5, 6)
    train(net, lambda: net(x).square().sum() + tmb.nn.kl_divergence(net), 3)
    assert not torch.equal(net(x), net(x)) and error(net[0].weight) < 1e-5 and error(net[1].weight) < 1e-5
    with tmb.nn.posterior_mean(net):
        torch.testing.assert_close(net(x), tmb.nn.freeze(net)(x))
    assert not torch.equal(net(x), net(x)) and type(tmb.nn.freeze(net)[2]) is nn.Linear


def test_the_kl_term_is_that_of_the_draws():
    """On the circle the draw turns by 2 arctan(b/2) for a normal b, whose entropy a histogram gives."""
    layer = tmb.nn.VariationalLinear(1, 2, scale=1.0, **DOUBLE)
    with torch.no_grad():
        angles = torch.stack([torch.atan2(*layer.weight[:, 0]) for _ in range(4000)])
        estimates = torch.stack([tmb.nn.kl_divergence(layer) for _ in range(1000)])
    bins = ((angles / torch.pi + 1) * 15).long().clamp_max(29)
    ratios = (torch.bincount(bins)[bins] * 30 / 4000).log()
    assert independent_z(ratios, estimates.mean(), 0.01) < LIMIT


def test_gradients_reach_an_encoder_through_ppca():
    X, head = spiked(8).requires_grad_(), tmb.models.PPCA(6, 2).double()
    tmb.fit_map(head, spiked(), **QUIET)
    assert torch.autograd.gradcheck(head.log_prob, X) and torch.autograd.gradcheck(head, X)


@pytest.mark.parametrize("shape", [(64, 90), (90, 64), (64, 64)])
@pytest.mark.parametrize("skew", [0.1, 3.0, 1e4])
def test_a_large_layers_quick_route_is_gram_schmidt_at_any_conditioning(shape, skew):
    layer = tmb.nn.OrthogonalLinear(*shape, **DOUBLE)
    free = layer.parametrizations.weight.original
    free.data = free.data @ (torch.eye(64) + torch.full((64, 64), skew / 64).triu()).double()
    free.data[:, 1] += skew * free.data[:, 0]
    plain = tmb.geometry.orthonormalize(free)
    results = []
    for weight in (layer.weight, plain.mT if shape[0] > shape[1] else plain):
        total = weight.cumsum(0).sin().sum()
        slope = torch.autograd.grad(total, free, create_graph=True)[0]
        first = torch.autograd.grad(total, free, retain_graph=True)[0]
        results.append((weight, first, torch.autograd.grad(slope.square().sum(), free)[0]))
    torch.testing.assert_close(*results)
    assert error(layer.float().weight) < 2e-5


@pytest.mark.parametrize("gain", [False, True])
@pytest.mark.parametrize("lead", [(), (7,), (2, 3)])
def test_a_wide_layer_gives_the_output_and_derivatives_of_its_weight_without_forming_it(gain, lead):
    layer, x = tmb.nn.OrthogonalLinear(128, 32, gain=gain, **DOUBLE), torch.randn(*lead, 128, **DOUBLE)
    for parameter in layer.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    leaves, results = [x.requires_grad_(), *layer.parameters()], []
    assert layer._without_weight(x) is not None
    for output in (layer(x), x @ layer.weight.T + layer.bias):
        total = output.relu_().cumsum(-1).sin().sum()
        first = torch.autograd.grad(total, leaves, retain_graph=True)
        slopes = torch.autograd.grad(total, leaves, create_graph=True)
        results.append((output, first, torch.autograd.grad(sum(s.square().sum() for s in slopes), leaves)))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("shape", [(128, 32), (64, 64)])
def test_a_large_layer_serves_transforms_and_forward_derivatives(shape):
    layer, (x, direction) = tmb.nn.OrthogonalLinear(*shape), torch.randn(2, 5, shape[0])
    torch.testing.assert_close(torch.vmap(layer)(x), layer(x))
    torch.testing.assert_close(torch.func.jacrev(layer)(x[0]), layer.weight)
    name, free = "parametrizations.weight.original", layer.parametrizations.weight.original.detach()
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(x, direction))).tangent
        stretched = torch.func.functional_call(layer, {name: forward_ad.make_dual(free, free.clone())}, x)
        assert forward_ad.unpack_dual(stretched).tangent.abs().max() < 1e-4
    torch.testing.assert_close(tangent, direction @ layer.weight.T)
    with torch.autocast("cpu", torch.bfloat16):
        assert layer(x).dtype == torch.bfloat16
    torch.testing.assert_close(torch.compile(layer, backend="eager", fullgraph=True)(x), layer(x))

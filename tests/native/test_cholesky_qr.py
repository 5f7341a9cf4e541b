"""The compiled Gram-Schmidt in float32, against Householder's in float64."""

import copy
import itertools

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchmanifold_bayes as tmb
from torchmanifold_bayes.geometry import cholesky_qr as route
from torchmanifold_bayes.geometry.frames import orthonormality_error
from torchmanifold_bayes.native.layers import cholesky_qr as twin
from torchmanifold_bayes.native.layers.products import FULL, LOWER, UPPER, own_panel

pytestmark = pytest.mark.usefixtures("compiled")
SHAPES = [(131, 37), (67, 67), (37, 131), (300, 300), (600, 64)]
CUTS = {FULL: lambda a: a, LOWER: np.tril, UPPER: np.triu}


def close(ours, exact, tolerance=2e-4):
    return all((a - b).norm() <= tolerance * b.norm() for a, b in zip(ours, exact, strict=True))


def trained(shape, **options):
    layer = tmb.nn.OrthogonalLinear(*shape, **options)
    for parameter in layer.parameters():
        parameter.data += 0.3 / max(shape) ** 0.5 * torch.randn_like(parameter)
    return layer


def exactly(layer, x):
    """The output by Householder's QR in float64, and the leaves."""
    layer, x = copy.deepcopy(layer).double(), x.detach().double().requires_grad_()
    frame = tmb.geometry.orthonormalize(layer.parametrizations.weight.original)
    return x @ (frame if layer.in_features > layer.out_features else frame.T) + layer.bias, [
        x,
        *layer.parameters(),
    ]


def derivatives(output, leaves):
    total = output.flatten().mul(torch.arange(output.numel()) % 7).tanh().sum()
    first = torch.autograd.grad(total, leaves, retain_graph=True)
    slopes = torch.autograd.grad(total, leaves, create_graph=True)
    return output, *first, *torch.autograd.grad(sum(s.square().sum() for s in slopes), leaves)


@pytest.mark.parametrize("size", [1, 5, 32, 45, 290])
def test_products_of_triangles_in_any_layout(size):
    left, right = np.random.default_rng(0).standard_normal((2, size, size), np.float32)
    for shapes, order in itertools.product(itertools.product(CUTS, repeat=3), "CF"):
        a, b = (
            np.asarray(CUTS[shape](m), order=order)
            for shape, m in zip(shapes[1:], (left, right), strict=True)
        )
        room = np.full((size + 8, size + 40), np.nan, np.float32)
        twin._multiply()(room[:size, :size], a, b, shapes, own_panel())
        np.testing.assert_allclose(CUTS[shapes[0]](room[:size, :size] - a.astype(float) @ b), 0, atol=2e-4)
        assert np.isnan(room[size:]).all() and np.isnan(room[:, size:]).all()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("lead", [(), (0,), (7,), (2, 3), (610,)])
def test_outputs_and_two_derivatives(shape, lead):
    layer, x = trained(shape), torch.randn(*lead, shape[0], requires_grad=True)
    assert route._twin(layer.parametrizations.weight.original) is twin
    assert close(derivatives(layer(x), [x, *layer.parameters()]), derivatives(*exactly(layer, x)))


@pytest.mark.parametrize("native", ["0", "1"])
@pytest.mark.parametrize("shape", [(96, 96), (200, 64)])
@pytest.mark.parametrize(
    ("least", "is_quick"), [(0.2, True), (0.02, True), (0.004, True), (1e-4, False), (0.0, False)]
)
def test_a_second_pass_and_then_householder_keep_the_frame_orthonormal(
    shape, least, is_quick, native, monkeypatch
):
    monkeypatch.setenv("TMB_NATIVE", native)
    # The relative error has a long tail, where a derivative is small by chance. So most of five draws must hold.
    misses = 0
    for _ in range(5):
        layer, x, k = trained(shape), torch.randn(9, shape[0], requires_grad=True), shape[1]
        free = layer.parametrizations.weight.original
        free.data = (
            tmb.geometry.uniform_frames(*shape)
            * torch.tensor([least] + [1.0] * (k - 1))
            @ tmb.geometry.uniform_frames(k, k)
        )
        assert (route._sound_inverse(free, route._twin(free)) is not None) == is_quick
        assert orthonormality_error(layer.weight.T) < 4e-5
        if is_quick:
            ours, exact = derivatives(layer(x), [x, *layer.parameters()]), derivatives(*exactly(layer, x))
            # Second derivatives lose digits with the square of the condition.
            misses += not (
                close(ours[:4], exact[:4], 5e-4) and close(ours[4:], exact[4:], 2e-4 + 1e-7 / least**2)
            )
    assert misses <= 2


@pytest.mark.parametrize("shape", SHAPES[:3])
def test_gradients_that_are_broadcast_batched_recomputed_or_watched(shape):
    layer, x = trained(shape), torch.randn(shape[0], 5).T.requires_grad_()
    leaves, (output, exact) = [x, *layer.parameters()], exactly(layer, x)
    truth = torch.autograd.grad(output.sum(), exact)
    assert close(torch.autograd.grad(layer(x).sum(), leaves), truth)
    assert close(torch.autograd.grad(checkpoint(layer, x, use_reentrant=False).sum(), leaves), truth)
    batched = torch.autograd.grad(layer(x), leaves, torch.ones(2, *output.shape), is_grads_batched=True)
    assert close([grad[1] for grad in batched], truth)
    total = layer(x).sum()
    with FlopCounterMode(display=False) as counter:
        assert close(torch.autograd.grad(total, leaves), truth)
    assert counter.get_total_flops() > 0
    assert close(torch.autograd.grad(layer.requires_grad_(False)(x).sum(), x), truth[:1])


def test_a_square_layers_gain_and_orientation_are_kept_and_its_input_can_be_resized():
    x, layer = torch.randn(5, 64), trained((64, 64), gain=True)
    torch.testing.assert_close(layer(x), x @ layer.weight.T + layer.bias)
    assert x.resize_(500, 64).shape == (500, 64)
    layer = tmb.nn.OrthogonalLinear(64, 64, bias=False)
    layer.parametrizations.weight[0].orient()
    for _ in range(2):
        layer.parametrizations.weight.original.data[:, 0] *= -1
        assert torch.linalg.det(layer(torch.eye(64))) > 0.99


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("create_graph", [False, True])
def test_a_frozen_layers_input_may_be_changed_in_place(shape, create_graph):
    layer, x = trained(shape).requires_grad_(False), torch.randn(5, shape[0], requires_grad=True)
    hidden = x.clone()
    total = layer(hidden).sum()
    hidden.zero_()
    assert close(torch.autograd.grad(total, x, create_graph=create_graph), [layer.weight.sum(0).expand_as(x)])


def test_a_module_converted_before_its_backward_pass_is_refused():
    layer = trained((131, 37))
    total = layer(torch.randn(5, 131)).sum()
    layer.half()
    with pytest.raises(TypeError, match="after its backward pass"):
        total.backward()

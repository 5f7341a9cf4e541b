"""Weights in a loop over time, gates, fused optimisers and nested batches."""

import collections
import copy
import dataclasses

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchmanifold_bayes as tmb
from tests.nn.test_layers import error, every_via
from tests.support import BRIEF, QUIET, generator
from torchmanifold_bayes import _torch_private as private
from torchmanifold_bayes.parameters.constrain import stored_tensor

close = torch.testing.assert_close


def unrolled(layer, state, steps=9):
    for _ in range(steps):
        state = layer(state).tanh()
    return state.square().sum()


@pytest.mark.parametrize("via", ["qr", "polar", "givens"])
def test_a_loop_computes_its_weight_once_with_the_same_gradients(via, monkeypatch):
    layer, x, calls = tmb.nn.OrthogonalLinear(5, 5, via=via).double(), torch.randn(3, 5).double(), []
    raw, kind = stored_tensor(layer, "weight"), type(layer.parametrizations.weight[0])

    def derivatives():
        (slope,) = torch.autograd.grad(unrolled(layer, x), raw, create_graph=via == "qr")
        return slope, torch.autograd.grad(slope.square().sum(), raw) if via == "qr" else ()

    with monkeypatch.context() as patch:
        patch.setattr("torchmanifold_bayes.parameters.reuse._is_eager", lambda raw: False)
        expected = derivatives()
    close(derivatives(), expected)
    frame = kind.frame
    monkeypatch.setattr(kind, "frame", lambda *args: calls.append(0) or frame(*args))
    first, second = unrolled(layer, x), unrolled(layer, x)
    first.backward(), second.backward()
    assert len(calls) == 1
    checkpoint(unrolled, layer, x, use_reentrant=False).backward()
    close(raw.grad, 3 * expected[0])


def test_a_large_layer_in_a_loop_has_the_gradient_of_a_cached_one():
    layer, x = tmb.nn.OrthogonalLinear(64, 64), torch.randn(4, 64)
    raw = stored_tensor(layer, "weight")
    with parametrize.cached():
        expected = torch.autograd.grad(unrolled(layer, x), raw)
    close(torch.autograd.grad(unrolled(layer, x), raw), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("width", [5, 96])
def test_no_change_of_a_weight_goes_unnoticed(width):
    layer, x = tmb.nn.OrthogonalLinear(width, width // 2), torch.randn(3, width)
    optimizer = torch.optim.AdamW(layer.parameters(), 0.1, fused=True)
    layer(x).sum().backward()
    changes = [
        optimizer.step,
        lambda: stored_tensor(layer, "weight").data[1, 1].add_(0.5),
        lambda: layer.weight.data.zero_(),
        lambda: layer.load_state_dict(tmb.nn.OrthogonalLinear(width, width // 2).state_dict()),
    ]
    for mode in (torch.no_grad, torch.enable_grad, torch.inference_mode):
        for change in changes:
            with mode():
                layer(x)
            change()
            expected = copy.deepcopy(layer)(x)
            with mode():
                close(layer(x), expected)


def test_the_outermost_call_ends_with_the_forward_pass():
    import weakref

    seen = []

    class Inner(nn.Module):
        def forward(self, x):
            seen.append(weakref.ref(private.outermost_call()))
            assert seen[0]() is seen[-1]()

    nn.Sequential(Inner(), Inner())(0)
    assert private.outermost_call() is None and len(seen) == 2 and seen[0]() is None


@every_via
@pytest.mark.parametrize(("kind", "blocks", "gain"), [(nn.LSTM, 4, False), (nn.GRU, 3, True)])
def test_each_gate_is_orthonormal(via, kind, blocks, gain):
    net, x = kind(5, 3), torch.randn(6, 2, 5)
    for name in ("weight_hh_l0", "weight_ih_l0"):
        tmb.nn.orthogonalize(net, name, via=via, blocks=blocks, gain=gain)
    optimizer = tmb.keep_on_manifold(torch.optim.Adam(net.parameters(), 0.05))
    for _ in range(5):
        optimizer.zero_grad()
        net(x)[0].sum().backward()
        optimizer.step()
    for name in ("hh_l0", "ih_l0"):
        assert max(map(error, getattr(net, f"{'frame' if gain else 'weight'}_{name}").chunk(blocks))) < 1e-5
    close(tmb.nn.freeze(net)(x)[0], net(x)[0])
    with pytest.raises(ValueError, match="blocks=5"):
        tmb.nn.orthogonalize(kind(5, 3), "weight_hh_l0", blocks=5)


def test_gates_are_sampled_and_made_variational_one_by_one():
    cell = tmb.nn.orthogonalize(nn.GRUCell(2, 3, bias=False), "weight_ih", blocks=3)
    cell.weight_hh.requires_grad_(False)
    draws = tmb.sample(cell, log_prob=lambda cell: cell.weight_ih.sum(), **BRIEF)["weight_ih"]
    assert max(map(error, draws[-1, -1].chunk(3))) < 1e-5
    single = tmb.nn.make_variational(tmb.nn.OrthogonalLinear(2, 3), generator=generator())
    tmb.nn.make_variational(cell, generator=generator())
    assert max(map(error, cell.weight_ih.chunk(3))) < 1e-5
    close(tmb.nn.kl_divergence(cell), 3 * tmb.nn.kl_divergence(single), atol=0.2, rtol=0)


@pytest.mark.parametrize("options", [{"fused": True}, {"foreach": True}])
def test_a_fused_optimizer_is_noticed_or_kept_on_the_manifold(options):
    for is_kept in (True, False):
        layer, x = tmb.nn.OrthogonalLinear(6, 3, via="geoopt"), torch.randn(4, 6)
        optimizer = torch.optim.AdamW(layer.parameters(), 0.1, **options)
        layer(x).sum().backward()
        with torch.no_grad():
            layer(x)
        (tmb.keep_on_manifold(optimizer) if is_kept else optimizer).step()
        optimizer.zero_grad()
        assert not is_kept or error(layer.weight) < 1e-5
    with pytest.raises(ValueError, match="keep_on_manifold"), torch.no_grad():
        layer(x)


def test_rotations_read_their_sizes_as_frames_do():
    assert tmb.special_orthogonal(19, 3, 3).shape == (19, 3, 3) and tmb.special_orthogonal(3, 3).shape == (
        3,
        3,
    )
    with pytest.raises(ValueError, match=r"special_orthogonal\(19, 3, 3\)"):
        tmb.special_orthogonal(19, 3)


class Encoding(collections.UserDict):
    """As tokenizers return."""


@dataclasses.dataclass(frozen=True)
class Batch:
    inputs: Encoding
    y: torch.Tensor


@pytest.mark.parametrize("form", ["loader", "collated", "whole"])
def test_nested_batches_give_the_exact_posterior_of_a_regression(form):
    x = torch.randn(64, 3, generator=generator()).double()
    y = x.sum(1) + torch.randn(64, generator=generator(1))
    rows = [{"inputs": {"x": a, "name": "row"}, "y": b} for a, b in zip(x, y, strict=True)]

    def collate(rows):
        batch = torch.utils.data.default_collate(rows)
        return Batch(Encoding(batch["inputs"]), batch["y"])

    def likelihood(net, batch):
        batch = batch if isinstance(batch, dict) else vars(batch)
        return -(net(batch["inputs"]["x"])[:, 0] - batch["y"]).square() / 2

    net = nn.Linear(3, 1, bias=False)
    data = (
        collate(rows)
        if form == "whole"
        else DataLoader(rows, 16, True, collate_fn=collate if form == "collated" else None)
    )
    options = {"log_prob": (lambda net: -net.weight.square().sum() / 2, likelihood), **QUIET}
    covariance, size = (x.T @ x + torch.eye(3)).inverse(), {"batch_size": 16} if form == "whole" else {}
    mean, sds = covariance @ x.T @ y, covariance.diag().sqrt()
    tmb.fit_map(net, data, **options)
    assert ((net.weight - mean) / sds).abs().max() < 0.5
    for posterior in (
        tmb.fit_laplace(net, data, **options, **size).sample(2000),
        tmb.fit_laplace(net, data, curvature="kronecker", **options, **size).sample(2000),
        tmb.fit_vi(net, data, steps=400, **options, **size).sample(2000),
        tmb.sample(
            net, data, kernel=tmb.kernels.SGHMC(steps=20, **size), chains=8, warmup=10, draws=40, **options
        ),
    ):
        assert ((posterior.mean("weight") - mean) / sds).abs().max() < 1
        assert (posterior["weight"].std((0, 1)) / sds).log().abs().max() < 0.4
    posterior.module.log_likelihood = lambda batch: batch["y"] if isinstance(batch, dict) else batch.y
    assert posterior.log_likelihood(data).shape == (8, 40, 64)

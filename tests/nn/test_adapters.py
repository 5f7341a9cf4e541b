import copy
import pickle

import pytest
import torch
from torch import nn

import torchmanifold_bayes as tmb
from tests.nn.test_layers import error, every_via, train
from tests.support import BRIEF, QUIET, generator


def pretrained():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(40, 30), nn.Tanh(), nn.Linear(30, 3))


def log_prior(net):
    return -net[0].scales.square().sum() / 50


def log_likelihood(net, x, y):
    return -(net(x) - y).square().sum(1) / 0.02


def task():
    x, truth = torch.randn(200, 40, generator=generator()), pretrained()
    truth[0].weight.data += 2 * torch.outer(*(torch.ones(n) / n**0.5 for n in (30, 40)))
    return x, truth(x).detach()


@every_via
def test_it_starts_unchanged_learns_and_merges(via):
    net, (x, y) = tmb.nn.adapt(pretrained(), ["0"], 2, via=via, generator=generator()), task()
    assert torch.equal(net(x), pretrained()(x))
    before = (net(x) - y).square().mean()
    assert train(net, lambda: (net(x) - y).square().mean(), 150) < 0.02 * before
    assert torch.equal(net[0].base.weight, pretrained()[0].weight) and torch.equal(
        net[2].bias, pretrained()[2].bias
    )
    assert error(net[0].left) < 1e-5 and error(net[0].right) < 1e-5
    merged = tmb.nn.freeze(net)
    assert list(merged.state_dict()) == list(pretrained().state_dict())
    for twin in (merged, copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        torch.testing.assert_close(twin(x), net(x))


def test_its_state_holds_a_trained_head_and_no_frozen_weight():
    def adapted():
        net = pretrained()
        net[0].requires_grad_(False)
        return tmb.nn.adapt(net, "0", 2)

    net, other, (x, y) = adapted(), adapted(), task()
    train(net, lambda: (net(x) - y).square().mean(), 5)
    state = tmb.nn.adapter_state(net)
    assert sum(map(torch.numel, state.values())) == 2 * (40 + 30 + 1) + 3 * 31
    assert other.load_state_dict(state, strict=False).missing_keys == ["0.weight", "0.bias"]
    assert torch.equal(other(x), net(x))
    assert len(tmb.nn.adapter_state(net.requires_grad_(False))) == 3


def test_endings_reach_layers_whose_weights_are_read_and_not_called():
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    net, x = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False), torch.randn(3, 5, 8)
    before = net(x)
    tmb.nn.adapt(net, ["out_proj", "linear1"], 2)
    torch.testing.assert_close(net(x), before)
    train(net, lambda: net(x)[..., 0].sum(), 2)
    adapters = [part for part in net.modules() if isinstance(part, tmb.nn.AdaptedLinear)]
    assert len(adapters) == 4 and all(part.scales.abs().min() > 0 for part in adapters)
    with torch.no_grad():
        torch.testing.assert_close(tmb.nn.freeze(net).eval()(x), net.eval()(x))


def test_a_shared_layer_gets_one_adapter_and_half_precision_keeps_its_type():
    shared = nn.Linear(4, 4).bfloat16()
    net = tmb.nn.adapt(nn.Sequential(shared, nn.Tanh(), shared), ["2"], 1)
    assert net[0] is net[2] and net[0].scales.dtype == torch.float32
    assert net(torch.ones(4).bfloat16()).dtype == tmb.nn.freeze(net)[0].weight.dtype == torch.bfloat16


def test_every_route_runs_and_its_posterior_is_saved_without_the_base(tmp_path):
    net, data = tmb.nn.adapt(pretrained(), ["0"], 1, generator=generator()), task()
    pair, x = {"log_prob": (log_prior, log_likelihood)}, data[0][:5]
    net[0].scales = torch.ones(1)
    tmb.fit_map(net, *data, **pair, **QUIET)
    assert net[0].scales.abs().item() == pytest.approx(2, rel=0.05)
    posteriors = [
        *(
            tmb.sample(net, *data, kernel=kernel, **pair, **BRIEF)
            for kernel in (None, tmb.kernels.SGHMC(steps=2))
        ),
        tmb.fit_vi(net, *data, steps=5, **pair, **QUIET).sample(10),
        *(
            tmb.fit_laplace(net, *data, curvature=c, **pair, **QUIET).sample(10)
            for c in ("exact", "kronecker")
        ),
    ]
    for posterior in posteriors:
        assert set(posterior) == {"0.left", "0.right", "0.scales"}
        assert (posterior.expect(lambda m: m(x)) - data[1][:5]).abs().max() < 0.2
    posterior.save(tmp_path / "first")
    tmb.Posterior.load(tmp_path / "first").save(tmp_path / "second")
    assert not any(key.endswith("weight") for key in tmb.Posterior.load(tmp_path / "second")._saved_module)
    loaded = tmb.Posterior.load(tmp_path / "second", tmb.nn.adapt(pretrained(), ["0"], 1))
    torch.testing.assert_close(loaded.apply(lambda m: m(x)), posterior.apply(lambda m: m(x)))


@pytest.mark.parametrize(
    ("names", "rank", "words"),
    [(["0", "1"], 2, "'1' is neither"), ([], 2, "names"), (["0", "2"], 4, "rank=4")],
)
def test_a_bad_request_changes_nothing(names, rank, words):
    net = pretrained()
    with pytest.raises(ValueError, match=words):
        tmb.nn.adapt(net, names, rank)
    assert type(net[0]) is nn.Linear and all(p.requires_grad for p in net.parameters())

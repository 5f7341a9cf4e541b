"""Adapters on what real networks hold, and their files."""

import copy
import json
import pickle
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import torchmanifold_bayes as tmb
from tests.support import generator

close = torch.testing.assert_close


class Scaled(nn.Linear):
    def forward(self, x):
        return 3 * super().forward(x).tanh()


class Attending(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.attention, self.width = nn.MultiheadAttention(6, 2, **options), options.get("kdim", 6)

    def forward(self, x):
        return self.attention(x, x[..., : self.width], x, need_weights=False)[0]


def tied():
    net = nn.Sequential(nn.Embedding(12, 6), nn.Tanh(), nn.Linear(6, 12, bias=False))
    net[2].weight = net[0].weight
    return net


def hooked():
    net = nn.Sequential(nn.Linear(6, 6))
    net[0].register_forward_hook(squashed)
    return net


def squashed(layer, inputs, output):
    return output.tanh()


def one(kind, *sizes, **options):
    return lambda: nn.Sequential(kind(*sizes, **options))


ROWS, TOKENS = torch.randn(4, 5, 6, generator=generator()), torch.arange(12)
IMAGES = torch.randn(2, 4, 7, 7, generator=generator())
# The network, its input, the layer, and whether peft can express it.
CASES = {
    "subclass": (one(Scaled, 6, 6), ROWS, "0", False),
    "hooked": (hooked, ROWS, "0", False),
    "tied head": (tied, TOKENS, "2", True),
    "tied embedding": (tied, TOKENS, "0", True),
    "max_norm": (one(nn.Embedding, 12, 6, max_norm=100.0), TOKENS, "0", False),
    "conv1d": (one(nn.Conv1d, 5, 4, 3, padding="same"), ROWS, "0", True),
    "conv2d": (
        one(nn.Conv2d, 4, 6, (3, 2), stride=2, padding=1, dilation=2, padding_mode="reflect"),
        IMAGES,
        "0",
        True,
    ),
    "conv3d": (one(nn.Conv3d, 2, 3, 2), IMAGES[None], "0", True),
    "groups": (one(nn.Conv2d, 4, 6, 3, groups=2), IMAGES, "0", False),
    "transposed": (one(nn.ConvTranspose2d, 4, 6, 3, stride=2), IMAGES, "0", False),
    "weight_norm": (
        lambda: nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Conv1d(5, 4, 3))),
        ROWS,
        "0",
        True,
    ),
    "attention": (Attending, ROWS, "attention", True),
    "out_proj": (Attending, ROWS, "out_proj", True),
    "kdim": (lambda: Attending(kdim=4), ROWS, "attention", False),
}


def trained(net, loss):
    optimizer = torch.optim.Adam([p for p in net.parameters() if p.requires_grad], 0.01)
    for _ in range(5):
        optimizer.zero_grad()
        loss(net).backward()
        optimizer.step()
    return net


def adapted(name):
    make, x, layer, _ = CASES[name]
    net = tmb.nn.adapt(copy.deepcopy(base := make()), [layer], 2)
    close(net(x), base(x))
    trained(net, lambda net: (net(x) - 1).square().mean())
    assert (net(x) - base(x)).abs().max() > 1e-3
    return base, net, x


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("error")
def test_keys_merging_and_files_keep_the_outputs(name, tmp_path):
    base, net, x = adapted(name)
    state = net.state_dict()
    close({key: state[key] for key in base.state_dict()}, base.state_dict())
    fresh = tmb.nn.adapt(copy.deepcopy(base), [CASES[name][2]], 2)
    fresh.load_state_dict(state)
    tmb.nn.save_adapter(net, tmp_path)
    twins = [
        fresh,
        merged := tmb.nn.freeze(net),
        tmb.nn.load_adapter(copy.deepcopy(base), tmp_path),
        copy.deepcopy(net),
    ]
    if name != "weight_norm":
        base.load_state_dict(merged.state_dict())
        twins += [base, pickle.loads(pickle.dumps(net))]
    for twin in twins:
        close(twin(x), net(x), atol=1e-4, rtol=1e-4)
    assert not any(isinstance(part, tmb.nn.AdaptedLinear) for part in merged.modules())
    assert "tied" not in name or merged[0].weight is merged[2].weight


@pytest.mark.parametrize("name", CASES)
def test_peft_gives_the_same_outputs_or_the_layer_is_refused(name, tmp_path):
    peft = pytest.importorskip("peft")
    base, net, x = adapted(name)
    if not CASES[name][3]:
        with pytest.raises(ValueError, match=f"cannot express '{CASES[name][2]}'"):
            tmb.nn.save_adapter(net, tmp_path, format="peft")
        return
    tmb.nn.save_adapter(net, tmp_path, format="peft")
    close(peft.PeftModel.from_pretrained(base, tmp_path)(x), net(x), atol=1e-4, rtol=1e-4)


def test_a_subclass_of_our_own_layers_keeps_its_forward():
    class Doubled(tmb.nn.OrthogonalLinear):
        def forward(self, x):
            return 2 * super().forward(x)

    layer = Doubled(6, 3, gain=True)
    close(tmb.nn.freeze(layer)(ROWS), layer(ROWS))


def test_released_states_pickles_and_posteriors_give_the_outputs_that_they_did():
    folder = Path(__file__).parents[1] / "data" / "01cf3cb"
    saved = torch.load(folder / "adapters.pt", weights_only=True)
    plain = lambda: nn.Sequential(nn.Linear(6, 6))  # noqa: E731
    for name, make, layer, x in (
        ("plain", plain, "0", ROWS),
        ("subclass", one(Scaled, 6, 6), "0", ROWS),
        ("tied", tied, "2", TOKENS),
    ):
        net = tmb.nn.adapt(make(), [layer], 2)
        net.load_state_dict(saved[name])
        again = tmb.nn.adapt(make(), [layer], 2)
        again.load_state_dict(net.state_dict())
        for twin in (net, again, tmb.nn.freeze(net)):
            close(twin(x), saved[f"{name} outputs"])
    with pytest.warns(UserWarning, match="'2' was not merged.*tied"):
        tmb.nn.freeze(net)
    net = pickle.loads((folder / "adapted.pkl").read_bytes())
    close(tmb.nn.freeze(net)(ROWS), saved["plain outputs"])
    assert "0.weight" in net.state_dict()
    close(tmb.Posterior.load(folder / "adapted.npz", net).apply(lambda net: net(ROWS)), saved["draws"])


def classifier():
    return nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(5), nn.Linear(6, 2))


@pytest.mark.parametrize("wrap", [lambda net: torch.compile(net, backend="eager"), nn.DataParallel])
def test_a_head_and_buffers_are_saved_through_wrappers(wrap, tmp_path):
    net = tmb.nn.adapt(copy.deepcopy(base := classifier()), "0", 2, train="2")
    trained(net, lambda net: net(ROWS).sum()).eval().requires_grad_(False)
    tmb.nn.save_adapter(wrap(net), tmp_path)
    assert list(tmb.nn.adapter_state(wrap(net))) == list(tmb.nn.adapter_state(net))
    for twin in (copy.deepcopy(base), tmb.nn.adapt(copy.deepcopy(base), "0", 2)):
        tmb.nn.load_adapter(wrap(twin), tmp_path)
        close(twin.eval()(ROWS), net(ROWS))
    close(
        tmb.nn.load_adapter(base.bfloat16(), tmp_path).eval()(ROWS.bfloat16()).float(),
        net(ROWS),
        atol=0.1,
        rtol=0.1,
    )


def test_another_base_or_a_changed_folder_is_refused_and_changes_nothing(tmp_path):
    tmb.nn.save_adapter(tmb.nn.adapt(copy.deepcopy(base := classifier()), "0", 2, train="2"), tmp_path)
    longer, nudged = copy.deepcopy(base).append(nn.Linear(2, 2)), copy.deepcopy(base)
    nudged[0].weight.data[1, 1] += 1e-4
    for other, words in (
        (classifier(), "other weights.*0.weight"),
        (nudged, "other weights"),
        (longer, "lacks 3.weight"),
        (base[:2], "no layer 2"),
    ):
        with pytest.raises(ValueError, match=words):
            tmb.nn.load_adapter(other, tmp_path)
        assert type(other[0]) is nn.Linear and other[0].weight.requires_grad
    assert tmb.nn.load_adapter(nudged, tmp_path, same_base=False)[2].weight.requires_grad
    tensors = load_file(path := tmp_path / "adapter.safetensors")
    tensors = {key: value.clone() for key, value in tensors.items()}
    for changed, words in (
        ({"odd": torch.ones(1)} | tensors, "no use for odd"),
        ({k: v for k, v in tensors.items() if k != "2.bias"}, "lacks 2.bias"),
    ):
        save_file(changed, path)
        with pytest.raises(ValueError, match=words):
            tmb.nn.load_adapter(base, tmp_path)
    config = json.loads((tmp_path / "adapter.json").read_bytes())
    (tmp_path / "adapter.json").write_text(json.dumps(config | {"version": 2}), encoding="utf-8")
    with pytest.raises(ValueError, match="upgrade"):
        tmb.nn.load_adapter(base, tmp_path)


def tiny_transformer(name, monkeypatch):
    """The example's module, and a network of that kind."""
    transformers, _ = pytest.importorskip("transformers"), pytest.importorskip("peft")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    import trainer

    tiny = {"vocab_size": 120, "num_hidden_layers": 2, "num_attention_heads": 2, "hidden_size": 16}
    config = {
        "gpt2": lambda: transformers.GPT2Config(**tiny, bos_token_id=0, eos_token_id=0),
        "bert": lambda: transformers.BertConfig(**tiny, intermediate_size=16),
        "resnet": lambda: transformers.ResNetConfig(embedding_size=8, hidden_sizes=[16, 32], depths=[1, 1]),
    }[name]()
    return trainer, trainer.RECIPES[name].kind.from_config(config)


@pytest.mark.parametrize("name", ["gpt2", "bert", "resnet"])
def test_a_tiny_transformers_model_goes_through_a_trainer(name, tmp_path, monkeypatch):
    trainer, base = tiny_transformer(name, monkeypatch)
    base.save_pretrained(tmp_path / "base")
    gaps = trainer.round_trip(name, tmp_path / "base", tmp_path, in_new_process=False)
    assert gaps.pop("untrained") > 1e-3 and max(gaps.values()) < 1e-5, gaps

"""An adapter as a folder: its tensors, and a configuration that says what they belong to."""

import json
import os
import zlib
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._checks import require_choice
from .._random import as_generator
from ..parameters.base_weights import TRAINED, unwrapped, without_base_weights
from ..posterior.storage import DamagedFile
from ..tables import listed
from .adapted import AdaptedLinear
from .adapters import adapter_state, adapters_for, free_layers, install, plain_paths, uncompiled
from .lora import as_lora

M = TypeVar("M", bound=nn.Module)
_FORMAT, _VERSION = "torchmanifold_bayes.adapter", 1
_FILES = {
    "tmb": ("adapter.safetensors", "adapter.json"),
    "peft": ("adapter_model.safetensors", "adapter_config.json"),
}
_SAMPLE = 8
"""Entries of each frozen weight, by which a base is known in another precision."""


def _checksum(*tensors: Tensor) -> int:
    total = 0
    for tensor in tensors:
        total = zlib.crc32(
            tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data, total
        )
    return total


def _sample(weight: Tensor) -> Tensor:
    return weight.detach().flatten()[:: max(1, weight.numel() // _SAMPLE) | 1].double().cpu()


def _description(weight: Tensor) -> dict[str, Any]:
    return {
        "shape": list(weight.shape),
        "dtype": str(weight.dtype).removeprefix("torch."),
        "crc32": _checksum(weight),
        "sample": _sample(weight).nan_to_num().tolist(),
    }


def _matches(weight: Tensor, saved: dict[str, Any]) -> bool:
    dtype = getattr(torch, saved["dtype"])
    if dtype == weight.dtype or not (dtype.is_floating_point and weight.is_floating_point()):
        return _checksum(weight) == saved["crc32"]
    coarser = max(torch.finfo(dtype), torch.finfo(weight.dtype), key=lambda limits: limits.eps)
    expected = torch.tensor(saved["sample"], dtype=torch.float64, device="cpu")
    return torch.allclose(_sample(weight), expected, coarser.eps, torch.finfo(torch.float16).tiny)


def _plain_state(module: nn.Module) -> dict[str, Tensor]:
    return {uncompiled(key): value for key, value in unwrapped(module).state_dict().items()}


def _seal(config: dict[str, Any], tensors: dict[str, Tensor]) -> int:
    layout = {key: f"{tensors[key].dtype}{tuple(tensors[key].shape)}" for key in sorted(tensors)}
    return zlib.crc32(
        json.dumps([config, layout]).encode(), _checksum(*(tensors[key] for key in sorted(tensors)))
    )


def _configuration(module: nn.Module, tensors: dict[str, Tensor]) -> dict[str, Any]:
    paths, state = plain_paths(module), _plain_state(module)
    config = {
        "format": _FORMAT,
        "version": _VERSION,
        "layers": {
            path: {"rank": len(part.scales), "via": part.via}
            for path, part in paths.items()
            if isinstance(part, AdaptedLinear)
        },
        "train": [path for path, part in paths.items() if vars(part).get(TRAINED)],
        "trainable": [
            uncompiled(key)
            for key, value in unwrapped(module).state_dict(keep_vars=True).items()
            if value.requires_grad
        ],
        "base": {
            key: _description(state[key])
            for key in map(uncompiled, without_base_weights(unwrapped(module))[1])
        },
    }
    return config | {"crc32": _seal(config, tensors)}


def save_adapter(module: nn.Module, folder: str | Path, *, format: str = "tmb") -> None:
    """Write the adapters, whatever else was trained, and the buffers, as safetensors with a JSON configuration.

    The network may be wrapped by `torch.compile`, `DataParallel` or `DistributedDataParallel`. With `format="peft"`, the
    folder is a LoRA adapter with the same outputs, for `peft.PeftModel.from_pretrained`; peft need not be installed.

    >>> import tempfile
    >>> net = tmb.nn.adapt(torch.nn.Sequential(torch.nn.Linear(8, 6)), ["0"], rank=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_adapter(net, folder)
    """
    from safetensors.torch import save

    require_choice("format", format, _FILES)
    tensors = adapter_state(module)
    if odd := [key for key, value in tensors.items() if not isinstance(value, Tensor)]:
        raise ValueError(
            f"{listed(odd)} is no tensor, so safetensors cannot hold it; torch.save adapter_state(module)."
        )
    tensors, config = (
        as_lora(module, tensors) if format == "peft" else (tensors, _configuration(module, tensors))
    )
    # safetensors refuses tensors that share memory.
    apart = {key: value.detach().cpu().contiguous().clone() for key, value in tensors.items()}
    contents = save(apart, {"format": "pt"}), json.dumps(config, indent=1).encode()
    (folder := Path(folder)).mkdir(parents=True, exist_ok=True)
    for name, content in zip(_FILES[format], contents, strict=True):
        (folder / f"{name}.partial").write_bytes(content)
    for name in _FILES[format]:
        os.replace(folder / f"{name}.partial", folder / name)


def _read(folder: Path) -> tuple[dict[str, Tensor], dict[str, Any], bool]:
    """The tensors, the configuration, and whether both are as they were written."""
    from safetensors import SafetensorError
    from safetensors.torch import load

    tensor_file, config_file = (folder / name for name in _FILES["tmb"])
    if not config_file.exists() and (folder / _FILES["peft"][1]).exists():
        raise ValueError(f"{folder} holds a LoRA adapter; load it with peft.PeftModel.from_pretrained.")
    try:
        tensors, config = load(tensor_file.read_bytes()), json.loads(config_file.read_bytes())
        is_whole = config.pop("crc32") == _seal(config, tensors)
        is_newer = config["format"] == _FORMAT and config["version"] > _VERSION
    except (SafetensorError, ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise DamagedFile(f"{folder} is damaged, or is no adapter ({error}). Save it again.") from None
    if is_newer:
        raise (ValueError if is_whole else DamagedFile)(
            f"{folder} has version {config['version']}; upgrade torchmanifold_bayes to read it, unless it is damaged."
        )
    return tensors, config, is_whole


def _differences(expected: dict[str, Tensor], shapes: dict[str, Any]) -> str:
    found = {
        "the folder lacks": [key for key in expected if key not in shapes],
        "the network has no use for": [key for key in shapes if key not in expected],
        "the shapes differ in": [
            key for key in shapes if key in expected and list(expected[key].shape) != shapes[key]
        ],
    }
    return "; ".join(f"{words} {listed(keys)}" for words, keys in found.items() if keys)


def _planned(base: nn.Module, config: dict[str, Any]) -> tuple[dict[nn.Module, Any], dict[str, Tensor]]:
    """The adapters that the network still lacks, and its state once it has them."""
    paths, free = plain_paths(base), free_layers(base)
    layers = {
        path: own for path, own in config["layers"].items() if not isinstance(paths.get(path), AdaptedLinear)
    }
    if absent := [*(path for path in layers if path not in free), *(set(config["train"]) - set(paths))]:
        raise ValueError(f"base is not the network that was adapted: it has no layer {listed(absent)}.")
    wanted = {free[path]: (own["rank"], own["via"]) for path, own in layers.items()}
    device = next(base.parameters()).device
    made, state = adapters_for(base, wanted, as_generator(0, device)), _plain_state(base)
    for path, layer in free.items():
        state |= made[layer].state_dict(prefix=path + ".") if layer in made else {}
    return made, state


def load_adapter(base: M, folder: str | Path, *, same_base: bool = True) -> M:
    """Adapt `base` in place as the saved network was, load the saved values, and return it, ready to predict or train on.

    A missing or unused key is an error, and `base` is then left as it was. It may be wrapped, or adapted already.

    Args:
        same_base: require the frozen weights to be the saved network's, in any precision.

    >>> import copy, tempfile
    >>> base = torch.nn.Sequential(torch.nn.Linear(8, 6))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tmb.nn.save_adapter(tmb.nn.adapt(copy.deepcopy(base), ["0"], rank=2), folder)
    ...     net = load_adapter(base, folder)
    """
    tensors, config, is_whole = _read(folder := Path(folder))
    damaged = f"{folder} is damaged, or its two files are of different saves"
    try:
        made, expected = _planned(base, config)
        shapes = {key: own["shape"] for key, own in config["base"].items()}
        differences = _differences(
            expected, shapes | {key: list(value.shape) for key, value in tensors.items()}
        )
    except (ValueError, KeyError, TypeError, AttributeError):
        if is_whole:
            raise
        differences = ""
    if not is_whole:
        raise DamagedFile(f"{damaged}{differences and ': '}{differences}. Save it again.")
    if differences:
        raise ValueError(
            f"base is not the network that was adapted: {differences}. Build it as that one was built."
        )
    if same_base and (
        others := [key for key, own in config["base"].items() if not _matches(expected[key], own)]
    ):
        raise ValueError(
            f"base has other weights than the network that was adapted, in {listed(others)}. Load the same pretrained "
            "model. A layer that starts at random must be named in adapt's train. To go on anyway, pass same_base=False."
        )
    paths, root = plain_paths(base), unwrapped(base)
    install(base, made, [paths[path] for path in config["train"]])
    state, trainable = root.state_dict(keep_vars=True), set(config["trainable"])
    root.load_state_dict(
        {key: tensors[uncompiled(key)] for key in state if uncompiled(key) in tensors}, strict=False
    )
    for key, value in state.items():
        if isinstance(value, nn.Parameter):
            value.requires_grad_(uncompiled(key) in trainable)
    return base

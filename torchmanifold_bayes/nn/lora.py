"""An adapter in the format of peft's LoRA, whose update is BA."""

import re
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..parameters.base_weights import Adapter, unwrapped
from . import kinds
from .adapters import plain_paths, uncompiled

_PREFIX = "base_model.model."


def _refusal(path: str, reason: str) -> ValueError:
    return ValueError(
        f"peft's LoRA cannot express {path!r}: {reason}. Use the default format, or merge by freeze."
    )


def _is_linear_in_its_weight(layer: Any) -> bool:
    """Whether a forward of its own still gives what adding the update to its output would."""
    if not isinstance(layer.base, nn.Linear):
        return False
    weight = layer.base.weight
    rows = torch.randn(3, layer.in_features, generator=torch.Generator().manual_seed(0), device="cpu").to(
        weight
    )
    try:
        added, true = kinds.low_rank_pass(layer.base, rows, *layer.factors()), layer(rows) - layer.base(rows)
        slack = 30 * torch.finfo(weight.dtype).eps * layer(rows).abs().max()
        return bool((added - true).abs().max() <= slack)
    except (RuntimeError, TypeError):
        return False


def _require_expressible(path: str, layer: Any) -> None:
    base = layer.base
    if isinstance(base, nn.MultiheadAttention):
        if len(layer.leaves) > 1 or kinds.has_own_forward(base):
            raise _refusal(path, "it has its own kdim, vdim or forward")
    elif not kinds.has_low_rank_pass(base):
        raise _refusal(path, "it is transposed, or has groups or a max_norm")
    elif not (layer.adds_to_output() or _is_linear_in_its_weight(layer)):
        raise _refusal(path, "its own forward, or a hook, changes what the weight does")


def _factors(layer: Any, rank: int) -> dict[str, Tensor]:
    """Padded with zeros to the one rank that the configuration states."""
    base = layer.base if isinstance(layer, Adapter) else layer
    zeros = (torch.zeros(size, 1) for size in kinds.matrix_shape(base))
    left, right = (layer.factors() if base is not layer else None) or zeros
    outer, inner = (pad(part, (0, rank - part.shape[1])) for part in (left, right))
    outer, inner = (outer, inner.mT) if kinds.rows_are_outputs(base) else (inner, outer.mT)
    if isinstance(base, nn.Embedding):
        return {"lora_embedding_A": inner, "lora_embedding_B": outer}
    if isinstance(base, kinds.CONVOLUTIONS):
        size = base.kernel_size
        outer, inner = outer.reshape(outer.shape + (1,) * len(size)), inner.reshape(rank, -1, *size)
    return {"lora_A.weight": inner, "lora_B.weight": outer}


def _saved_whole(paths: dict[str, nn.Module], targets: list[str], keys: list[str]) -> list[str]:
    """The modules with trained values or buffers. peft takes each name for an ending, so namesakes go too."""
    owners = {
        key.partition(".parametrizations.")[0] if ".parametrizations." in key else key.rpartition(".")[0]
        for key in keys
    }
    chosen = [path for path in paths if any(path == owner or path.endswith("." + owner) for owner in owners)]
    for path in chosen:
        if not path or any(f"{t}.".startswith(f"{path}.") or path.startswith(f"{t}.") for t in targets):
            raise _refusal(
                path or "the network", "it holds adapters as well as trained values or buffers of its own"
            )
    return [path for path in chosen if not any(path.startswith(f"{outer}.") for outer in chosen)]


@torch.no_grad()
def as_lora(module: nn.Module, state: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the configuration, given the network's `adapter_state`."""
    paths = plain_paths(module)
    adapters: dict[str, Any] = {path: part for path, part in paths.items() if isinstance(part, Adapter)}
    for path, layer in adapters.items():
        _require_expressible(path, layer)
    rank = max(factors[0].shape[1] for layer in adapters.values() if (factors := layer.factors()))
    targets, tensors = list[str](), dict[str, Tensor]()
    for path, part in paths.items():
        base = part.base if isinstance(part, Adapter) else part
        # Attention reads the weight of out_proj and never calls it, so peft adapts the two together.
        if isinstance(base, nn.MultiheadAttention) and {path, f"{path}.out_proj"} & set(adapters):
            parts = {path: part, f"{path}.base_layer.out_proj": base.out_proj}
        elif path in adapters and not (path.endswith(".out_proj") and path.rpartition(".")[0] in targets):
            parts = {path: part}
        else:
            continue
        targets.append(path)
        tensors |= {
            f"{at}.{key}": value for at, own in parts.items() for key, value in _factors(own, rank).items()
        }
    own_keys = tuple(
        f"{path}.{start}" for path in adapters for start in ("parametrizations.", "adapter_version")
    )
    whole = _saved_whole(paths, targets, [key for key in state if not key.startswith(own_keys)])
    for path in whole:
        saved = paths[path].state_dict(prefix=path + ".")
        tensors |= {uncompiled(key): value for key, value in saved.items()}
    config = {
        "peft_type": "LORA",
        "base_model_name_or_path": getattr(unwrapped(module), "name_or_path", None) or None,
        "r": rank,
        "lora_alpha": rank,
        "lora_dropout": 0.0,
        "target_modules": "|".join(map(re.escape, targets)),
        "modules_to_save": whole or None,
        "fan_in_fan_out": any(kinds.kind_of(layer.base).__name__ == "Conv1D" for layer in adapters.values()),
    }
    if any(".base_layer." in key for key in tensors):
        config["peft_version"] = (
            "0.22.0"  # Earlier ones applied out_proj's update twice, and later ones copy that.
        )
    return {_PREFIX + key: value for key, value in tensors.items()}, config

"""The layers that take an adapter: each one's weight as a matrix, and how a low-rank update reaches its output."""

from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from .. import _torch_private as private

CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d
TRANSPOSED = nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d
_TORCH_KINDS = nn.Linear, nn.Embedding, nn.MultiheadAttention, *CONVOLUTIONS, *TRANSPOSED


def kind_of(layer: nn.Module) -> Any:
    """The known class that the layer derives from, or None. That of transformers is told by name, to need no import."""
    for kind in type(layer).__mro__:
        if kind in _TORCH_KINDS or (
            kind.__name__ == "Conv1D" and kind.__module__.startswith("transformers.")
        ):
            return kind
    return None


def leaves_of(layer: Any) -> tuple[str, ...]:
    """The weights that one update covers. Several stand side by side in its matrix."""
    if not isinstance(layer, nn.MultiheadAttention):
        return ("weight",)
    is_joined = layer.in_proj_weight is not None
    return ("in_proj_weight",) if is_joined else ("q_proj_weight", "k_proj_weight", "v_proj_weight")


def matrix_shape(layer: Any) -> tuple[int, int]:
    if isinstance(layer, nn.Linear):
        return layer.out_features, layer.in_features  # A quantised weight has another shape.
    weights = [getattr(layer, leaf) for leaf in leaves_of(layer)]
    return len(weights[0]), sum(weight[0].numel() for weight in weights)


def rows_are_outputs(layer: nn.Module) -> bool:
    return isinstance(layer, (nn.Linear, nn.MultiheadAttention, *CONVOLUTIONS))


def has_own_forward(layer: nn.Module) -> bool:
    return type(layer).forward is not kind_of(layer).forward or "forward" in vars(layer)


def holds_its_weights(layer: nn.Module) -> bool:
    """Whether they are plain parameters, and neither computed nor quantised."""
    stored = [private.own_parameters(layer).get(leaf) for leaf in leaves_of(layer)]
    return all(type(weight) is nn.Parameter and weight.is_floating_point() for weight in stored)


def has_low_rank_pass(layer: Any) -> bool:
    if isinstance(layer, nn.Embedding):
        return layer.max_norm is None
    return not isinstance(layer, (nn.MultiheadAttention, *TRANSPOSED)) and getattr(layer, "groups", 1) == 1


def low_rank_pass(layer: Any, input: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """What the update left rightᵀ adds to the output, without forming it."""
    if isinstance(layer, nn.Embedding):
        return functional.embedding(input, left) @ right.mT
    left, right = left.to(input.dtype), right.to(input.dtype)
    if not isinstance(layer, CONVOLUTIONS):
        return input @ right @ left.mT if rows_are_outputs(layer) else input @ left @ right.mT
    size = layer.kernel_size
    inner = private.convolve(layer, input, right.mT.reshape(-1, layer.in_channels, *size))
    return getattr(functional, f"conv{len(size)}d")(inner, left.reshape(left.shape + (1,) * len(size)))

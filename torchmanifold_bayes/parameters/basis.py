"""A frame's completion to a rotation, kept in a module's buffers."""

from torch import Tensor, nn

from ..geometry.frames import completion

_FACTORS = ("turn", "mirror", "weighted")


def store_basis(module: nn.Module, frame: Tensor) -> None:
    """Buffers that exist keep their dtype."""
    for name, factor in zip(_FACTORS, completion(frame), strict=True):
        module.register_buffer(name, factor.to(getattr(module, name, factor)).contiguous())


def stored_basis(module: nn.Module) -> tuple[Tensor, ...]:
    return tuple(map(module.get_buffer, _FACTORS))

"""Writing the unknowns into a tensor that was made without them, as in `L = torch.eye(2); L[1, 0] = x`.

vmap refuses, since that tensor has no room for the chains. So it gets a twin that has, and the twin stands in for it and
for its views from then on.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _torch_private as private
from ..recording.recorder import map_tensors, tensors_in


def writes(function: Any) -> bool:
    name = getattr(function, "__name__", "")
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


class _Twins(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.twins: dict[int, tuple[Tensor, Tensor]] = {}
        """By its memory, each original with its twin. While the original is held, no other tensor gets that memory."""

    def standing_for(self, tensor: Tensor) -> Tensor:
        if private.is_wrapped(tensor) or (key := private.storage_of(tensor)) not in self.twins:
            return tensor
        original, twin = self.twins[key]
        offset = int(tensor.storage_offset() - original.storage_offset())
        return twin if tensor is original else twin.as_strided(tensor.shape, tensor.stride(), offset)

    def _makes_twin(self, target: Any, sources: list[Tensor]) -> bool:
        batched = next(filter(private.is_wrapped, sources), None)
        if batched is None or not isinstance(target, Tensor) or private.is_wrapped(target):
            return False
        original = private.base_of(target)
        twin = batched.new_empty_strided(
            original.shape, original.stride(), dtype=original.dtype, device=original.device
        )
        self.twins[private.storage_of(original)] = original, twin.copy_(original)
        return True

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(self.standing_for, (args, kwargs or {}))
        if args and writes(function) and self._makes_twin(args[0], tensors_in((args[1:], kwargs))):
            args = map_tensors(self.standing_for, args)
        return function(*args, **kwargs)


def filling(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function for vmap. Compiled extensions and TorchScript still see the originals, so check the result."""

    def evaluate(module: Any) -> Any:
        with _Twins() as mode:
            result = function(module)
        return map_tensors(mode.standing_for, result)

    return evaluate

"""The ways in which a value or an error can pass from torch's operations to Python, unseen by the dispatcher."""

import dis
import functools
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _torch_private as private

_READS = {
    "tolist",
    "numpy",
    "__array__",
    "__dlpack__",
    "__repr__",
    "__reduce_ex__",
    "apply_",
    "map_",
    "map2_",
}
_READS |= {"data_ptr", "storage", "untyped_storage", "item", "__float__", "__int__", "__bool__", "__index__"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor", "new", "__getitem__", "__setitem__"}
"""These read the tensors that they find in a sequence as numbers."""
_CALLS_BACK = {"grad", "backward", "custom_function_call"}
"""These run the author's own Python, and torch would switch a mode off around them."""
_OURS = {"torch", __name__.partition(".")[0]}
"""Neither catches an error in the middle of a density."""


def _nested(items: Any) -> list[Tensor]:
    if isinstance(items, Tensor):
        return [items]
    return [tensor for item in items for tensor in _nested(item)] if isinstance(items, list | tuple) else []


def _read_as_numbers(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    if name in _READS:
        return _nested(args)
    if name not in _BUILDERS:
        return []
    # A tuple of indices is taken apart first, and each tensor in it is an index like any other.
    is_indexing = name.endswith("item__") and isinstance(args[1], tuple)
    given = (*args[1], *args[2:]) if is_indexing else (*args, *kwargs.values())
    return _nested([item for item in given if not isinstance(item, Tensor)])


def graph_of(tensors: list[Tensor]) -> set[Any]:
    """The nodes that autograd would pass through from these tensors."""
    seen: set[Any] = set()
    waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [edge[0] for edge in node.next_functions]
    return seen


def _has_foreign_function(args: tuple[Any, ...]) -> bool:
    """Whether the arguments hold an `autograd.Function` of the author's own, or were computed by one."""
    kinds = {item for item in args if isinstance(item, type)}
    kinds.update(map(private.function_of, graph_of(_nested(args))))
    return any(kind.__module__.partition(".")[0] not in {*_OURS, "builtins"} for kind in kinds)


class ReadWatch(TorchFunctionMode):
    """Calls `refuse` with a reason when Python may have read a tensor that `is_secret`."""

    def __init__(self, is_secret: Callable[[Tensor], bool], refuse: Callable[[str], None]) -> None:
        super().__init__()
        self.is_secret, self.refuse = is_secret, refuse

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        if any(map(self.is_secret, _read_as_numbers(name, args, kwargs))):
            self.refuse(f"Python reads a value through {name}")
        if name in _CALLS_BACK and hasattr(torch.overrides, "redispatch_function"):
            with self:
                return torch.overrides.redispatch_function(function, types, args, kwargs)
        if name in _CALLS_BACK and _has_foreign_function(args):
            self.refuse("this release of torch cannot watch an autograd.Function")
        return function(*args, **kwargs)


@functools.lru_cache(1024)
def _has_handler(code: CodeType, offset: int) -> bool:
    """Whether an instruction is inside `try` or `with`. Python's own handlers, as of a generator, only pass an error on."""
    for entry in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        if entry.start <= offset < entry.end:
            return dis.opname[code.co_code[entry.target]] == "PUSH_EXC_INFO" or _has_handler(
                code, entry.target
            )
    return False


@functools.cache
def _is_foreign(module: str) -> bool:
    return module.partition(".")[0] not in _OURS


def is_authors(frame: FrameType) -> bool:
    return _is_foreign(frame.f_globals.get("__name__", ""))


def line_of(frame: FrameType, line: int | None = None) -> str:
    """A phrase that follows an operation's name."""
    return f" at {frame.f_code.co_filename}:{line or frame.f_lineno}"


def _authors_frames(outermost: FrameType) -> Iterator[FrameType]:
    """From the innermost. Every recorded operation asks, so `is_authors` is written out."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and frame is not outermost:
        if _is_foreign(frame.f_globals.get("__name__", "")):
            yield frame
        frame = frame.f_back


def authors_line(outermost: FrameType) -> str:
    """The innermost one that is running, short of that frame. A gradient's operations have none."""
    for frame in _authors_frames(outermost):
        return line_of(frame)
    return ""


def is_guarded(outermost: FrameType) -> bool:
    """Whether an error that is raised now might be caught by the author's code, short of that frame."""
    return any(_has_handler(frame.f_code, frame.f_lasti) for frame in _authors_frames(outermost))


class ErrorWatch(private.DispatchMode):
    """Notes whether any operation ran where its error could be caught, and whether one raised or failed a check."""

    def __init__(self) -> None:
        super().__init__()
        self.outermost, self.may_catch, self.saw_error = sys._getframe(1), False, False
        self.operations = self.numbers = 0
        """How many ran, and the size of their results but for views."""
        self.saw_sparse = False
        """Whether one was a product with a sparse matrix."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.may_catch = self.may_catch or is_guarded(self.outermost)
        try:
            result = op(*args, **(kwargs or {}))
        except Exception:
            self.saw_error = True
            raise
        self.operations += 1
        if op.overloadpacket.__name__.endswith(("mm", "mv")):
            self.saw_sparse |= any(isinstance(arg, Tensor) and arg.layout != torch.strided for arg in args)
        self.numbers += result.numel() if isinstance(result, Tensor) and not op.is_view else 0
        self.saw_error |= op.overloadpacket.__name__ == "_is_all_true" and not result
        return result

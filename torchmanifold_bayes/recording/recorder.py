"""Recording the operations that a function runs, beneath autograd and vmap.

The unit of bookkeeping is a storage, so views need no record and in-place operations need no special case. A
storage is live if its contents depend on the inputs. Operations on other storages run now and never again.
"""

import contextlib
import functools
import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .. import _torch_private as private
from .._torch_private import storage_of
from .leaks import ReadWatch, authors_line, is_guarded

aten = torch.ops.aten
F = TypeVar("F", bound=Callable[..., Any])

_MOST_BYTES = 2**31
"""A recording keeps every intermediate result. Past this size, plain evaluation is kinder to memory."""
_SHAPE_ONLY = {
    *(f"{kind}_like" for kind in ("empty", "zeros", "ones", "full")),
    *(f"new_{kind}" for kind in ("empty", "empty_strided", "zeros", "ones", "full")),
    "is_same_size",
}
_VIEWS = {"view", "_unsafe_view", "expand", "t", "transpose", "permute", "squeeze", "unsqueeze", "select"}
_VIEWS |= {"slice", "diagonal", "detach", "alias", "split_with_sizes"}
"""Half of all operations are these, and a view needs no step."""
_RAISING = {
    "_linalg_eigh",
    "linalg_eig",
    "_linalg_eigvals",
    "cholesky_inverse",
    "linalg_lstsq",
    "linalg_pinv",
}
"""These check their own results, where the dispatcher does not see it."""
_NESTS, _NUMBERS = (list, tuple, dict), {int, float, bool}
"""Most arguments that are no tensors are numbers, and torch is slow to say that something is no tensor."""


class Unrecordable(Exception):
    """A replay of this function could differ from the function. The message says why."""


class Step:
    """One operation. `written` are the arguments that it changes, and `made` its new results."""

    line = ""
    """Where the author's code called it, as a phrase."""

    def __init__(
        self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any], written: list[Tensor], made: list[Any]
    ) -> None:
        self.op, self.args, self.kwargs, self.written, self.made = op, args, kwargs, written, made
        self.name: str = getattr(op, "overloadpacket", op).__name__
        self.is_check = self.name in ("_is_all_true", "_linalg_check_errors")
        """Whether it is there to raise an error: a distribution's validation, or a factorisation's."""
        self.results = written + tensors_in(made)
        self.changes = {storage_of(tensor) for tensor in self.results}
        self.sizes = {storage_of(t): t.numel() for t in tensors_in((*args, *kwargs.values(), *self.results))}
        """By storage, of the tensors that it reads or makes."""


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors in a nest of lists, tuples and dicts. Torch's own pytrees would triple the time to record."""
    found = []
    for part in tree.values() if type(tree) is dict else tree if isinstance(tree, _NESTS) else (tree,):
        if type(part) is Tensor:
            found.append(part)
        elif isinstance(part, _NESTS):
            found += tensors_in(part)
        elif type(part) not in _NUMBERS and isinstance(part, Tensor):
            found.append(part)
    return found


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    kind = type(tree)
    if kind is dict:
        return {key: map_tensors(function, part) for key, part in tree.items()}
    if kind is list or kind is tuple:
        return kind([function(x) if type(x) is Tensor else map_tensors(function, x) for x in tree])
    return function(tree) if kind not in _NUMBERS and isinstance(tree, Tensor) else tree


def storage_size(tensor: Tensor) -> int:
    return private.storage_bytes(tensor) // tensor.element_size()


def whole_storage(tensor: Tensor) -> Tensor:
    return tensor.as_strided((storage_size(tensor),), (1,), 0)


@dataclass(frozen=True)
class Recording:
    """Steps on the very tensors that they first ran on. `constants` are the older tensors that were read."""

    inputs: list[Tensor]
    steps: list[Step]
    outputs: list[Tensor]
    constants: list[tuple[Tensor, int]]
    may_catch: Step | None = None
    """A step whose error the function might catch. What it does then is not among the steps."""
    keeps_checks: bool = True

    def only(self, outputs: Sequence[Tensor], keeps_checks: bool = True) -> "Recording":
        """Without the steps that these outputs do not need."""
        needed, steps = {storage_of(tensor) for tensor in outputs}, []
        for step in reversed(self.steps):
            if (step.is_check and keeps_checks) or not needed.isdisjoint(step.changes):
                steps.append(step)
                needed.update(step.sizes)
        return Recording(
            self.inputs, steps[::-1], list(outputs), self.constants, self.may_catch, keeps_checks
        )

    @property
    def length(self) -> int:
        """In calls to torch."""
        return sum(step.op.length if step.name == "subroutine" else 1 for step in self.steps)

    @property
    def is_stale(self) -> bool:
        """Whether a tensor that was taken for a constant has since been changed in place."""
        return any(private.version(tensor) != version for tensor, version in self.constants)

    @property
    def resolution(self) -> float:
        """The coarsest rounding on the way to the outputs."""
        dtypes = {t.dtype for t in self.outputs} | {t.dtype for step in self.steps for t in step.results}
        inner = [step.op.resolution for step in self.steps if step.name == "subroutine"]
        return max(
            [torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point] + inner, default=0.0
        )


@functools.cache
def _traits(op: Any) -> tuple[str, bool, bool]:
    """Its name, whether it writes to an argument, and whether values decide a shape. Torch is slow to tell."""
    writes = private.schema(op).is_mutable and torch.Tag.inplace_view not in op.tags
    return op.overloadpacket.__name__, writes, torch.Tag.dynamic_output_shape in op.tags


def written_by(op: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Tensor]:
    if not _traits(op)[1]:
        return []
    given = (
        dict(zip((argument.name for argument in private.schema(op).arguments), args, strict=False)) | kwargs
    )
    return tensors_in(
        [given.get(a.name) for a in private.schema(op).arguments if a.alias_info and a.alias_info.is_write]
    )


class _Recorder(private.DispatchMode):
    def __init__(self, inputs: Sequence[Tensor], fuses: bool) -> None:
        super().__init__()
        self.fuses, self.is_paused = fuses, False
        self.live = {storage_of(tensor) for tensor in inputs} - {0}
        self.fresh: set[int] = set()
        self.captured: set[int] = set()
        self.validations: set[int] = set()
        self.constants: dict[int, tuple[Tensor, int]] = {}
        self.resets: list[Step] = []
        self.steps: list[Step] = []
        self.bytes = 0
        self.outermost = sys._getframe(1)
        self.may_catch: Step | None = None
        self.refusal: str | None = None

    def refuse(self, reason: str) -> None:
        """The function runs on to its end, since an exception could be caught by its own code."""
        self.refusal = self.refusal or reason + authors_line(self.outermost)
        self.steps, self.resets = [], []

    def is_secret(self, tensor: Tensor) -> bool:
        """Whether Python must not read it. The verdict of a check may be read, since a replay makes the check."""
        if private.is_wrapped(tensor):
            return True
        return storage_of(tensor) in self.live and storage_of(tensor) not in self.validations

    def _will_change(self, tensor: Tensor) -> None:
        """A replay must begin by putting back what this storage holds now."""
        if storage_of(tensor) not in self.live:
            whole = whole_storage(tensor.detach())
            self.resets.append(Step(aten.copy_.default, (whole, whole.clone()), {}, [whole], []))
            self.live.add(storage_of(tensor))

    def _inspect(self, op: Any, args: tuple[Any, ...], result: Any) -> None:
        """Refuse an operation on live tensors whose effect Python could have seen."""
        name, _, has_dynamic_shape = _traits(op)
        if name in ("index", "masked_select"):
            masks = [index for index in tensors_in(args[1]) if index.dtype in (torch.bool, torch.uint8)]
            if any(storage_of(mask) in self.live for mask in masks):
                self.refuse("a shape depends on the values, through a mask")
        # Only the drivers of lstsq that give singular values let the rank decide a shape.
        elif has_dynamic_shape and (name != "linalg_lstsq" or result[3].numel()):
            self.refuse(f"a shape depends on the values, through {name}")
        elif isinstance(result, (bool, int, float, complex)):
            if not (result is True and storage_of(args[0]) in self.validations):
                self.refuse(f"Python reads a value through {name}")
        elif name in ("set_", "resize_") or any(t.layout != torch.strided for t in tensors_in(result)):
            self.refuse(f"{name} gives a sparse tensor, or moves one to other memory")

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.refusal or self.is_paused:
            return op(*args, **kwargs or {})
        # The watch on reads would see each call of the bookkeeping too, at a third of the whole cost.
        with private.unwatched():
            return self._run(op, args, kwargs or {})

    def _run(self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = _traits(op)[0]
        read, keys = args[:1] if name in _VIEWS else tensors_in((*args, *kwargs.values())), set()
        for tensor in read:
            if (
                type(tensor) is not Tensor
                and type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
            ):
                self.refuse("a tensor subclass has operations of its own")
                return op(*args, **kwargs)
            keys.add(key := storage_of(tensor))
            if not (key in self.fresh or key in self.live or tensor.is_inference()):
                self.constants.setdefault(id(tensor), (tensor, private.version(tensor)))
        if name in _VIEWS:
            return op(*args, **kwargs)
        written = [tensor for tensor in written_by(op, args, kwargs) if tensor.numel()]
        changed = {storage_of(tensor) for tensor in written}
        if not changed <= self.fresh:
            self.refuse("it changes a tensor that outlives it")
        depends = name not in _SHAPE_ONLY and bool(keys & self.live or changed & self.captured)
        for tensor in written if depends else ():
            self._will_change(tensor)
        try:
            result = op(*args, **kwargs)
        except Exception:
            if depends:
                self.refuse("it goes on after an error")
            raise
        # lift_fresh hands over a tensor that was just built from Python's numbers.
        made = [t for t in tensors_in(result) if storage_of(t) not in keys or name == "lift_fresh"]
        self.fresh |= {storage_of(tensor) for tensor in made}
        if depends:
            self._inspect(op, args, result)
            if not self.refusal and (made or written or result is None):
                self._append(op, args, kwargs, written, result if made else ())
                self.captured |= keys
        return result

    def as_one_step(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        keys = {storage_of(tensor) for tensor in tensors_in((args, kwargs))}
        if self.refusal or not keys & self.live:
            return function(*args, **kwargs)
        self.is_paused = True
        try:
            results = function(*args, **kwargs)
            self._append(function, args, kwargs, [], results)
        finally:
            self.is_paused = False
        self.fresh |= {storage_of(tensor) for tensor in results}
        self.captured |= keys
        return results

    def _append(self, op: Any, args: Any, kwargs: Any, written: list[Tensor], result: Any) -> None:
        # Aliases keep the memory in use, and keep the shapes that the tensors have now.
        made = list(result) if isinstance(result, tuple | list) else [result]
        parts: list[Any] = [
            part and map_tensors(Tensor.detach, part) for part in (args, kwargs, written, made)
        ]
        step = Step(op, *parts)
        step.line = authors_line(self.outermost)
        self.steps.append(step)
        self.live |= step.changes - {0}
        if step.is_check:
            self.validations |= step.changes
        if (step.is_check or step.name in _RAISING) and not self.may_catch and is_guarded(self.outermost):
            self.may_catch = step
        self.bytes += sum(tensor.nbytes for tensor in step.results[len(written) :])
        if self.bytes > _MOST_BYTES:
            self.refuse("its intermediate results are too large to keep")


_active: ContextVar[_Recorder | None] = ContextVar("recorder", default=None)


def active_recorder() -> _Recorder | None:
    return _active.get()


def is_recording() -> bool:
    return _active.get() is not None


def is_recorded(tensor: Tensor) -> bool:
    """Whether the tensor depends on the inputs of a function that is being recorded."""
    recorder = _active.get()
    if recorder is None:
        return False
    return private.is_wrapped(tensor) or storage_of(tensor) in recorder.live


def is_secret(tensor: Tensor) -> bool:
    """Whether vmap, or the recording that is being made, forbids a branch on it."""
    recorder = _active.get()
    return recorder.is_secret(tensor) if recorder else private.is_wrapped(tensor)


def fused(function: F) -> F:
    """Mark a function that has a compiled twin of its own. It must change no argument, and return new tensors."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        recorder = None if torch.compiler.is_compiling() else _active.get()
        return (
            recorder.as_one_step(function, args, kwargs)
            if recorder and recorder.fuses
            else function(*args, **kwargs)
        )

    return cast(F, run)


@contextlib.contextmanager
def collecting_later() -> Iterator[None]:
    """Steps and instructions are so many objects that Python's collector would search the whole process again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    in_place: bool = False,
    fuses: bool = False,
) -> Recording:
    """Run `function` once, on copies of the inputs unless `in_place`. A replay overwrites what it ran on.

    With `fuses`, each call of a `fused` function is one step.
    """
    if is_recording() or any(tensor.is_meta for tensor in inputs):
        raise Unrecordable("there are no values of its own to record")
    differentiating = torch.is_grad_enabled()
    # In inference mode, composite operations would reach the recorder whole.
    with torch.inference_mode(False), torch.set_grad_enabled(differentiating):
        if not in_place:
            inputs = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in inputs]
        recorder = _Recorder(inputs, fuses)
        token = _active.set(recorder)
        try:
            with ReadWatch(recorder.is_secret, recorder.refuse), recorder:
                results = function(*inputs)
        finally:
            _active.reset(token)
    if recorder.refusal:
        raise Unrecordable(recorder.refusal)
    outputs = [tensor.detach() for tensor in results]
    steps, constants = recorder.resets + recorder.steps, list(recorder.constants.values())
    inputs = [tensor.detach() for tensor in inputs]
    return Recording(inputs, steps, outputs, constants, recorder.may_catch).only(outputs)

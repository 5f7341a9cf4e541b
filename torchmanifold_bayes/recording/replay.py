"""Running a recording again in torch, on any device, with no Python between its operations and no allocation."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _torch_private as private
from . import cuda_graphs
from .recorder import Recording, Step, Unrecordable, is_recording, record, tensors_in

FAILED_CHECK = "A value is outside the range that a distribution accepts."
_ROUNDINGS, _LEAST_TOLERANCE = 1e4, 1e-9
"""Sums in another order differ by some roundings; a wrong replay differs by far more."""
_NUDGES = 30
"""One nudge is only one draw of the rounding error, which may be small by chance."""
_CHECKED_CALLS = 2
_RUNS_BEFORE_CAPTURE = 8
"""Capturing and checking a graph costs about so many runs without one."""


def agree(
    first: Sequence[Tensor], second: Sequence[Tensor], resolution: float, nudged: Sequence[Tensor] = ()
) -> bool:
    """Whether two lists of results are equal but for rounding, and non-finite in the same places.

    `nudged` is the second list for inputs one rounding away. It shows how many digits cancel.
    """
    tolerance = max(_ROUNDINGS * resolution, _LEAST_TOLERANCE)
    for a, b, near in zip(first, second, nudged or second, strict=True):
        if a.shape != b.shape or not torch.equal(a.isfinite(), b.isfinite()):
            return False
        if not a.numel():
            continue
        error, noise, size = (x.double().nan_to_num(0.0, 0.0, 0.0).abs().max() for x in (a - b, near - b, b))
        if error > tolerance * size + _NUDGES * noise + resolution:
            return False
    return True


def _require_true(flag: Tensor) -> None:
    if not flag.all():
        raise ValueError(FAILED_CHECK)


def _direct_calls(step: Step) -> Iterator[Callable[[], Any]]:
    if step.name == "_is_all_true":
        yield functools.partial(_require_true, *step.args)
    elif step.name in ("clone", "_to_copy"):
        yield functools.partial(step.made[0].copy_, step.args[0])
    elif step.written and not step.made and hasattr(Tensor, step.name) and "out" not in step.kwargs:
        yield functools.partial(getattr(Tensor, step.name), *step.args, **step.kwargs)
    # A loss's mean lies in the storage of its terms, and its out= form would put the terms there.
    elif step.made and not step.written and not step.name.endswith(("_loss", "cross_entropy")):
        out = step.made[0] if len(step.made) == 1 else tuple(step.made)
        for function in (
            getattr(space, step.name) for space in private.DIRECT_BINDINGS if hasattr(space, step.name)
        ):
            yield functools.partial(function, *step.args, **step.kwargs, out=out)


def _run_and_copy(step: Step) -> None:
    result = step.op(*step.args, **step.kwargs)
    for old, new in zip(tensors_in(step.made), tensors_in(result), strict=False):
        old.copy_(new)


def _by_places(step: Step, live: set[int]) -> Step:
    """With the entries of its constant masks found once and for all."""
    masks = cuda_graphs.masks_of(step.name, step.args)
    if not masks or step.args[0].is_cpu or any(private.storage_of(mask) in live for mask in masks):
        return step
    places = [
        part
        for index in step.args[1]
        for part in (
            index.nonzero().unbind(1) if index is not None and index.dtype == torch.bool else [index]
        )
    ]
    return Step(step.op, (step.args[0], places, *step.args[2:]), step.kwargs, step.written, step.made)


def _bind(step: Step) -> Callable[[], Any]:
    """The cheapest call that performs the step, found by performing it."""
    for call in _direct_calls(step):
        try:
            call()
        except (TypeError, RuntimeError, NotImplementedError):
            continue
        return call
    _run_and_copy(step)
    return functools.partial(_run_and_copy, step)


class Replay:
    """A recording as a function. It raises what the recorded checks raise.

    On CUDA, one that is called often becomes a graph if it can.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self.calls: list[Callable[[], Any]] | None = None
        self.may_capture = bool(recording.steps) and all(map(cuda_graphs.serves, recording.inputs))
        self.graph: Callable[[], None] | None = None
        self.runs, self.checks_left = 0, cuda_graphs.CHECKED_REPLAYS

    def _launch(self) -> None:
        if self.calls is None:
            steps = self.recording.steps
            live = set(map(private.storage_of, self.recording.inputs)).union(*(s.changes for s in steps))
            self.calls = [_bind(_by_places(step, live)) for step in steps]
        else:
            for call in self.calls:
                call()

    def _launch_as_graph(self) -> None:
        self.runs += 1
        if self.graph is None:
            if self.runs == _RUNS_BEFORE_CAPTURE:
                with contextlib.suppress(cuda_graphs.Uncapturable, RuntimeError):
                    self.graph = cuda_graphs.capture(self._launch, self.recording.inputs[0].device)
            return self._launch()
        self.graph()
        if self.checks_left:
            self.checks_left -= 1
            results = [output.clone() for output in self.recording.outputs]
            self._launch()
            if not agree(results, self.recording.outputs, self.recording.resolution):
                self.graph = None

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        with torch.inference_mode():
            for old, new in zip(self.recording.inputs, inputs, strict=True):
                if old.data_ptr() != new.data_ptr():
                    old.copy_(new)
            if self.may_capture and not cuda_graphs.is_capturing():
                self._launch_as_graph()
            else:
                self._launch()
        return [output.clone() for output in self.recording.outputs]


class Replayed:
    """A function of tensors that is replayed wherever that is safe, with one recording for each set of shapes.

    The first calls after a recording run both ways and compare; if they differ, the function itself is used from
    then on. With `in_place`, the function reads its inputs from where they are, as a module reads its parameters.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]], in_place: bool = False) -> None:
        self.function, self.in_place = function, in_place
        self.recordings: dict[Any, Recording] = {}
        self.replays: dict[Any, Replay] = {}
        self.checks_left = _CHECKED_CALLS
        self.refusal = "TMB_RECORD is 0" if os.environ.get("TMB_RECORD") == "0" else None

    def __call__(self, *inputs: Tensor, skip: int = 0) -> Sequence[Tensor]:
        """The function's results, but for the first `skip`, which a replay does not compute."""
        if self.refusal or is_recording():
            return self.function(*inputs)[skip:]
        key = tuple((tensor.shape, tensor.dtype, tensor.device) for tensor in inputs)
        recording = self.recordings.get(key)
        if recording is None:
            return self._record(key, inputs)[skip:]
        if recording.is_stale:
            self.refuse("its data change")
            return self.function(*inputs)[skip:]
        try:
            if (key, skip) not in self.replays:
                self.replays[key, skip] = Replay(recording.only(recording.outputs[skip:]))
            results = self.replays[key, skip](*inputs)
        except (ValueError, RuntimeError, IndexError):
            # The function's own error, or its own way round one, is the one that counts.
            return self.function(*inputs)[skip:]
        if self.checks_left:
            self.checks_left -= 1
            plain = self.function(*inputs)[skip:]
            if not agree(results, plain, recording.resolution):
                self.refuse("its replay differs")
                return plain
        return results

    def check_again(self) -> None:
        """At the next call. Code outside torch, or in another thread, can read a value unseen."""
        self.checks_left = max(self.checks_left, 1)

    def refuse(self, reason: str) -> None:
        self.refusal, self.recordings, self.replays = reason, {}, {}

    def _record(self, key: Any, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        try:
            recording = record(self.function, inputs, self.in_place)
        except Unrecordable as reason:
            self.refuse(str(reason))
            return self.function(*inputs)
        except RuntimeError as error:
            # If the function runs by itself, the fault was the recording's.
            results = self.function(*inputs)
            self.refuse(str(error))
            return results
        self.recordings[key] = recording
        self.check_again()
        return [output.clone() for output in recording.outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy records afresh, since a recording is tied to the memory that it was made in."""
        return Replayed, (self.function, self.in_place)

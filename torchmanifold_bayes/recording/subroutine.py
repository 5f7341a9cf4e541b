"""A long function that is recorded once, and is then a single step of each recording for compiled code."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from .recorder import Recording, active_recorder, record


class Subroutine:
    """Recording a filter's loop takes seconds, and the search and every run would each repeat that."""

    __name__ = "subroutine"

    def __init__(self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> None:
        self.recording: Recording = record(function, inputs, fuses=True)
        self.length, self.resolution = self.recording.length, self.recording.resolution
        self.lowered: Any = None

    def keep_as(self, lowered: Any) -> None:
        """The interpreter's instructions replace the steps, which are so many objects that they slow Python's collector."""
        self.lowered, self.recording = lowered, replace(self.recording, steps=[])

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """Results of the right shapes. Compiled code reads no recorded value that depends on its inputs."""
        return [output.clone() for output in self.recording.outputs]

    def as_step(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        """Its results in the recording that is being made; None if that is not one that can take it."""
        recorder, own = active_recorder(), self.recording
        fits = [(t.shape, t.dtype) for t in inputs] == [(t.shape, t.dtype) for t in own.inputs]
        if recorder is None or not (recorder.fuses and fits) or own.is_stale:
            return None
        recorder.constants |= {id(tensor): (tensor, version) for tensor, version in own.constants}
        return recorder.as_one_step(self, tuple(inputs), {})

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is None, since a recording is tied to the memory that it was made in."""
        return _nothing, ()


def _nothing() -> None:
    return None

"""The choice between a function's compiled twin, its recording on a GPU, and plain torch."""

import contextlib
from collections.abc import Sequence

from torch import Generator, Tensor

from ...recording import Recording, Unrecordable
from .. import serves
from .calls import Call, Function, ReplayedCall

_LEAST_GPU_BATCH = 16
"""As many as a run has chains. Fewer would save a GPU less time than another recording takes."""


def fastest_call(
    function: Function,
    tensors: Sequence[Tensor],
    noise_size: int = 0,
    resolution: float = 0.0,
    expected: Sequence[Tensor] = (),
) -> Call:
    """For arguments shaped like `tensors`, at which it is checked. `expected` are its results there, if they are known."""
    if tensors[0].is_cuda:
        return ReplayedCall(function, noise_size, _LEAST_GPU_BATCH)
    plain = Call(function, noise_size)
    if not serves(tensors[0]):
        return plain
    from .program import CompiledCall, verified_twin
    from .values import Unsupported

    def assemble(recording: Recording) -> Call | None:
        twin = CompiledCall(function, noise_size, recording, len(tensors[0]))
        return twin if twin.is_faster else None

    with contextlib.suppress(Unrecordable, Unsupported):
        inputs = plain.with_noise(tensors, Generator("cpu").manual_seed(0))
        return verified_twin(function, inputs, assemble, resolution=resolution, expected=expected)
    return plain

"""Neal's slice sampler, by stepping out and shrinking."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.compiler import routine
from ..runtime.streams import uniform

MOST_SHRINKS = 200
"""By then a bracket is narrower than rounding, which happens only where the density is NaN."""


def slicer(log_density: Callable[[Any, float], float]) -> Any:
    """A routine that draws a shift from the present point, for `log_density(context, shift)`."""

    def draw_shift(stream: np.ndarray, context: Any, width: float, most_widths: int) -> float:
        level = log_density(context, np.float64(0)) + math.log(uniform(stream))
        low = -width * uniform(stream)
        high = low + width
        left = int(most_widths * uniform(stream))
        for _ in range(left):
            if not log_density(context, low) > level:
                break
            low -= width
        for _ in range(most_widths - 1 - left):
            if not log_density(context, high) > level:
                break
            high += width
        for _ in range(MOST_SHRINKS):
            shift = low + (high - low) * uniform(stream)
            if log_density(context, shift) > level:
                return shift
            low, high = (shift, high) if shift < 0 else (low, shift)
        return 0.0

    return routine(draw_shift)

"""Errors by which torch refuses a value, as after a divergence. The engines reject a point on a ValueError."""

import re
import traceback

from ..recording.replay import FAILED_CHECK

_OF_A_NAN = re.compile(
    "should not contain infs or NaNs"  # eig
    "|elements of input should be between 0 and 1"  # binary_cross_entropy
    r"|Argument \d+ has illegal value"  # lstsq
    f"|index {-(2**63)} is out of"  # NaN as an integer
)


def _is_failed_check(error: Exception) -> bool:
    """Whether a distribution was wording its refusal. That prints any scalar, which vmap cannot do."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(frame.f_code.co_name == "__format__" for frame in frames) and any(
        frame.f_globals.get("__name__") == "torch.distributions.distribution" and "valid" in frame.f_locals
        for frame in frames
    )


def as_refusal(error: Exception) -> ValueError | None:
    """None for any other error, which may be a fault in the density and must end the fit."""
    if _is_failed_check(error):
        return ValueError(FAILED_CHECK)
    return ValueError(f"torch refused a value: {error}") if _OF_A_NAN.search(str(error)) else None

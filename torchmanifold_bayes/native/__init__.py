"""Compiled CPU twins of the torch code. They work on arrays and know nothing of modules.

Importing Numba is slow, so callers ask `serves` first and only then import the modules that compile.
"""

import os
import sys

from torch import Tensor

from .runtime import cache  # noqa: F401 - it notes the sources as they are now.
from .runtime.progress import announcing_compilation
from .runtime.threads import Background, in_threads, single_threaded_torch, thread_count

__all__ = [
    "Background",
    "announcing_compilation",
    "in_threads",
    "serves",
    "single_threaded_torch",
    "thread_count",
]


ONLY_ON_A_CPU = "it is compiled code, which runs on a CPU unless TMB_NATIVE=0 or NUMBA_DISABLE_JIT=1"


def _is_numba_off() -> bool:
    config = sys.modules.get("numba.core.config")
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() not in ("", "0") or bool(
        getattr(config, "DISABLE_JIT", 0)
    )


def serves(tensor: Tensor) -> bool:
    """Whether work on this tensor goes to compiled code. `TMB_NATIVE=0` keeps it in torch."""
    return tensor.device.type == "cpu" and os.environ.get("TMB_NATIVE") != "0" and not _is_numba_off()

"""torch.compile for the inner loop of a trajectory, with a fallback that says so."""

from collections.abc import Callable
from typing import Any

import torch

from .... import _torch_private as private
from ...._checks import warn
from .integrator import Hamiltonian


def warn_uncompiled(reason: str) -> None:
    warn(f"compile=True has no effect: {reason}. Sampling goes on uncompiled.")


def compiled_or_eager(function: Callable[..., Any]) -> Callable[..., Any]:
    current = torch.compile(function, dynamic=False)

    def call(*args: Any) -> Any:
        nonlocal current
        try:
            return current(*args)
        except private.compilation_error() as error:
            warn_uncompiled(f"torch.compile failed ({str(error).strip().splitlines()[0][:120]})")
            current = function
            return function(*args)

    return call


def compile_system(system: Hamiltonian) -> None:
    system.density.compiled, system.density.recordable = True, False
    if system.density.closed_form:
        step = compiled_or_eager(system.inner_step)
        # One memory layout means one compilation.
        system.inner_step = lambda position, momentum, strides, share: step(
            [x.contiguous() for x in position],
            [[p.contiguous() for p in parts] for parts in momentum],
            strides,
            share,
        )
    else:
        system.density.compile_log_prob(compiled_or_eager)

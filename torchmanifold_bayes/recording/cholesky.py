"""The gradient of a large Cholesky factorisation by blocks (Murray 2016, arXiv:1602.07527).

Torch's own formula ignores the zeros of its triangles, and takes 2n³ products where this takes about n³/2.
"""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .. import _torch_private as private
from .leaks import graph_of
from .recorder import active_recorder

_LEAF = 32
"""Splitting a matrix of up to this many rows saves less than the extra instructions cost."""


def _pulled_back(root: Tensor, slope: Tensor) -> Tensor:
    """From the slope in the factor, of which only the lower triangle counts, to the symmetric slope in the matrix."""
    if (n := root.shape[-1]) <= _LEAF:
        inner = (root.mT @ slope.tril()).tril()
        half = solve_triangular(root.mT, (inner + inner.tril(-1).mT) / 2, upper=True)
        return solve_triangular(root, half, upper=False, left=False)
    # With the factor [[A, 0], [B, C]], the matrix is [[AAᵀ, ABᵀ], [BAᵀ, BBᵀ + CCᵀ]].
    k = n // 2
    first, below = root[..., :k, :k], root[..., k:, :k]
    last = _pulled_back(root[..., k:, k:], slope[..., k:, k:])
    mixed = solve_triangular(first, slope[..., k:, :k] / 2 - last @ below, upper=False, left=False)
    top = _pulled_back(first, slope[..., :k, :k] - 2 * (mixed.mT @ below))
    return torch.cat([torch.cat([top, mixed.mT], -1), torch.cat([mixed, last], -1)], -2)


def _replacement(root: Tensor, own: Any, slopes: tuple[Tensor | None, ...]) -> tuple[Tensor] | None:
    return None if slopes[0] is None else (_pulled_back(root, slopes[0]),)


def with_blocked_gradients(value: Tensor) -> None:
    """Ahead of the value's gradient, if that is being recorded for compiled code. Torch's own then goes unread."""
    recorder = active_recorder()
    if recorder is None or not recorder.fuses:
        return
    if any(step.name == "linalg_cholesky_ex" and step.args[0].shape[-1] > _LEAF for step in recorder.steps):
        for node in graph_of([value]):
            root = private.cholesky_root(node)
            if root is not None and root.shape[-1] > _LEAF and not root.is_complex():
                node.register_hook(functools.partial(_replacement, root.detach()))

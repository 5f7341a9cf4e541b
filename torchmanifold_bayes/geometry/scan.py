"""The linear recurrence t[j + 1] = c[j] t[j] + x[j], for |c| ≤ 1.

Where the running product of c stays far from underflow, it is one cumulative sum. Otherwise it is solved by
blocks with products only, which is stable for any c, zeros included.
"""

import torch
from torch import Tensor

from .._checks import is_cheap_to_read

BLOCK = 16
_LARGEST_SINGLE_BLOCK = 64


def padded_length(length: int) -> int:
    return length if length <= _LARGEST_SINGLE_BLOCK else -(-length // BLOCK) * BLOCK


def _transfer(factors: Tensor) -> Tensor:
    """`(..., m + 1, m + 1)`: how the carry (column 0) and each input reach each later position."""
    size = factors.shape[-1] + 1
    below = torch.ones(size, size, dtype=torch.bool, device=factors.device).tril(-1)
    shifted = torch.nn.functional.pad(factors, (1, 0), value=1.0).unsqueeze(-1)
    return torch.where(below, shifted, 1.0).cumprod(-2).tril()


def plan_scan(factors: Tensor) -> list[Tensor]:
    """For coefficients `(..., length)`: running products and their reciprocals as columns, or else blocks."""
    if is_cheap_to_read(factors):
        products = factors.cumprod(-1).unsqueeze(-1)
        if (products[..., -1, :].abs() > torch.finfo(factors.dtype).tiny ** 0.4).all():
            return [products[..., :-1, :], 1 / products[..., :-1, :]]
    return _plan_blocks(factors)


def _plan_blocks(factors: Tensor) -> list[Tensor]:
    """The transfer matrices of each level, for coefficients `(..., length)`."""
    if factors.shape[-1] <= _LARGEST_SINGLE_BLOCK:
        return [_transfer(factors)[..., :-1, 1:]]
    blocks = torch.nn.functional.pad(factors, (0, -factors.shape[-1] % BLOCK)).unflatten(-1, (-1, BLOCK))
    transfer = _transfer(blocks)
    return [transfer, *_plan_blocks(transfer[..., -1, 0])]


def scan(plan: list[Tensor], inputs: Tensor, reverse: bool = False) -> Tensor:
    """The carry that enters each row of `inputs` `(..., length, columns)`, starting from zero."""
    if not inputs.numel():
        return inputs  # Older torch cannot pad an empty tensor.
    if len(plan) == 2 and plan[0].shape[-1] == 1:
        products, reciprocals = plan
        if reverse:
            sums = (inputs[..., 1:, :] * products).flip(-2).cumsum(-2).flip(-2)
            return torch.nn.functional.pad(sums * reciprocals, (0, 0, 0, 1))
        return torch.nn.functional.pad(
            (inputs[..., :-1, :] * reciprocals).cumsum(-2) * products, (0, 0, 1, 0)
        )
    transfer = plan[0].mT if reverse else plan[0]
    if len(plan) == 1:
        return transfer @ inputs
    length = inputs.shape[-2]
    spare = -length % BLOCK
    if spare:
        inputs = torch.nn.functional.pad(inputs, (0, 0, 0, spare))
    blocks = inputs.unflatten(-2, (-1, BLOCK))
    if reverse:
        local = transfer[..., :-1] @ blocks
        leaving, inside, reach = local[..., 0, :], local[..., 1:, :], transfer[..., 1:, -1:]
    else:
        local = transfer[..., 1:] @ blocks
        leaving, inside, reach = local[..., -1, :], local[..., :-1, :], transfer[..., :-1, :1]
    carries = torch.addcmul(inside, reach, scan(plan[1:], leaving, reverse).unsqueeze(-2)).flatten(-3, -2)
    return carries[..., :length, :] if spare else carries

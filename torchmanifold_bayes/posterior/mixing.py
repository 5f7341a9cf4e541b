"""Columns of a frame that turn into each other from draw to draw, and the rotations that undo it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import polar
from ..geometry.frames import identity, orthonormality_error
from .symmetries import ColumnSigns, Rotation

_DRAWS, _NUMBERS, _FEWEST_DRAWS = 400, 2**22, 16
"""Enough draws to tell a share of 0.1 from none, unless they are large."""
_ROUNDS = 6
_LEAK = 0.1
"""A column with this share of its square in the other columns has a mean about 5% too short."""
_HELD = 0.5
"""A group whose draws have less than this share in its mean span is not identified even as a subspace."""


class Mixing(NamedTuple):
    columns: list[int]
    is_subspace: bool


def _few(draws: Tensor) -> Tensor:
    count = max(_FEWEST_DRAWS, min(_DRAWS, _NUMBERS // draws[0, 0].numel()))
    return draws[:, :: max(1, draws.shape[0] * draws.shape[1] // count)].flatten(0, 1).double()


def has_orthonormal_columns(draws: Tensor) -> bool:
    """Whether `(chain, draw, ..., n, k)` has several columns, and orthonormal ones."""
    is_tall = draws.ndim >= 4 and draws.is_floating_point() and draws.shape[-2] >= draws.shape[-1] > 1
    return is_tall and bool(draws.numel()) and bool(orthonormality_error(draws[0, 0]).max() < 1e-3)


def _signed_mean(sample: Tensor) -> Tensor:
    return ColumnSigns().aligned_mean(sample, sample[-1], _ROUNDS)


def _mixing(sample: Tensor) -> list[Mixing]:
    """For one matrix's draws `(draws, n, k)`, whose columns may have any lengths."""
    sample = torch.nn.functional.normalize(sample, dim=1, eps=1e-300)
    mean = polar(_signed_mean(sample))
    shares = (mean.mT @ polar(sample)).square().mean(0)
    groups = [[column] for column in range(len(shares))]
    while len(groups) > 1:
        members = torch.stack([identity(len(shares), shares)[group].sum(0) for group in groups])
        # For each column, how much of it lies in each group other than its own.
        leaks = (members @ shares) * (1 - members) / shares.sum(0)
        column = int(leaks.sum(0).argmax())
        if not leaks[:, column].sum() > _LEAK:
            break
        pair = int(members[:, column].argmax()), int(leaks[:, column].argmax())
        groups = sorted(
            [sorted(groups[pair[0]] + groups[pair[1]]), *(g for i, g in enumerate(groups) if i not in pair)]
        )
    found = [Mixing(group, float(shares[group][:, group].sum()) > _HELD * len(group)) for group in groups]
    return [mixing for mixing in found if len(mixing.columns) > 1 or not mixing.is_subspace]


def mixing_columns(draws: Tensor) -> list[Mixing]:
    """The groups of columns of `(chain, draw, n, k)` that are not identified one by one."""
    return _mixing(_few(draws))


def reference(draws: Tensor) -> Tensor:
    """The mean `(..., n, k)` of `(chain, draw, ..., n, k)` once each draw is rotated to lie nearest to it.

    It is oriented as the plain mean is, except that columns which mix become the principal axes of their span.
    """
    sample = _few(draws)
    plain = sample.mean(0)
    mean = Rotation().aligned_mean(sample, _signed_mean(sample), _ROUNDS)
    for own, matrices in zip(
        mean.view(-1, *mean.shape[-2:]),
        sample.reshape(len(sample), -1, *mean.shape[-2:]).unbind(1),
        strict=True,
    ):
        for columns, _ in _mixing(matrices):
            axes, lengths, _ = torch.linalg.svd(own[:, columns], full_matrices=False)
            own[:, columns] = axes * lengths
    return (mean * (1 - 2 * ((mean * plain).sum(-2, keepdim=True) < 0))).to(draws.dtype)


def turn_towards(mean: Tensor, draws: Tensor) -> Tensor:
    """The rotations `(..., k, k)` that bring matrices `(..., n, k)` nearest to the mean."""
    return polar(draws.mT @ mean.to(draws))


def unmixed(frames: Tensor, scales: Tensor | None = None) -> tuple[Tensor, list[int]]:
    """Frames `(chain, draw, n, k)` with each group that mixes rotated within its span, and those groups' columns."""
    frames, turned = frames.clone(), []
    for columns in (mixing.columns for mixing in mixing_columns(frames) if len(mixing.columns) > 1):
        part = frames[..., columns]
        weights = part if scales is None else part * scales[..., None, columns]
        frames[..., columns] = part @ turn_towards(reference(weights), weights)
        turned += columns
    return frames, turned


def mixing_notes(name: str, draws: Tensor) -> list[str]:
    """What a summary says of a frame whose columns' means have shrunk."""
    if not has_orthonormal_columns(draws) or draws.shape[0] * draws.shape[1] < _FEWEST_DRAWS:
        return []
    sample, notes = _few(draws), []
    for place, matrices in enumerate(sample.reshape(len(sample), -1, *sample.shape[-2:]).unbind(1)):
        where = f"{name}[{place}]" if draws.ndim > 4 else name
        for columns, is_subspace in _mixing(matrices):
            notes.append(
                f"Columns {columns} of {where} are identified only as a subspace: they turn into each other, so their "
                "means shrink. Use posterior.subspace, or tmb.models.mean_components and mean_scores."
                if is_subspace
                else f"The data say little of the direction of columns {columns} of {where}, so their means shrink."
            )
    return notes

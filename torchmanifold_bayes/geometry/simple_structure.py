"""The rotations of factor analysis, for a batch of loadings `(batch, n, k)`.

Each gives T `(batch, k, k)`, with unit columns. The new loadings are ΛT⁻ᵀ, the new scores zT, and their correlations TᵀT.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .frames import identity, polar

_MOST_STEPS, _TOLERANCE = 500, 1e-4
"""A rotation that still moves by less than this changes no loading in its third digit."""
_PROMAX_POWER = 4
"""The convention of R, SPSS and SAS users alike."""


def rotated(loadings: Tensor, turn: Tensor) -> Tensor:
    return loadings @ torch.linalg.inv_ex(turn)[0].mT


def _until_settled(step: Callable[..., tuple[Tensor, ...]], loadings: Tensor, *state: Tensor) -> Tensor:
    """`step` returns how far each is from its end, and then the new state, whose first part is T."""
    active, state = torch.arange(len(loadings), device=loadings.device), tuple(part.clone() for part in state)
    for _ in range(_MOST_STEPS):
        distance, *moved = step(loadings[active], *(part[active] for part in state))
        for part, new in zip(state, moved, strict=True):
            part[active] = new
        if not len(active := active[distance > _TOLERANCE]):
            break
    return state[0]


def varimax_criterion(loadings: Tensor) -> Tensor:
    """Lower is simpler."""
    return -normalize(loadings, dim=2).square().var(1).sum(1)


def varimax_turn(loadings: Tensor, start: Tensor) -> Tensor:
    """With Kaiser's normalisation, under which every row counts alike."""

    def step(rows: Tensor, turn: Tensor) -> tuple[Tensor, ...]:
        turned = rows @ turn
        squares = turned.square()
        # Averaging with the old turn ends the cycles into which the plain iteration can fall.
        new = polar(
            rows.mT @ (turned * (squares - squares.mean(1, keepdim=True))) / rows.shape[1] + 0.05 * turn
        )
        return (new - turn).abs().amax((1, 2)) * 10, new

    return _until_settled(step, normalize(loadings, dim=2), start)


def promax_turn(loadings: Tensor, start: Tensor) -> Tensor:
    """The least-squares fit of the normalised varimax loadings to a power of themselves."""
    turn = varimax_turn(loadings, start)
    rows = normalize(loadings, dim=2) @ turn
    gram = rows.mT @ rows + torch.finfo(rows.dtype).eps * identity(rows.shape[2], rows)
    fit = torch.linalg.solve(gram, rows.mT @ (rows * rows.abs() ** (_PROMAX_POWER - 1)))
    return normalize(turn @ torch.linalg.inv_ex(fit)[0].mT, dim=1)


def _overlap(turned: Tensor) -> Tensor:
    squares = turned.square()
    return squares.sum(2, keepdim=True) - squares


def oblimin_criterion(loadings: Tensor) -> Tensor:
    """Quartimin, the default of the oblimin family."""
    return (loadings.square() * _overlap(loadings)).sum((1, 2)) / 4


def oblimin_turn(loadings: Tensor, start: Tensor) -> Tensor:
    """By projected gradient steps, whose lengths are Barzilai and Borwein's, and are cut where they do not descend."""

    def slope_at(rows: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.inv_ex(turn)[0]
        turned = rows @ inverse.mT
        pushed = turned * _overlap(turned)
        slope = -(turned.mT @ pushed @ inverse).mT
        return (turned * pushed).sum((1, 2)) / 4, slope - turn * (turn * slope).sum(1, keepdim=True)

    def step(rows: Tensor, turn: Tensor, length: Tensor, value: Tensor, slope: Tensor) -> tuple[Tensor, ...]:
        trial = normalize(turn - length[:, None, None] * slope, dim=1)
        reached, there = slope_at(rows, trial)
        descends, moved = reached <= value, trial - turn
        secant = (moved.square().sum((1, 2)) / (moved * (there - slope)).sum((1, 2))).nan_to_num(1.0)
        length = torch.where(descends, secant.where(secant > 0, 2 * length), length / 3)
        turn, slope = (
            new.where(descends[:, None, None], old) for new, old in ((trial, turn), (there, slope))
        )
        return slope.norm(dim=(1, 2)) * 10, turn, length, reached.where(descends, value), slope

    # The criterion is of the fourth degree, so this makes its size that of one factor's.
    rows = loadings / (loadings.square().sum(2).square().sum(1) / loadings.shape[2]).pow(0.25)[:, None, None]
    return _until_settled(step, rows, start, torch.full_like(rows[:, 0, 0], 0.5), *slope_at(rows, start))

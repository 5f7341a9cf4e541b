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


def _condensed(loadings: Tensor) -> Tensor:
    """Both criteria see the rows only through their fourth moments `(batch, k², k, k)`, which many rows are cheaper as."""
    n, k = loadings.shape[1:]
    if 2 * n <= k**3:
        return loadings
    pairs = ((part.unsqueeze(2) * part.unsqueeze(3)).flatten(2) for part in loadings.split(k * k, 1))
    return sum(part.mT @ part for part in pairs).unflatten(2, (k, k))  # type: ignore[union-attr]


def _cubic_terms(condensed: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor]:
    """With L = Λ mixing: Λᵀ times L's cubes, and Λᵀ times L scaled by each row's sum of squares."""
    if condensed.ndim == 3:
        squares = (turned := condensed @ mixing).square()
        return condensed.mT @ (turned * squares), condensed.mT @ (turned * squares.sum(2, keepdim=True))
    weighted = (mixing.unsqueeze(1) * mixing.unsqueeze(2)).flatten(1, 2).mT @ condensed.flatten(2)
    weighted = weighted.unflatten(2, mixing.shape[1:])
    return (weighted * mixing.mT.unsqueeze(2)).sum(3).mT, weighted.sum(1) @ mixing


def _until_settled(step: Callable[..., tuple[Tensor, ...]], condensed: Tensor, *state: Tensor) -> Tensor:
    """`step` returns how far each is from its end, and then the new state, whose first part is T."""
    active, state = (
        torch.arange(len(condensed), device=condensed.device),
        tuple(part.clone() for part in state),
    )
    for _ in range(_MOST_STEPS):
        distance, *moved = step(condensed[active], *(part[active] for part in state))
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

    def step(rows: Tensor, turn: Tensor, gram: Tensor) -> tuple[Tensor, ...]:
        pulled = gram @ turn
        slope = _cubic_terms(rows, turn)[0] / n - pulled * (turn * pulled).sum(1, keepdim=True)
        # Averaging with the old turn ends the cycles into which the plain iteration can fall.
        new = polar(slope + 0.05 * turn)
        return (new - turn).abs().amax((1, 2)) * 10, new, gram

    rows, n = normalize(loadings, dim=2), loadings.shape[1]
    return _until_settled(step, _condensed(rows), start, rows.mT @ rows / n)


def promax_turn(loadings: Tensor, start: Tensor) -> Tensor:
    """The least-squares fit of the normalised varimax loadings to a power of themselves."""
    turn = varimax_turn(loadings, start)
    rows = normalize(loadings, dim=2) @ turn
    gram = rows.mT @ rows + torch.finfo(rows.dtype).eps * identity(rows.shape[2], rows)
    fit = torch.linalg.solve(gram, rows.mT @ (rows * rows.abs() ** (_PROMAX_POWER - 1)))
    return normalize(turn @ torch.linalg.inv_ex(fit)[0].mT, dim=1)


def oblimin_criterion(loadings: Tensor) -> Tensor:
    """Quartimin, the default of the oblimin family."""
    squares = loadings.square()
    return (squares * (squares.sum(2, keepdim=True) - squares)).sum((1, 2)) / 4


def oblimin_turn(loadings: Tensor, start: Tensor) -> Tensor:
    """By projected gradient steps, whose lengths are Barzilai and Borwein's, and are cut where they do not descend."""

    def slope_at(rows: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
        inverse = torch.linalg.inv_ex(turn)[0]
        own, total = _cubic_terms(rows, inverse.mT)
        pushed = inverse @ (total - own)
        slope = -(pushed @ inverse).mT
        return pushed.diagonal(dim1=1, dim2=2).sum(1) / 4, slope - turn * (turn * slope).sum(1, keepdim=True)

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
    rows = _condensed(rows)
    return _until_settled(step, rows, start, torch.full_like(start[:, 0, 0], 0.5), *slope_at(rows, start))

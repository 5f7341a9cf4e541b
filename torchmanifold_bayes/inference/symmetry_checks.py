"""Which of a module's declared symmetries hold, given its priors and fixed values."""

import functools

import torch

from .._checks import warn
from ..parameters.batched import Values
from ..parameters.bounds import Bounded
from ..parameters.invariance import Probe
from ..parameters.target import Target
from ..posterior.symmetries import Move, Rotation, Symmetry, composed

_MOST_PASSES, _MOST_MOVES = 4, 500
"""Of the search for the best mirror image, and of the single moves that are worth trying one by one."""
_DECISIVE = 10.0
"""A mirror image this much lower in log density has no mass worth a warning."""


def _declared(target: Target) -> list[Symmetry]:
    declared: list[Symmetry] = list(target.hooks.symmetries())
    if unknown := [name for symmetry in declared for name in symmetry.names if name not in target.shadow]:
        warn(f"symmetries() names {unknown}, but the module's parameters are {list(target.sites)}.")
    rotations = {site.name for site in target.unknowns if site.oriented}
    if refused := [symmetry for symmetry in declared if rotations & set(symmetry.names)]:
        warn(
            f"{refused[0]!r} is not used, since it could change the determinant of a rotation. Use tmb.stiefel."
        )
    return [symmetry for symmetry in declared if symmetry not in refused]


def _subspaces(target: Target, named: set[str]) -> list[Symmetry]:
    """`start_checks` has checked these."""
    return [
        Rotation(site.name, rows=getattr(site.chart, "wide", False))
        for site in target.unknowns
        if site.is_subspace and site.name not in named and getattr(site.chart, "layout", "matrix") == "matrix"
    ]


def _climb(probe: Probe, moves: list[Move]) -> float:
    """Start at the best mirror image, if the module chose its start. Returns its lead over the next best."""
    target = probe.target
    bounded = {site.name: site.chart for site in target.unknowns if isinstance(site.chart, Bounded)}

    def height_at(values: Values, changed: tuple[str, ...] = ()) -> float:
        inside = {name: chart(chart.right_inverse(values[name])) for name, chart in bounded.items()}
        return probe.log_prob(probe.terms_at(values | inside, changed))

    best = {site.name: target.wanted_start[site.name] for site in target.unknowns}
    height, has_moved = height_at(best), False
    for _ in range(_MOST_PASSES):
        before, lead = height, torch.inf
        for move in moves:
            changed = move(best)
            reached = height_at(best | changed, tuple(changed))
            if reached > height and target.initialized:
                best, height, has_moved = best | changed, reached, True
            else:
                lead = min(lead, height - reached)
        if height == before:
            break
    if has_moved:
        target.start_at(best)
    return lead


def _surviving(probe: Probe, symmetry: Symmetry, buffers: Values) -> Symmetry | None:
    target = probe.target
    point = probe.point | buffers
    breaks = functools.partial(probe.broken_terms, buffers=buffers)
    broken = next(
        (terms for terms in map(breaks, symmetry.generators(point, probe.generator)) if terms.any()), None
    )
    if broken is None:
        return symmetry.checked_on(point)
    singles = symmetry.single_moves(point)
    singles = singles if len(singles) <= _MOST_MOVES else {}
    holding = [key for key, move in singles.items() if not breaks(move).any()]
    lead = _climb(probe, [move for key, move in singles.items() if key not in holding])
    has_fixed_member = any(name in target.shadow and name not in point for name in symmetry.names)
    # A prior that settles the matter was meant to. A likelihood that changes is news to whoever declared this.
    is_settled = broken[1] and lead > _DECISIVE
    if not (has_fixed_member or is_settled):
        warn(
            f"The symmetry {symmetry!r} does not hold: it changes the {'prior' if broken[1] else 'log density'}. Draws "
            "are aligned only as far as it holds. Its mirror images may be separate modes of unequal weight, between "
            "which chains do not move."
        )
    return symmetry.checked_on(point, holding)


def checked_symmetries(target: Target, draws_buffers: bool = False) -> list[Symmetry]:
    """What may be used to align draws. `draws_buffers` says that a Gibbs sweep updates the buffers that they name."""
    found, probe = [], functools.cache(lambda: Probe(target))
    for symmetry in _declared(target):
        buffers = [name for name in symmetry.names if name in target.shadow and name not in target.sites]
        moving = {name: target.shadow.current(name) for name in buffers if draws_buffers}
        if any(name in probe().point or name in moving for name in symmetry.names):
            found.append(_surviving(probe(), symmetry, moving))
    surviving = [symmetry for symmetry in found if symmetry is not None]
    return composed(
        surviving + _subspaces(target, {name for symmetry in surviving for name in symmetry.names})
    )

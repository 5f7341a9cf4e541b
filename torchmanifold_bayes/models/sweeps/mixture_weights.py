"""The ratio of the masses of two modes of a `SubspaceMixture`, through one labelling of the rows from each.

A mode's mass is the joint density of the table and a labelling, over that labelling's probability within the mode
(Chib, 1995). Annealing gives the ratio of the two joint densities.
"""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot, pad

from ...inference.modes.laplace import Mass
from ...inference.modes.weighing import UNKNOWN, bennett
from ...parameters.batched import Values
from ...posterior.diagnostics import statistic
from ...posterior.symmetries import best_matching
from .compiled_mixture import CompiledMixtureSweep

_PATHS, _STEPS, _FINE = 16, (300, 2000, 12_000), 0.2
"""Each way. They lengthen until a component's error is this small; one that takes in a distant cluster needs the longest."""
_MOST_CYCLES = 1e10
"""For the paths of one length: a few seconds."""
_MOST_NUMBERS, _BATCH = 2**24, 16
"""Of the labels' odds that are held at once."""
_CANDIDATES, _LEAST_SUPPORT = 64, 5.0
"""Labellings tried, and the effective draws behind the winner's probability. With fewer, its error is unknown too."""


def _chosen(draws: Values, most: int) -> Values:
    return {name: value[:: math.ceil(len(value) / max(most, 1))] for name, value in draws.items()}


def _log_odds(sweep: CompiledMixtureSweep, draws: Values) -> Tensor:
    """Of each row's label, `(draw, K, rows)`."""
    rows = torch.arange(len(draws["noise"])).split(_BATCH)
    states = (sweep.read({name: value[at] for name, value in draws.items()}) for at in rows)
    return torch.cat([state.log_joint(sweep.table).log_softmax(1) for state in states])


def _log_chances(odds: Tensor, members: Tensor, is_exchangeable: bool) -> Tensor:
    """That each draw gives these labels `(K, rows)`, under whichever names suit it."""
    logs = members @ odds.mT
    if is_exchangeable:
        return logs.gather(2, best_matching(-logs).unsqueeze(2)).sum((1, 2))
    return logs.diagonal(0, 1, 2).sum(1)


def likeliest_labels(odds: Tensor, is_exchangeable: bool) -> tuple[Tensor, Mass]:
    """Memberships `(K, rows)` and their log probability. Half of the draws choose them, and the others judge."""
    choosing, judging = odds.chunk(2)
    labels = choosing[:: math.ceil(len(choosing) / _CANDIDATES)].argmax(1)
    labels = torch.cat([labels, choosing.exp().mean(0, keepdim=True).argmax(1)]).unique(dim=0)
    candidates = one_hot(labels, odds.shape[1]).mT.to(odds)
    # A candidate's own draw would vouch for it, so the best draw of each is left out.
    scores = [
        _log_chances(choosing, each, is_exchangeable).sort().values[:-1].logsumexp(0) for each in candidates
    ]
    members = candidates[torch.stack(scores).argmax()]
    logs = _log_chances(judging, members, is_exchangeable)
    shares = logs.softmax(0)
    if not shares.square().sum() < 1 / _LEAST_SUPPORT:
        return members, UNKNOWN
    effective = (
        statistic("ess", shares[None, :, None], method="mean").nan_to_num(len(logs)).clamp_max(len(logs))
    )
    # Empty components can trade names without giving another labelling.
    copies = math.lgamma(1 + int((members.sum(1) == 0).sum())) * is_exchangeable
    log = float(logs.logsumexp(0)) - math.log(len(logs)) + copies
    return members, Mass(log, float(shares.std() / shares.mean()) / math.sqrt(float(effective)))


def _renamed(sweep: CompiledMixtureSweep, draws: Values, members: Tensor) -> Values:
    order = best_matching(-members @ _log_odds(sweep, draws).mT)
    return {name: value[torch.arange(len(order)).unsqueeze(1), order] for name, value in draws.items()}


def log_joint_ratio(
    sweep: CompiledMixtureSweep, starts: list[Values], members: list[Tensor], generator: Generator
) -> Mass:
    """Of the table with the second memberships, to the table with the first. `starts` holds draws near each."""
    from ...native.sweeps.mixture_paths import Path, step_cycles, works

    rows, states = pad(sweep.table, (0, 1), value=1.0), [sweep.unpacked(each, generator) for each in starts]
    longest = _MOST_CYCLES / (2 * _PATHS * step_cycles(sweep.sweeper))
    lengths = sorted({min(steps, math.ceil(longest)) for steps in _STEPS})

    def annealed(k: int) -> Mass:
        start, end = (((rows.mT * each[k]) @ rows).numpy() for each in members)
        gained, lost = (int((members[1][k] - members[0][k] == sign).sum()) for sign in (1, -1))
        for steps in lengths:
            there = Path(k, start, end, steps, (gained, lost), False)
            back = Path(k, end, start, steps, (lost, gained), True)
            forward = works(sweep.sweeper, states[0], there, generator)
            mass = bennett(forward, -works(sweep.sweeper, states[1], back, generator))
            if mass.error < _FINE:
                break
        return mass

    parts = [annealed(k) for k in range(len(members[0])) if not members[0][k].equal(members[1][k])]
    before, after = (float((sweep.prior.counts + each.sum(1)).lgamma().sum()) for each in members)
    return Mass(sum(part.log for part in parts) + after - before, math.hypot(*(part.error for part in parts)))


def log_mass_ratio(
    sweep: CompiledMixtureSweep, draws: Values, reference: Values, is_exchangeable: bool, generator: Generator
) -> Mass:
    """Of the mode of `draws` to that of `reference`, both `(draw, ...)`."""
    modes = [_chosen(each, _MOST_NUMBERS // sweep.allowed.numel()) for each in (reference, draws)]
    if min(len(each["noise"]) for each in modes) < 2 * _LEAST_SUPPORT:
        return UNKNOWN
    (first, given), (second, found) = (
        likeliest_labels(_log_odds(sweep, each), is_exchangeable) for each in modes
    )
    if not math.isfinite(given.error + found.error):
        return UNKNOWN
    starts = [_chosen(each, _PATHS) for each in modes]
    if is_exchangeable:
        second = second[best_matching(-(first @ second.mT).unsqueeze(0))[0]]
        starts = [_renamed(sweep, *pair) for pair in zip(starts, (first, second), strict=True)]
    joint = log_joint_ratio(sweep, starts, [first, second], generator)
    return Mass(joint.log + given.log - found.log, math.hypot(joint.error, given.error, found.error))

"""One run for each mode that a search found, and the posterior that they make together."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ....parameters.batched import Values
from ....posterior import Posterior
from ....posterior.diagnostics import SLIGHT_WEIGHT, weighty_count
from ...modes.landscape import Landscape
from ...modes.laplace import Mass, is_below, laplace_mass
from ...modes.overlap import overlap, visits
from ...modes.peaks import NEGLIGIBLE, Peak
from ...modes.settings import WEIGHING
from ...modes.weighing import UNKNOWN, can_weigh, log_masses
from ...results import make_posterior
from .job import Job, Outcome


@dataclass
class _Mode:
    landscape: Landscape
    peak: Peak
    outcome: Outcome
    mass: Mass = UNKNOWN
    refinements: int = 0

    @functools.cached_property
    def draws(self) -> Values:
        posterior, target = self.outcome.posterior.thinned(WEIGHING.compared), self.landscape.target
        names = [name for name in posterior if name in target.shadow]
        return {name: posterior[name].flatten(0, 1).to(target.device) for name in names}

    @functools.cached_property
    def by_laplace(self) -> float:
        vector = self.landscape.join(self.landscape.points(self.peak.values))[0]
        return laplace_mass(self.landscape, vector, False).log

    @property
    def can_be_compared(self) -> bool:
        return len(next(iter(self.draws.values()), ())) >= WEIGHING.fewest_compared

    @functools.cached_property
    def _estimates(self) -> Iterator[Mass]:
        target = self.landscape.target
        if self.landscape.has_own_masses:
            return iter([Mass(float(target.hooks.log_mass(self.draws, *target.data)), WEIGHING.rough)])
        return log_masses(self.landscape, self.draws) if can_weigh(self.landscape, self.draws) else iter(())

    def refine(self, tolerance: float) -> bool:
        """Try a costlier estimate of the mass, unless there is none or no need for one."""
        estimate = next(self._estimates, None) if self.mass.error >= tolerance else None
        self.refinements += 1
        if estimate is not None and estimate.error < self.mass.error:
            self.mass = estimate
        return estimate is not None

    def weighed(self, tolerance: float) -> Mass:
        while self.refine(tolerance):
            pass
        return self.mass


def _is_negligible(mode: _Mode, leader: _Mode) -> bool:
    while not is_below(mode.mass, leader.mass, -math.log(NEGLIGIBLE)):
        # Each estimate costs several times the one before, so the two take turns.
        turns = sorted((mode, leader), key=lambda m: (m.refinements, -m.mass.error))
        if not any(m.refine(WEIGHING.rough) for m in turns):
            return False
    return True


def _is_slight(mode: _Mode, leader: _Mode) -> bool:
    if not mode.can_be_compared:
        return False
    return mode.weighed(WEIGHING.rough).log - leader.weighed(WEIGHING.rough).log < math.log(SLIGHT_WEIGHT)


def _adds_nothing(mode: _Mode, modes: list[_Mode]) -> bool:
    if not mode.can_be_compared:
        return False
    is_known = any(overlap(mode.landscape, mode.draws, other.draws) for other in modes)
    return is_known or _is_negligible(mode, modes[0])


def _weights(modes: list[_Mode]) -> tuple[Tensor, Tensor]:
    """With their standard errors, which are NaN if they rest on an approximation."""
    tolerance = WEIGHING.rough if all(_is_slight(mode, modes[0]) for mode in modes[1:]) else WEIGHING.fine
    logs, errors = torch.tensor(
        [mode.weighed(tolerance)[:2] for mode in modes], dtype=torch.float64, device="cpu"
    ).mT
    if not errors.isfinite().all():
        return logs.new_tensor([mode.by_laplace for mode in modes]).softmax(0), logs * math.nan
    weights = logs.softmax(0)
    errors = errors * math.nan if modes[0].landscape.has_own_masses else errors
    return weights, ((weights.diag() - weights.outer(weights)) * errors).norm(dim=1)


def _pooled(landscape: Landscape, parts: list[Posterior], generator: Generator) -> Posterior:
    """Each mode fills its weight's share of the places, which are dealt at random."""
    chains = parts[0].chains
    draws = min(part.draws for part in parts[: weighty_count([p.weight for p in parts])])
    places = torch.randperm(chains * draws, generator=generator, device=generator.device).cpu()
    edges = torch.tensor([part.weight for part in parts], device="cpu").cumsum(0)[:-1]
    owners = torch.bucketize((places + 0.5) / len(places), edges).view(chains, draws)

    def mixed(tensors: list[Tensor]) -> Tensor:
        result = tensors[0][:, :draws].clone()
        for index, tensor in enumerate(tensors[1:], 1):
            result[owners == index] = tensor[:, torch.arange(draws, device="cpu") % tensor.shape[1]][
                owners == index
            ]
        return result

    names = [name for name in parts[0] if name in landscape.target.shadow and all(name in p for p in parts)]
    values = {name: mixed([part[name] for part in parts]) for name in names}
    stats = {name: mixed([p.stats[name] for p in parts]) for name in parts[0].stats}
    info = {
        key: value for key, value in parts[0].info.items() if key not in ("weight", "weight_error", "stopped")
    }
    costs = [key for key in info if key.endswith(("gradients", "_seconds"))]
    info |= {key: sum(part.info[key] for part in parts) for key in costs}
    whole = make_posterior(landscape.target, landscape.symmetries, values, stats | {"mode": owners}, info)
    return Posterior(whole, whole.stats, whole.info, whole.module, modes=parts)


def _together(landscape: Landscape, modes: list[_Mode]) -> Outcome:
    if len(modes) > 1:
        modes = [modes[index] for index in _weights(modes)[0].argsort(descending=True).tolist()]
        modes = [mode for mode in modes if mode is modes[0] or not _is_negligible(mode, modes[0])]
    if len(modes) == 1:
        return modes[0].outcome
    parts = [mode.outcome.posterior for mode in modes]
    for part, weight, error in zip(parts, *_weights(modes), strict=True):
        part.info |= {"weight": float(weight), "weight_error": float(error)}
    notes = [note for mode in modes for note in mode.outcome.notes]
    if weighty_count([part.weight for part in parts]) == 1:
        notes.append(
            f"The search also found modes with an estimated {1 - parts[0].weight:.1%} of the mass. They are mixed into "
            "the draws by that weight, and posterior.modes() gives each by itself."
        )
    return Outcome(_pooled(landscape, parts, landscape.generator), list(dict.fromkeys(notes)))


def _sample_further(mode_of: Callable[[Outcome], _Mode], job: Job, modes: list[_Mode]) -> _Mode | None:
    """A short look first, since most peaks prove to be part of a known mode, or to have no mass."""
    looks: list[tuple[_Mode, bool]] = []

    def is_enough(posterior: Posterior) -> bool:
        mode = mode_of(Outcome(posterior, []))
        looks[:] = [(mode, is_needless := _adds_nothing(mode, modes))]
        return is_needless or _is_slight(mode, modes[0])

    outcome = job.pilot(WEIGHING.pilot_draws)
    if not outcome.is_interrupted and not is_enough(outcome.posterior):
        outcome = job.finish(unless=is_enough)
    if outcome.is_interrupted:
        raise KeyboardInterrupt
    mode, is_needless = looks[0]
    mode.outcome = outcome
    return None if is_needless else mode


def sample_modes(landscape: Landscape, peaks: list[Peak], make_job: Callable[[int], Job]) -> Outcome:
    """`make_job(index)` prepares a run from wherever the target then starts."""

    def job_at(index: int) -> Job:
        landscape.target.start_at({name: value[0] for name, value in peaks[index].values.items()})
        return make_job(index)

    modes, runs = [_Mode(landscape, peaks[0], job_at(0).finish())], 1
    first, left = modes[0].outcome, len(peaks) - 1
    if first.is_interrupted:
        return first
    try:
        for index, peak in enumerate(peaks[1:], 1):
            if not any(m.can_be_compared and visits(landscape, m.draws, m.peak, peak) for m in modes):
                if runs == WEIGHING.most_runs:
                    break
                if mode := _sample_further(functools.partial(_Mode, landscape, peak), job_at(index), modes):
                    modes.append(mode)
                runs += 1
            left -= 1
        outcome = _together(landscape, modes)
    except KeyboardInterrupt:
        note = f"Interrupted: returning the first mode alone. The search found {len(peaks)} peaks that may matter."
        return Outcome(first.posterior, [note], True)
    if left:
        outcome.notes.append(
            f"The search found {left} more peaks than the {WEIGHING.most_runs} heaviest, which were sampled. "
            "If they are mirror images, declare the symmetry in symmetries()."
        )
    return outcome

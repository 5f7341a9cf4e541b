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
from ...modes.laplace import BOUND_ERRORS, Mass, is_below, laplace_mass
from ...modes.mirrors import are_mirrored
from ...modes.overlap import overlap, visits
from ...modes.peaks import NEGLIGIBLE, Peak, laplace_allowance
from ...modes.settings import WEIGHING
from ...modes.weighing import UNKNOWN, can_weigh, log_masses
from ...modes.weights import weights_of
from ...results import make_posterior
from .job import Job, Outcome


def _are_enough(draws: Values) -> bool:
    return len(next(iter(draws.values()), ())) >= WEIGHING.fewest_compared


@dataclass
class _Mode:
    landscape: Landscape
    peak: Peak
    outcome: Outcome
    reference: "_Mode | None" = None
    """The mode that was sampled first, if this is another."""
    mass: Mass = UNKNOWN
    refinements: int = 0

    @functools.cached_property
    def draws(self) -> Values:
        posterior, target = self.outcome.posterior.thinned(WEIGHING.compared), self.landscape.target
        names = [name for name in posterior if name in target.shadow]
        return {name: posterior[name].flatten(0, 1).to(target.device) for name in names}

    @functools.cached_property
    def by_laplace(self) -> Mass:
        vector = self.landscape.join(self.landscape.points(self.peak.values))[0]
        return laplace_mass(self.landscape, vector, False)

    @property
    def can_be_compared(self) -> bool:
        return _are_enough(self.draws)

    def _own_mass(self) -> Mass:
        target, generator = self.landscape.target, self.landscape.generator
        if "log_mass_ratio" not in target.hooks:
            return Mass(float(target.hooks.log_mass(self.draws, *target.data)), WEIGHING.rough)
        if self.reference is None:
            return Mass(0.0, 0.0)
        return Mass(
            *target.hooks.log_mass_ratio(self.draws, self.reference.draws, *target.data, generator=generator)
        )

    @functools.cached_property
    def _estimates(self) -> Iterator[Mass]:
        if self.landscape.has_own_masses:
            return iter([self._own_mass()])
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
    """Even at the upper limit of its weight."""
    if not mode.can_be_compared:
        return False
    return is_below(mode.weighed(WEIGHING.rough), leader.weighed(WEIGHING.rough), -math.log(SLIGHT_WEIGHT))


def _is_known(draws: Values, modes: list[_Mode]) -> bool:
    landscape = modes[0].landscape
    return _are_enough(draws) and any(
        overlap(landscape, draws, other.draws)
        or (landscape.merges_mirrors and are_mirrored(landscape, draws, other.draws))
        for other in modes
        if other.can_be_compared
    )


def _covered(draws: Values, peak: Peak, modes: list[_Mode]) -> list[_Mode]:
    """The known modes that a run has reached, if it also stays at its own peak, where theirs never went."""
    landscape, share = modes[0].landscape, WEIGHING.lingering_share
    return [
        other
        for other in modes
        if _are_enough(draws)
        and other.can_be_compared
        and overlap(landscape, draws, other.draws)
        and visits(landscape, draws, other.peak, peak, share)
    ]


def _is_seldom_entered(mode: _Mode, leader: _Mode) -> bool:
    return is_below(mode.mass, leader.mass, WEIGHING.seldom_entered)


def _adds_nothing(mode: _Mode, modes: list[_Mode]) -> bool:
    return _is_known(mode.draws, modes) or (mode.can_be_compared and _is_negligible(mode, modes[0]))


def _masses(modes: list[_Mode], is_hurried: bool) -> tuple[list[Mass], bool]:
    """And whether they rest on Laplace's approximation. In a hurry, no estimate that takes time is made."""
    landscape = modes[0].landscape
    if landscape.has_own_masses:
        masses = [mode.weighed(WEIGHING.fine) for mode in modes]
        return masses, any(mass.error >= WEIGHING.rough for mass in masses)
    if not is_hurried:
        tolerance = WEIGHING.rough if all(_is_slight(mode, modes[0]) for mode in modes[1:]) else WEIGHING.fine
        for mode in modes:
            mode.weighed(tolerance)
    if all(math.isfinite(mode.mass.error) for mode in modes):
        return [mode.mass for mode in modes], False
    # The allowance is for a difference, so each mass takes half.
    error = laplace_allowance(landscape) / 2 / BOUND_ERRORS
    masses = [mode.peak.mass if is_hurried else mode.by_laplace for mode in modes]
    return [Mass(mass.log, error + mass.error, True) for mass in masses], True


def _pooled(landscape: Landscape, parts: list[Posterior], generator: Generator) -> Posterior:
    """Each mode fills its weight's share of the places, which are dealt at random."""
    chains = parts[0].chains
    draws = min(part.draws for part in parts[: weighty_count([p.info for p in parts])])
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
    own = ("weight", "stopped", "doubts")
    info = {key: value for key, value in parts[0].info.items() if not key.startswith(own)}
    costs = [key for key in info if key.endswith(("gradients", "_seconds"))]
    info |= {key: sum(part.info[key] for part in parts) for key in costs}
    whole = make_posterior(landscape.target, landscape.symmetries, values, stats | {"mode": owners}, info)
    return Posterior(whole, whole.stats, whole.info, whole.module, modes=parts)


def _together(landscape: Landscape, modes: list[_Mode], is_hurried: bool = False) -> Outcome:
    if len(modes) > 1:
        order = weights_of(_masses(modes, is_hurried)[0]).estimates.argsort(descending=True)
        leader, *others = (modes[index] for index in order.tolist())
        modes = [leader, *(mode for mode in others if is_hurried or not _is_negligible(mode, leader))]
    if len(modes) == 1:
        return modes[0].outcome
    masses, is_rough = _masses(modes, is_hurried)
    weights, parts = weights_of(masses), [mode.outcome.posterior for mode in modes]
    errors = weights.errors * (math.nan if is_rough else 1)
    for part, (weight, *limits, error) in zip(
        parts, torch.stack([*weights, errors], 1).tolist(), strict=True
    ):
        part.info |= {"weight": weight, "weight_interval": limits, "weight_error": error}
    parts.sort(key=lambda part: -part.weight)
    notes = [note for mode in modes for note in mode.outcome.notes]
    if weighty_count([part.info for part in parts]) == 1:
        share = f"an estimated {rest:.1%}" if (rest := 1 - parts[0].weight) >= 0.001 else "less than 0.1%"
        notes.append(
            f"The search also found modes with {share} of the mass. They are mixed into "
            "the draws by that weight, and posterior.modes() gives each by itself."
        )
    return Outcome(_pooled(landscape, parts, landscape.generator), list(dict.fromkeys(notes)))


def _replace(modes: list[_Mode], covered: list[_Mode], outcome: Outcome) -> None:
    """One run takes the place of those that it covers. Masses may be relative to the first, so all are forgotten."""
    kept = [mode for mode in modes if not any(mode is other for other in covered[1:])]
    modes.clear()
    for mode in kept:
        own = outcome if mode is covered[0] else mode.outcome
        modes.append(_Mode(mode.landscape, mode.peak, own, modes[0] if modes else None))


def _is_better_whole(outcome: Outcome, apart: _Mode, covered: list[_Mode], leader: _Mode) -> bool:
    """Whether a run that crossed says more than its draws from before that, weighed beside the runs that it covers."""
    if outcome.posterior.diagnose().converged:
        return True
    has_rival = any(mode.outcome.posterior.diagnose().converged for mode in covered)
    return not (has_rival or _is_seldom_entered(apart, leader))


def _sample_further(landscape: Landscape, peak: Peak, job: Job, modes: list[_Mode]) -> None:
    """Add this peak's mode to `modes`. A short look comes first, since most prove to be known, or to have no mass."""
    known, covered = list(modes), list[_Mode]()

    def is_enough(posterior: Posterior) -> bool:
        """The last look at which the run was still apart from the known modes stays in `modes`."""
        mode = _Mode(landscape, peak, Outcome(posterior, []), known[0])
        covered[:] = _covered(mode.draws, peak, known)
        if covered:
            return any(_is_seldom_entered(apart, known[0]) for apart in modes[len(known) :])
        # Until it is judged it counts, in case of an interrupt.
        modes[len(known) :] = [mode]
        if _adds_nothing(mode, known):
            modes.pop()
            return True
        return _is_slight(mode, known[0])

    early = {
        name: value for name, value in job.run.glimpse(*WEIGHING.glimpse).items() if name in known[0].draws
    }
    if _is_known(early, known) and not _covered(early, peak, known):
        return
    outcome = job.pilot(WEIGHING.pilot_draws)
    if not outcome.is_interrupted and not is_enough(outcome.posterior):
        outcome = job.finish(unless=is_enough)
    if outcome.is_interrupted:
        mode = _Mode(landscape, peak, outcome, known[0])
        modes[len(known) :] = [] if _is_known(mode.draws, known) else [mode]
        raise KeyboardInterrupt
    was_apart = len(modes) > len(known)
    if covered and (not was_apart or _is_better_whole(outcome, modes[-1], covered, known[0])):
        del modes[len(known) :]
        _replace(modes, covered, outcome)
    elif was_apart and not covered:
        modes[-1].outcome = outcome


def _doubted(outcome: Outcome, doubt: str, is_interrupted: bool = False) -> Outcome:
    info = outcome.posterior.info
    info["doubts"] = [*info.get("doubts", ()), doubt]
    # An interrupted run is not diagnosed, so its doubt is a note too.
    return Outcome(outcome.posterior, [*outcome.notes, *[doubt] * is_interrupted], is_interrupted)


def sample_modes(landscape: Landscape, peaks: list[Peak], job_at: Callable[[int], Job]) -> Outcome:
    """`job_at(index)` prepares the run of one of the peaks."""
    modes, left = [_Mode(landscape, peaks[0], job_at(0).finish())], len(peaks) - 1
    if not left:
        return modes[0].outcome
    try:
        if modes[0].outcome.is_interrupted:
            raise KeyboardInterrupt
        for index, peak in enumerate(peaks[1:], 1):
            if not any(m.can_be_compared and visits(landscape, m.draws, m.peak, peak) for m in modes):
                if len(modes) == WEIGHING.most_runs:
                    break
                _sample_further(landscape, peak, job_at(index), modes)
            left -= 1
        outcome = _together(landscape, modes)
    except KeyboardInterrupt:
        if landscape.ranks.size > 1:
            raise
        doubt = (
            f"Interrupted before the search had ended. It found {len(peaks)} peaks that may matter, and these draws are of "
            f"the {len(modes)} that had been sampled, with rough weights."
        )
        return _doubted(_together(landscape, modes, is_hurried=True), doubt, is_interrupted=True)
    doubt = (
        f"The search found {left} more peaks than the {WEIGHING.most_runs} heaviest, which were sampled. If they are "
        "mirror images, declare the symmetry in symmetries()."
    )
    return _doubted(outcome, doubt) if left else outcome

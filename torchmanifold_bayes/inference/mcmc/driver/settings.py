"""The tuning constants of a default run."""

from dataclasses import dataclass

from ....posterior.diagnostics import ESS_LIMIT


@dataclass(frozen=True)
class Stopping:
    """How long it is."""

    first_draws_in_all: int = 2000
    first_draws: int = 200
    """Enough for well-mixed chains to pass at the first look, with tail quantiles worth reading."""
    typical_warmup: int = 300
    typical_draws: int = 1000
    """Of a large problem, for telling beforehand how long it will take."""
    most_draws: int = 10_000
    most_compiled_draws: int = 50_000
    """Per chain. Either takes some minutes on a small problem, which is as long as a default should run unasked."""
    budget: int = 2**30
    stretched_budget: int = 2**32
    """Bytes of draws, with the copy that an extension makes. It is stretched only to reach a verdict at all."""
    verdict_draws: int = 4 * ESS_LIMIT
    first_verdict_draws: int = 5 * ESS_LIMIT // 2
    """The least of very many entries' ESS is about half the number of draws, even if they are independent."""
    fewest_draws: int = 25
    most_thinning: int = 8
    margin: float = 0.85
    """Stopping just under the limit of R-hat would leave functions of the parameters just over it."""
    parted_by_signs: float = 4.0
    """A greater shortfall that comes from undeclared signs alone means chains in mirror images, which no length mends."""
    overshoot: float = 1.1
    least_growth: float = 1.25
    most_growth: float = 2.0
    round: int = 50
    """Each look costs time and is a chance to pass by luck, so they are few; but an early estimate is too rough to trust."""
    least_improvement: float = 0.85
    """Doubling a run that mixes halves its shortfall. One that falls by less than this is not mixing."""


@dataclass(frozen=True)
class Remedies:
    """What it tries when it is far from converged."""

    least_shortfall: int = 4
    least_first_shortfall: int = 8
    """Beginning again pays only if most of the run is still ahead. At a first look, one excursion can suggest that."""
    least_diverging_shortfall: int = 2
    """Divergences are no chance of one excursion, and the draws that are given up for them were in doubt anyway."""
    draws_per_entry: int = 8
    """The shapes of the modes take this many draws to learn."""
    lengthening: int = 4
    """Warm-up is too short to see a slow direction, along which longer trajectories gain up to twice their cost."""
    many_divergences: float = 0.01
    shortening: float = 0.4
    """Warm-up aims at fewer divergences than that share. This much of the step ended them at no cost per gradient."""
    fine_acceptance: float = 0.9
    """Of the other transitions. Divergences that outlast so fine a step come from where the density is NaN."""
    stuck_rhat: float = 1.2
    """Chains that disagree by more are parted by a barrier, and longer trajectories would only delay the verdict."""
    settling_jumps: int = 40
    """Enough for most chains to leave a mode of no weight."""


STOPPING = Stopping()
REMEDIES = Remedies()

"""The tuning constants of each stage of warm-up."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settling:
    """Probes of the curvature, and short trajectories, until the density stops rising."""

    probe_step: float = 0.3
    """In units of the scales: short enough to measure a curvature, long enough to rise above rounding."""
    least_probes: int = 6
    settled_change: float = 0.6
    """Six squared changes fix a scale's log to about 0.3, so a change of twice that is no longer news."""
    first_probes: int = 25
    """Each probe rescales by up to thirtyfold, so these span any units that a float can hold."""
    later_probes: int = 4
    most_rounds: int = 60
    steps: tuple[int, ...] = (3, 6, 4, 5)
    """Short, since the scales are still poor, and unequal, so that no direction resonates."""
    acceptance: float = 0.75
    gain: float = 1.5
    """A rejection cuts a chain's step to a third, and an acceptance raises it by half."""
    least_acceptance: float = 0.1
    """Below this the density has stopped rising only because the chains are not moving."""
    calm_rounds: int = 2


@dataclass(frozen=True)
class Windows:
    """The windows of draws that set the mass matrix."""

    ends: tuple[float, ...] = (0.08, 0.2, 0.4, 0.72)
    """Shares of warm-up. Windows grow as the scales improve, and the rest is left for the step size."""
    shortest: int = 3
    noise_in_log_precision: int = 8
    """Over the window's length, a generous bound on the variance by which like chains' estimates differ."""
    largest_rescaling: int = 50
    prior_draws: int = 3
    """One window may change a scale this much, and the old scale counts for this many draws."""
    many_whitened: int = 2000
    whitened_pace: float = 0.65
    """So many whitened entries, if they are most of all, make the energy error and yet need only a quarter turn.
    At this share of their speed, three tables' runs took a tenth fewer gradients."""
    least_ridge: float = 1e-3
    least_typical: float = 1e-6
    """Floors that keep the dense metric invertible when a window is degenerate."""


@dataclass(frozen=True)
class StepSize:
    """Its first guess, and its stochastic approximation."""

    largest_first: float = 0.8
    first_factor: float = 1.3
    """On a whitened Gaussian, this over the fourth root of the dimension is a step that is accepted 80% of the time."""
    divergence_penalty: float = 30.0
    """A rare divergence hardly moves the mean acceptance, yet it is the clearest sign of too long a step."""
    largest_cut: float = 0.6
    longest: float = 2.0
    """One transition may about halve the step; beyond two units, leapfrog is unstable on a whitened Gaussian."""
    full_gain_pushes: int = 5
    """The gain falls as one over the root of the count, after about this many pushes."""
    average_recency: int = 3
    """The average weighs the n-th value by n to the power of one less than this, so early errors fade."""


@dataclass(frozen=True)
class TrajectoryLength:
    """The ChEES criterion."""

    shortest: float = 1.0
    first_length: float = 1.8
    """A little over the quarter turn, π/2, that makes a whitened Gaussian's draws independent."""
    longest_jitter: float = 1.5
    """The number of steps varies between a half and this multiple of its mean."""
    overhead: int = 5
    """What a transition and its stored draw cost beside the leapfrog steps, in steps."""
    learning_rate: float = 0.35
    unheeded_transitions: int = 5
    """The criterion's first estimates rest on too few draws to act on."""
    first_step_limit: int = 24
    doublings: int = 8
    """Long trajectories are wasted while the scales are still poor, so their limit grows through warm-up."""
    sharpness: int = 12
    """A statistic that jumps 20% further than the slowest gets a tenth of its weight."""
    shortest_memory: float = 0.03
    pace_memory: float = 0.15
    power_memory: float = 0.1
    """Weights of the newest term in running averages: means need many draws, the other two must follow the length."""
    least_jump: float = 0.02
    largest_jump: float = 4.0
    independent_jump: float = 2.0
    """Standardised mean squared jumps: of a stuck statistic, a perfectly antithetic one and independent draws."""
    antithetic_worth: float = 0.7
    """Past independence, means gain but variances and tails do not."""
    largest_slope: float = 6.0
    quiet_power: float = 0.25
    """Bounds that keep one wild trajectory from dominating, and noise near the optimum from being amplified."""


@dataclass(frozen=True)
class JointTrial:
    """The trial of a dense metric over all blocks, which follows a warm-up that ended with long trajectories."""

    largest: int = 400
    """Entries of a position. The metric's memory and arithmetic grow as the square."""
    cycles_per_entry: float = 4.0
    shortest_warmup: int = 100
    fewest_steps: float = 10.0
    """Hardly any posterior takes fewer under a dense metric, so a trial needs more than this times a step's rise in cost."""
    least_cycles: float = 2.5e9
    """Of the rest of a run. A trial's Python takes about a third of that, which is also what a winning one tends to save."""
    first_window: int = 40
    windows: tuple[int, ...] = (30, 60, 50)
    """Under the blocks' own metrics, and then under the dense one. The last only tunes the step and the length."""
    draws_per_entry: int = 2
    longest_stretch: float = 3.0
    """Windows stretch, at most this much, until the first has so many draws for each entry."""
    first_ridge: float = 0.01
    later_ridge: float = 0.1
    """Times the dimension over the draws. The first fit has only scales to shrink towards."""
    first_step: float = 0.3
    first_length: float = 2.5
    hopeless: float = 1.56
    """The trial ends as soon as a win would take this many times the old yield from each trajectory."""
    slowest: int = 3
    least_gain: float = 1.2
    """Both yields are noisy, and the blocks' own metrics hold further from the anchors."""
    least_late_gain: float = 0.4
    """In a second trial, whose windows seldom meet the rare excursions that hold a run back and favour a dense metric."""


@dataclass(frozen=True)
class Walls:
    """Places beyond which the density is zero."""

    share: float = 0.5
    """Trajectories are shortened until no more than this share of them end beyond one."""
    shortest: float = 1e-3
    widest: float = 1.3
    """A scale's limit, in sds. It leaves room for their error where there is no wall."""
    least_confinement: float = 0.1
    """An entry that still wanders freely is taken to have ten times the variance that it has shown."""


@dataclass(frozen=True)
class Restarts:
    """Which chains are stragglers, and the estimate of their modes' masses."""

    gap: float = 25.0
    sds: float = 6.0
    """A straggler lies below the best chain by the gap plus this many sds of a Gaussian's log density.
    Its mode's log mass must lie as far below the heaviest, which leaves room for the error of that estimate."""
    trial_steps: tuple[float, ...] = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)
    """Shares of the step size. A chain that can take none of them is stuck."""
    step: float = 0.3
    """Curvature is measured over this share of a mode's width, so that kinks and rounding count for little."""
    rounds: int = 12
    round_probes: int = 4
    """Of the search for each chain's own scales. A round changes one at most tenfold."""
    lanczos_steps: int = 40
    lanczos_probes: int = 3
    exhausted: float = 1e-4
    """A Lanczos residual this short is the error of the differences: the probe has no directions left."""
    flattest: float = 1e-8
    """One estimate takes a curvature that is not resolved to be at that limit, and the other as low as this."""
    standard_errors: int = 2


@dataclass(frozen=True)
class SweepWarmup:
    """How many sweeps are taken between draws."""

    warmup: int = 90
    """Exact updates need no tuning, only time to leave the mode; slow chains get more sweeps in each iteration."""
    block: int = 3
    """Iterations that are made in one call, since the Python around a call costs more than a small table's sweeps."""
    stages: int = 3
    shortest_stage: int = 10
    wanted_correlation: float = 0.45
    """Storing and judging a draw costs more than a sweep, so sweeps are added until draws are this loosely tied."""
    largest_correlation: float = 0.9
    """A stage is too short to measure a higher correlation."""


SETTLING = Settling()
WINDOWS = Windows()
STEP_SIZE = StepSize()
CHEES = TrajectoryLength()
JOINT = JointTrial()
WALLS = Walls()
RESTARTS = Restarts()
SWEEPS = SweepWarmup()

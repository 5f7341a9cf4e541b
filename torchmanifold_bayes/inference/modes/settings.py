"""The tuning constants of the search for modes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DefaultSearch:
    """When a run that was not asked to search does so. It then takes about a tenth of the run's gradients."""

    starts: int = 16
    """A basin that draws a quarter of the starts is missed once in a hundred searches."""
    few_unknowns: int = 100
    """Up to this many, a step's cost is mostly Python's, so twice the starts cost little more."""
    largest: int = 2500
    """Unknowns. Beyond about this many, modes cannot be weighed in the time that sampling one takes."""
    shortest_run: int = 1500
    """Transitions of all chains. A shorter run costs less than three searches."""
    cheap_cells: int = 25_000
    fewest_starts: int = 4
    """A route that draws the gaps is far quicker than the density that is climbed, so a larger table gets fewer starts."""
    gpu_starts: int = 64
    gpu_numbers: int = 2**23
    """A GPU climbs from as many as take no longer than one, which is while all their numbers are about so many."""
    bytes_per_number: int = 200
    """Each start is probed in three directions at once, in two recordings and with gradients."""


@dataclass(frozen=True)
class Climbing:
    """The dispersed starts, and L-BFGS from them."""

    nearest: float = 1.0
    farthest: float = 16.0
    farthest_in_a_chart: float = 2.0
    """How far off another mode lies is unknown, so the starts reach these multiples of a parameter's size."""
    rounds: int = 6
    steps: int = 40
    memory: int = 10
    """Each round measures the curvature anew. A start that is still rising after all is near enough to be sampled."""
    settled: float = 0.5
    """A rise in log density over a round, after which Laplace's approximation allows for the rest."""
    probes: int = 3
    probe_step: float = 0.3
    most_rescalings: int = 12
    settled_units: float = 0.8
    """Units need be right only within a factor of two, which a few probes give; twelve rescalings span any data's."""
    first_unit: float = 0.1
    longest_move: float = 2.0
    """Shares of a ceiling, or of one where there is none."""
    backtracking: float = 0.3
    plunge: tuple[float, float] = (10.0, 2.0)
    neck: float = 0.9
    """A start is in a funnel if it loses this share of a round's rise in log volume. The rise must stand out from the
    noise in the units: by a constant, and a multiple of the root of the dimension."""
    wall_gap: float = 0.01
    retreats: int = 12
    """An end is against a wall if so many units uphill lead outside. It then tries halves of the way back to its start."""
    nudges: int = 16
    last_digits: float = 16.0
    rounding: float = 10.0
    """A height that moves this far, when the entries move by that many units in the last place, could not be sampled.
    Rounding error takes only a few values, so several nudges may leave it the same."""


@dataclass(frozen=True)
class Peaks:
    """Which peaks are distinct, and Laplace's approximation to their masses."""

    path_points: int = 9
    least_dip: float = 0.5
    """Two peaks are one if the density nowhere on the line between them falls this far below both."""
    equal_height: float = 0.3
    """Climbs to mirror images end this close in height."""
    mirror_probes: int = 4
    mirror_widths: float = 3.0
    mirror_share: float = 0.02
    """Their invariants differ by less than this many moves of one unit would make them, plus this share of their size."""
    mirror_sds: float = 0.5
    mirror_draws: int = 256
    """The same for the means of two runs, of which this many draws give each to a tenth of an sd."""
    laplace_error: tuple[float, float] = (3.0, 0.3)
    diagonal_error: tuple[float, float] = (25.0, 4.0)
    """Allowances in log mass: a constant, and a multiple of the root of the dimension."""
    probes: int = 6
    lanczos_steps: int = 20
    """They give a log mass to within a few units in a thousand dimensions, which is enough to drop most peaks."""
    difference: float = 0.05
    """In units of the curvature: short enough to be linear, and long beside float32's rounding."""
    flattest: float = 1e-6
    """A floor on the curvatures, a thousand units wide."""


@dataclass(frozen=True)
class Weighing:
    """The runs from further peaks, whether they overlap, and Bennett's estimate of their masses."""

    most_runs: int = 12
    """More modes than this are mostly an undeclared symmetry's, and each takes a whole run."""
    glimpse: tuple[int, int] = (15, 40)
    """Iterations of warm-up. Chains from a mere bump on a known mode have spread over that mode by then."""
    pilot_draws: int = 100
    fewest_compared: int = 20
    compared: int = 2000
    """Draws in all: fewer show no shape, and more only cost time."""
    rough: float = 1.0
    fine: float = 0.1
    """Errors of a log mass: enough to tell a negligible mode, and about what 400 independent draws would give."""
    least_ridge: float = 0.01
    """In units of each entry's variance. It also covers the directions in which a constraint holds the draws still."""
    near: float = 0.75
    visiting_share: float = 0.01
    """A peak is visited if this share of the draws goes that far towards it."""
    lingering_share: float = 0.05
    """A run that reaches a known mode, yet keeps this share at its own peak, shows a part that the known run missed."""
    seldom_entered: float = 2.5
    """In log mass. Chains that leave so much lighter a mode hardly come back, so their run would never converge."""
    narrower: float = 5.0
    """In log volume. Draws may pass on all sides of a peak that is this much narrower, and never enter it."""
    apart: float = 2.0
    typical_ratio: float = 3.0
    largest_ratio: float = 20.0
    """Runs differ if their means are this many sums of their sds apart, or if most or any of their sds differ so much."""
    passages: tuple[tuple[int, int], ...] = (
        (0, 48),
        (16, 8),
        (64, 8),
        (0, 2000),
        (16, 128),
        (256, 8),
        (64, 64),
        (256, 32),
    )
    """Steps of annealing, and the most paths each way. The first three are enough to show that most modes are negligible;
    one that matters, and is far from Gaussian, needs the longer ones."""
    hopeless: float = 4.0
    """If a few paths of some length left this error, more of that length would not overlap either."""
    fewest_draws: int = 100
    least_shaping: int = 400
    shaping_per_entry: int = 2
    """Draws whose forces shape the Gaussian. More would cost more gradients than they save."""
    outlying: float = 9.0
    """In median deviations, which is six sds of a Gaussian."""
    bisections: int = 60
    least_overlap: float = 4.0
    """In paths. With fewer that could have been taken either way, only bounds are known."""


DEFAULT = DefaultSearch()
CLIMBING = Climbing()
PEAKS = Peaks()
WEIGHING = Weighing()

"""The tuning constants of mode jumping."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Jumping:
    """Finding the regions, fitting their Gaussians, and trying the proposal."""

    stretch: int = 25
    """Draws: enough to average over one region, and fewer than a chain spends in a region that matters."""
    most_directions: int = 4
    most_regions: int = 6
    ridge: float = 0.05
    """In units of each entry's variance. It also covers the directions that an anchor holds still."""
    radius: float = 2.5
    separation: float = 5.0
    fewest_stretches: int = 3
    """In sds within a stretch: this many stretches lie within the radius of a region's place, and no other place is near."""
    largest_size: int = 1500
    """Each mode has a dense matrix, whose products would by now cost more than the density."""
    most_draws: int = 16_000
    """More would hardly improve the modes' shapes, and only take memory."""
    aligning_rounds: int = 3
    pooled_draws: int = 300
    """A mode's shape is shrunk towards that of all modes together, which counts for this many draws."""
    annealing_steps: tuple[int, ...] = (20, 40, 80)
    good_rate: float = 0.15
    least_rate: float = 0.05
    """The first to reach a good rate is taken; fewer steps join only the nearest modes. Below the least, a rate is luck."""
    trials: int = 96
    trial_spacing: int = 8
    """Jumps are tried from every eighth draw. Those are left out of the shapes, which would flatter them."""
    step_cost: int = 8
    """In leapfrog steps: two gradients and their products, and as much again for the draws between jumps."""
    round_trip: float = 1e-4
    """A vector that `flatten` does not give back to within this is none of its anchor's."""


JUMPS = Jumping()

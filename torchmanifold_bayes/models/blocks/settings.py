"""The tuning constants of the fit by blocks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Blocks:
    chunk: int = 2**19
    """Cells that are worked on at once: their temporaries stay in the cache, and their products run at full speed."""
    largest_rise: float = 1.5
    largest_move: float = 3.0
    """Of any cell's natural parameter in one step. Newton's method overshoots an exponential upwards."""
    largest_variance: float = 4.0
    """Of a cell's natural parameter. Beyond it an average of exponentials would feed on itself."""
    renewal: float = 0.7
    """The share of a block's precision that one sweep replaces; all of it can oscillate."""
    momentum: float = 0.8
    """Components of like size part as slowly as in the power method, and this speeds that severalfold."""
    tolerance: float = 0.01
    """The fit has settled when a sweep moves the columns' parameters by this many sds, in root mean square."""
    dispersion_period: int = 3
    """Dispersions are nearly independent of the rest, and their sums cost half a sweep."""
    largest_dispersion_step: float = 1.0
    difference: float = 1e-4
    """In the log of a dispersion, for the curvature of a term that is evaluated in float64."""
    power_iterations: int = 6
    spare_directions: int = 10
    """Of the randomised SVD that gives the start."""
    held_sweeps: int = 4
    """A module holds only the centre, so these find the spread about a warm start before anything moves."""


BLOCKS = Blocks()

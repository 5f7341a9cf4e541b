"""What a default run tries when it is far from converged: restarts, jumps between modes, a dense metric or more steps.

Its draws so far then become warm-up, so those that it returns come from one fixed kernel.
"""

import math
import time

from ....posterior import Posterior
from ....posterior.diagnostics import statistic
from ..adaptation.settings import WALLS
from ..mode_jumping.learning import learn_jumps
from .run import Run
from .settings import REMEDIES


def _tries_restarts(run: Run) -> bool:
    """A chain may find a far better mode too late for warm-up to move the others. They then tune again, once."""
    before, like = len(run.sampler.restarts), run.density.sites[0].start
    if any(restart["iteration"] == run.warmup for restart in run.pool.join(run.sampler.restarts)):
        return False
    run.sampler.restart_stragglers(run.warmup)
    if has_moved := bool(run.pool.total(like.new_tensor(len(run.sampler.restarts) - before))):
        run.iteration = 0
    return has_moved


def _tries_jumps(run: Run, posterior: Posterior, is_last_chance: bool) -> bool:
    """Each search has twice the draws of the last, so all that they discard is less than the final run."""
    if (
        run.flat is None
        or run.goal < 2 * run.searched
        or any(s.name not in posterior for s in run.density.sites)
    ):
        return False
    if posterior.chains * posterior.draws < REMEDIES.draws_per_entry * run.flat.size and not is_last_chance:
        return False
    run.searched, steps = run.goal, float(posterior.stats["steps"].double().mean())
    with run.threads():
        jumps = learn_jumps(run.density, run.flat, dict(posterior), steps, run.generator, run.pool)
    run.jumps = jumps or run.jumps
    return jumps is not None


def _tries_dense_metric(run: Run) -> bool:
    """It tunes the steps anew, so it comes before any are added."""
    with run.threads():
        return not run.is_lengthened and run.sampler.take_dense_metric()


def _tries_longer_trajectories(run: Run, posterior: Posterior) -> bool:
    """A trajectory keeps its energy, so if that is what mixes slowly, as in a funnel, length does not help."""
    health, energy = posterior.diagnose(), posterior.stats.get("energy")
    if run.is_lengthened or energy is None or health.invariant_rhat > REMEDIES.stuck_rhat:
        return False
    if (
        "wall" in posterior.stats
        and float(posterior.stats["wall"].double().mean()) * REMEDIES.lengthening > WALLS.share
    ):
        return False
    is_diffusing = statistic("ess", energy.unsqueeze(2)) > REMEDIES.lengthening * health.invariant_ess
    run.is_lengthened = bool(is_diffusing) and run.sampler.lengthen(REMEDIES.lengthening)
    if run.is_lengthened and run.jumps:
        run.jumps.period = math.ceil(run.jumps.period / REMEDIES.lengthening)
    return run.is_lengthened


def _tries_shorter_steps(run: Run, posterior: Posterior) -> bool:
    """A neck that warm-up never met can hold a chain for long. Steps are added again only if they are still coarse."""
    divergent = posterior.stats.get("divergent")
    if divergent is None or float(divergent.double().mean()) < REMEDIES.many_divergences:
        return False
    if run.is_lengthened and not posterior.stats["acceptance"][~divergent].mean() < REMEDIES.fine_acceptance:
        return False
    run.is_lengthened |= (is_shortened := run.sampler.shorten_step(REMEDIES.shortening))
    return is_shortened


def begins_again(run: Run, posterior: Posterior, shortfall: float, is_last_chance: bool) -> bool:
    """Whether a remedy was found for a run that is `shortfall` times too short."""
    since = time.perf_counter()
    least = REMEDIES.least_first_shortfall if run.shortfall is None else REMEDIES.least_shortfall
    if least < shortfall < math.inf:
        is_found = _tries_restarts(run) or (
            _tries_jumps(run, posterior, is_last_chance)
            | (
                _tries_dense_metric(run)
                or _tries_shorter_steps(run, posterior)
                or _tries_longer_trajectories(run, posterior)
            )
        )
    else:
        is_found = REMEDIES.least_diverging_shortfall < shortfall < math.inf and _tries_shorter_steps(
            run, posterior
        )
    if is_found:
        run.begin_again(since)
    return is_found

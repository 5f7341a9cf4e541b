"""How long a default run is: it grows until it has converged, or says why it stopped."""

import math

from ...._memory import memory_limit
from ....posterior import Posterior
from ....posterior.diagnostics import ESS_LIMIT, RHAT_LIMIT, VERY_MANY, Diagnosis
from .draws import bytes_per_draw, require_room, select
from .remedies import begins_again
from .run import Run
from .settings import STOPPING


def _shortfall(health: Diagnosis, tails: bool = True) -> float:
    """The factor by which the run is too short: R-hat − 1 and 1/ESS both fall as one over the number of draws."""
    allowed = health.rhat_limit - 1 if health.rhat_limit > RHAT_LIMIT else STOPPING.margin * (RHAT_LIMIT - 1)
    disagreement = max(
        (health.invariant_rhat - 1) / allowed, (health.log_prob_rhat - 1) / (health.rhat_limit - 1)
    )
    ess = min(health.invariant_ess, health.log_prob_ess, health.tail_ess if tails else math.inf)
    with_signs = max((health.rhat - 1) / allowed, ESS_LIMIT / max(health.ess, 1))
    with_signs = with_signs if with_signs < STOPPING.parted_by_signs else 0
    return max(disagreement, ESS_LIMIT / max(ess, 1), health.stall, with_signs)


class Plan:
    """Sets a run's first goal and its thinning. With `draws` given, the run never grows."""

    def __init__(self, run: Run, draws: int | None, thin: int | None) -> None:
        self.run, self.grows, self.chains = run, draws is None, run.density.chains * run.pool.size
        run.thin, run.goal = thin or 1, draws or 0
        self.limit = STOPPING.most_compiled_draws if run.sampler.is_compiled else STOPPING.most_draws
        if self.grows:
            sizes = {name: value[0].numel() for name, value in run.everything.items()}
            skipped = set(run.density.target.hooks.unidentified())
            is_large = sum(sizes.values()) > VERY_MANY
            judges_many = sum(size for name, size in sizes.items() if name not in skipped) > VERY_MANY
            in_all = STOPPING.first_verdict_draws if judges_many else STOPPING.first_draws_in_all
            wanted = max(STOPPING.first_draws, in_all // self.chains)
            # While memory allows, `keep` changes neither what is judged nor how long the run is.
            run.stored = list(run.everything)
            if is_large and wanted > self.room:
                run.stored = run.needed
            spacing = (
                1
                if run.sampler.spaces_draws
                else min(STOPPING.most_thinning, math.ceil(2 * wanted / self.room))
            )
            if (
                spacing == 1
                and not (thin or judges_many or run.sampler.spaces_draws)
                and self.room < 4 * wanted
            ):
                # The run could double only once. The first look still comes after as many transitions.
                wanted, spacing = wanted // 2, 2
            run.goal, run.thin = min(wanted, self.room), thin or spacing
        self.first_goal = run.goal
        require_room(self.size * run.goal)

    @property
    def size(self) -> int:
        """The bytes of one stored draw of all chains."""
        return bytes_per_draw(select(self.run.everything, self.run.stored)) * self.run.pool.size

    @property
    def room(self) -> int:
        """How many draws of each chain fit."""
        room = max(STOPPING.fewest_draws, STOPPING.budget // (2 * self.size))
        needed = math.ceil(STOPPING.verdict_draws / self.chains)
        return (
            max(room, needed)
            if needed * self.size <= min(STOPPING.stretched_budget, memory_limit() / 4)
            else room
        )

    def _reason_to_stop(self, shortfall: float) -> str | None:
        run = self.run
        if run.goal >= self.room:
            return (
                "more would not fit a default run's memory. Store less with keep=[...], or set thin or draws."
            )
        if run.goal >= self.limit:
            return "that is the limit of a default run. Set draws to go on."
        if not math.isfinite(shortfall):
            return "some draws are not finite."
        stalled = run.shortfall is not None and shortfall > STOPPING.least_improvement * run.shortfall
        if stalled and shortfall * run.goal > min(self.limit, self.room):
            return "it had stopped improving as it grew, so more draws would not help."
        return None

    def extend(self, posterior: Posterior) -> bool:
        """Raise the run's goal if it should go on. If it stops short, the posterior is told why."""
        run, health = self.run, posterior.diagnose()
        shortfall = _shortfall(health)
        if not self.grows or shortfall <= 1:
            return False
        if run.goal >= self.room:
            run.stored = [name for name in run.stored if name in run.needed]
        reason = self._reason_to_stop(shortfall)
        was_lengthened = run.is_lengthened
        # In the first few draws one excursion ruins a tail's ESS, which is no reason to give them up.
        lasting = _shortfall(health, tails=run.shortfall is not None or reason is not None)
        if begins_again(run, posterior, lasting, reason is not None):
            if run.is_lengthened and not was_lengthened:
                # Half as many draws still take more steps than those that were given up.
                run.goal = max(run.goal // 2, min(self.first_goal, run.goal))
            return True
        if reason:
            posterior.info["stopped"] = f"Sampling stopped at {run.goal} draws per chain: {reason}"
            return False
        growth = min(max(STOPPING.overshoot * shortfall, STOPPING.least_growth), STOPPING.most_growth)
        run.goal = min(self.limit, self.room, math.ceil(run.goal * growth / STOPPING.round) * STOPPING.round)
        run.shortfall = shortfall
        return True

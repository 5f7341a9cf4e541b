"""A run from its warm-up to its posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ....posterior import Posterior
from ...results import make_posterior
from .run import Run
from .stopping import Plan

_CHANGED = (
    "The density changed while it was being sampled, and these draws follow the density as it was recorded. "
    "Keep the module and its data fixed, or set TMB_RECORD=0."
)
_MANY_GRADIENTS = 3000
"""Of all chains at once. Without compiled code they take seconds."""
_CURES = {
    "Python reads": "Keep the unknowns as tensors, and choose with torch.where.",
    "a shape depends": "Multiply by the mask, or use torch.where, in place of indexing with it.",
    "outlives": "Compute into new tensors, and change no buffer.",
    "after an error": "Use torch.linalg.cholesky_ex or the like, and test its info with torch.where.",
    "inside try or with": "Take it out of that block; an error there is a rejection anyway.",
    "no compiled form": "Write it in real numbers and dense tensors.",
}
"""By a phrase of the obstacle. The others, such as size, are nothing that an author could mend."""


class Outcome(NamedTuple):
    """`notes` are what to warn of beside the diagnosis. An interrupted run is not judged, which could take seconds."""

    posterior: Posterior
    notes: list[str]
    is_interrupted: bool = False


class Job:
    def __init__(self, run: Run, plan: Plan, info: dict[str, Any]) -> None:
        self.run, self.plan, self.info = run, plan, info

    def _result(self) -> Posterior:
        run = self.run
        values, stats, info = run.results()
        return make_posterior(run.density.target, run.symmetries, values, stats, info | self.info)

    def _slowness(self) -> list[str]:
        """A loop over chains was warned of before the run. Other obstacles cost too little to mention in a short one."""
        density = self.run.density
        if density.evaluations[0] < _MANY_GRADIENTS or not (density.recordable and density.obstacle):
            return []
        cures = [cure for phrase, cure in _CURES.items() if phrase in density.obstacle]
        return [
            f"{density.obstacle} A small model is then ten or more times slower. {cure}" for cure in cures[:1]
        ]

    def _until(self, goes_on: Callable[[Posterior], bool], count: int | None = None) -> Outcome:
        run = self.run
        try:
            while True:
                run.warm_up()
                run.draw(count)
                run.save(always=True)
                posterior = self._result()
                if not goes_on(posterior):
                    posterior.info |= {} if run.sampler.audit() else {"doubts": [_CHANGED]}
                    return Outcome(posterior, self._slowness())
                del posterior
        except KeyboardInterrupt:
            if run.store.count == 0 or run.pool.size > 1:
                raise
            posterior = self._result()
            note = (
                f"Interrupted: returning the {posterior.draws} draws per chain made so far. They may not have "
                "converged; see posterior.diagnose()."
            )
            return Outcome(posterior, [note], True)

    def pilot(self, draws: int) -> Outcome:
        """At least the first `draws` of each chain, which `finish` then goes on from."""
        return self._until(lambda _: False, draws)

    def finish(self, unless: Callable[[Posterior], bool] = lambda _: False) -> Outcome:
        """To convergence, or to a look at which `unless` says that more draws are not worth their time."""
        return self._until(lambda posterior: not unless(posterior) and self.plan.extend(posterior))

"""Jumps are valid between any regions, so a posterior with one mode can test them."""

import contextlib
from unittest import mock

import torch

from tests.support import tuned
from torchmanifold_bayes.inference.mcmc.driver import remedies, stopping
from torchmanifold_bayes.inference.mcmc.mode_jumping import learning
from torchmanifold_bayes.inference.mcmc.mode_jumping.proposal import ModeJump
from torchmanifold_bayes.inference.mcmc.mode_jumping.regions import Regions
from torchmanifold_bayes.inference.mcmc.mode_jumping.settings import JUMPS

LEAST_ACCEPTED = 0.1
"""A move that is always refused keeps any law."""


def halves(vectors):
    """Split by the last entry, between two quantiles that are not symmetric about its median."""
    direction = torch.eye(vectors.shape[2], dtype=vectors.dtype)[:, -1:]
    return Regions(direction, vectors[..., -1].quantile(vectors.new_tensor([0.15, 0.6])).unsqueeze(1))


@contextlib.contextmanager
def forced_jumps(draws, alone=True):
    """A run's own draws only teach its jumps. Then it makes `draws` more, by jumps `alone` or with its kernel."""

    def extend(plan, posterior):
        if plan.run.jumps:
            return False
        sampler, plan.run.goal = plan.run.sampler, draws
        if alone:
            sampler.advance = lambda *_: ({n: v.unsqueeze(1) for n, v in sampler.values().items()}, {})
        assert remedies.begins_again(plan.run, posterior, 10.0, True)
        plan.run.jumps.period = 1
        return True

    accepted, jump = [], ModeJump.__call__

    def counted(*arguments):
        moved, takes = jump(*arguments)
        accepted.append(takes)
        return moved, takes

    shortcuts = {
        "find_regions": halves,
        "slowest_passage": lambda _: 1e9,
        "_rate": lambda *_: 1.0,
    }
    with (
        mock.patch.object(stopping.Plan, "extend", extend),
        mock.patch.multiple(learning, **shortcuts),
        tuned(JUMPS, annealing_steps=(6,)),
        mock.patch.object(ModeJump, "__call__", counted),
    ):
        yield
    share = torch.cat(accepted).double().mean()
    print(f"\n{share:.0%} of the jumps were accepted")
    assert share > LEAST_ACCEPTED

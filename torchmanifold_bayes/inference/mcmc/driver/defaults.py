"""The route, the kernel and the number of chains that a run gets when the caller names none."""

from typing import Any

import torch

from ....parameters.data import row_count
from ....parameters.density import Density
from ....parameters.routes import GENERAL, Route
from ....parameters.start_checks import check_density
from ....parameters.target import Target
from ...distributed import Pool
from ...routing.choice import Choice, choose_route, requires_gibbs
from ..base import Kernel
from ..kernels.augmented import ImputingHMC
from ..kernels.gibbs import Gibbs
from ..kernels.hmc import GeodesicHMC
from ..kernels.sghmc import SGHMC
from ..kernels.sweep import ExactSweep
from .draws import default_chains, require_room_for_chains, work_per_chain

_LEAST_GPU_WORK = 2**19
"""Numbers in a step of all chains. Compiled code does so many in about the time that a graph of 100 kernels should take."""


def own_kernel(route: Route) -> Kernel:
    if route.conditionals:
        return Gibbs()
    return ExactSweep() if route.sweep else ImputingHMC() if route.augmentation else GeodesicHMC()


def route_for(
    target: Target, kernel: Kernel | None, name: str | None, remembered: dict[str, Any], is_sharded: bool
) -> Choice:
    """The route of a call of `sample`. `remembered` are a checkpoint's settings, which stand in for the defaults."""

    def misfit(route: Route) -> str | None:
        if requires_gibbs(target) and not route.conditionals:
            return "it would move every parameter by its gradient"
        if kernel is not None and not kernel.takes(route):
            return f"it cannot run under kernel={type(kernel).__name__}()"
        own = {"kernel": repr(kernel or own_kernel(route)), "route": route.name}
        is_kept = name or all(remembered.get(key, value) == value for key, value in own.items())
        return None if is_kept else "the checkpoint was made by another"

    has_blocks = isinstance(kernel, Gibbs) and kernel.blocks is not None
    if (
        requires_gibbs(target)
        and not has_blocks
        and (name == GENERAL.name or not (kernel or Gibbs()).uses_conditionals)
    ):
        raise ValueError("This module can be sampled only by its own sweep; leave kernel and route out.")
    name = name or (GENERAL.name if has_blocks or isinstance(kernel, SGHMC) else None)
    insists = bool(remembered) or isinstance(kernel, Gibbs)
    choice = choose_route(target, name, misfit, insists=insists, is_sharded=is_sharded)
    if is_sharded and not (kernel or own_kernel(choice.route)).shares_rows:
        raise ValueError("distributed='rows' needs kernel=GeodesicHMC().")
    if choice.route is GENERAL and (kernel is None or kernel.uses_batched_density):
        check_density(target)
    return choice


def cpu_advice(density: Density) -> str | None:
    """For a job whose steps would leave a GPU waiting for their launch."""
    if density.target.device.type != "cuda":
        return None
    work = density.chains * max(work_per_chain(density), density.target.work * (density.custom is None))
    if work >= _LEAST_GPU_WORK:
        return None
    return (
        "This job is small enough that compiled code on the CPU is likely to be quicker: pass module.cpu()."
    )


def make_density(
    target: Target, kernel: Kernel, choice: Choice, chains: int | None, pool: Pool, shards: Any
) -> Density:
    custom = choice.route.augmentation(choice.density) if choice.route.augmentation else choice.density
    if chains is None:
        work = torch.tensor(float(work_per_chain(Density(target, 1, custom))), device=target.device)
        chains = default_chains(
            int((shards or pool).mean(work)), target.device, target.work * (custom is None and pool.size == 1)
        )
        chains = min(chains, kernel.most_default_chains or chains) * pool.size
    else:
        require_room_for_chains(
            "chains", chains // pool.size, work_per_chain(Density(target, 1, custom)), target.device
        )
    if chains % pool.size:
        raise ValueError(f"chains must be a multiple of the {pool.size} ranks, but is {chains}.")
    density = Density(target, chains // pool.size, custom)
    if shards is not None and custom is None:
        target.require_pair("distributed='rows'")
        density.rows, density.combine = row_count(target.data) * shards.size, shards.mean_each
    return density

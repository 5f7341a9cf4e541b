"""The kernel and the number of chains that a run gets when the caller names none."""

from typing import Any

import torch

from ....parameters.data import row_count
from ....parameters.density import Density
from ....parameters.hooks import BatchedDensity
from ....parameters.target import Target
from ...distributed import Pool
from ..base import Kernel
from ..kernels.augmented import ImputingHMC
from ..kernels.gibbs import Gibbs
from ..kernels.hmc import GeodesicHMC
from ..kernels.sweep import ExactSweep
from .draws import default_chains, work_per_chain


def _restated_density(target: Target, shards: Any) -> BatchedDensity | None:
    if shards is None:
        return target.module.batched_density(*target.data) if target.hook("batched_density") else None
    return (
        target.module.sharded_density(shards.total, *target.data) if target.hook("sharded_density") else None
    )


def prefers_gibbs(target: Target) -> bool:
    asked = target.hook("prefers_gibbs")
    return target.hook("conditionals") is not None and (asked is None or asked(*target.data))


def choose_kernel(
    target: Target, kernel: Kernel | None, shards: Any, remembered: str | None
) -> tuple[Kernel, BatchedDensity | None]:
    """The kernel, and the module's own density if it can use one. `remembered` is a checkpoint's kernel."""
    if prefers_gibbs(target):
        kernel = kernel or Gibbs()
        if getattr(target.module, "requires_gibbs", False) and not kernel.uses_conditionals:
            raise ValueError(
                f"This {type(target.module).__name__} can be sampled only by its own sweep; leave kernel out."
            )
    if shards is not None and kernel is not None and not kernel.shares_rows:
        raise ValueError("distributed='rows' needs kernel=GeodesicHMC().")
    custom = _restated_density(target, shards) if kernel is None or kernel.uses_batched_density else None
    if kernel is not None:
        return kernel, custom
    if custom is not None and remembered != repr(GeodesicHMC()):
        moving = [site.name for site in target.unknowns if site.name not in custom.collapsed]
        if custom.sweep(moving) is not None:
            return ExactSweep(), custom
        if (completion := custom.completion()) is not None:
            return ImputingHMC(), completion
    return GeodesicHMC(), custom


def make_density(
    target: Target, kernel: Kernel, custom: BatchedDensity | None, chains: int | None, pool: Pool, shards: Any
) -> Density:
    if chains is None:
        work = torch.tensor(float(work_per_chain(Density(target, 1, custom))), device=target.device)
        chains = default_chains(int((shards or pool).mean(work)), target.device)
        chains = min(chains, kernel.most_default_chains or chains) * pool.size
    if chains % pool.size:
        raise ValueError(f"chains must be a multiple of the {pool.size} ranks, but is {chains}.")
    density = Density(target, chains // pool.size, custom)
    if shards is not None and custom is None:
        target.require_pair("distributed='rows'")
        density.rows, density.combine = row_count(target.data) * shards.size, shards.mean_each
    return density

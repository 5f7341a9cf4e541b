"""`sample`: from a module and data to a posterior."""

import math
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from ..._checks import InferenceWarning, require_choice, require_count
from ..._random import Seed, as_generator
from ...parameters.data import row_count
from ...parameters.density import Density
from ...parameters.target import LogProb, Target, device_of
from ...posterior import Posterior
from ...posterior.diagnostics import ESS_LIMIT, RHAT_LIMIT
from ..batches import split_loader
from ..distributed import Pool, RankPool
from ..results import make_posterior
from .base import Context, Kernel
from .checkpoint import Checkpoint, fingerprint, remembered_seed
from .compiling import compile_sampler
from .draws import DEFAULT_BUDGET, bytes_per_draw, default_chains, require_room, work_per_chain
from .gibbs import Gibbs
from .hmc import GeodesicHMC
from .run import Run
from .sghmc import SGHMC

_MOST_DRAWS = 6000
# Stopping just under the limit would leave functions of the parameters just over it.
_MARGIN = 0.85


def sample(
    module: nn.Module,
    *data: Any,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int | None = None,
    kernel: Kernel | None = None,
    seed: Seed = None,
    keep: Collection[str] | None = None,
    thin: int | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = True,
    log_prob: LogProb = None,
    initialize: bool = True,
    compile: bool = False,
    distributed: str | None = None,
    timeout: float = 300.0,
) -> Posterior:
    """Sample the posterior of a module's trainable parameters. The module is left as it was.

    Args:
        data: the arguments of the module's density; rows are observations.
        draws: stored draws per chain. By default the run goes on until R-hat ≤ 1.01 and ESS ≥ 400, and stops
            with a warning when that is out of reach within 6,000 draws.
        warmup, chains: chosen from the problem's size by default.
        kernel: from `tmb.kernels`. The default is the module's Gibbs sampler if it has one, else `GeodesicHMC`.
        seed: an integer or a `torch.Generator`.
        keep: the names to store; all by default.
        thin: transitions per stored draw. The default is 1, or what holds a default run's draws to 1 GiB.
        checkpoint: a folder. The same call resumes from it, and a larger `draws` extends a finished run.
        log_prob: `fn(module, *data)`, or the pair `(prior_fn(module), per_row_likelihood_fn(module, *data))`.
        initialize: whether a module that can start itself from the data does so.
        compile: run the leapfrog step through `torch.compile`.
        distributed: under torchrun, "chains" splits the chains over the ranks, and "rows" says that each rank
            was passed its own rows. Every rank gets the whole posterior.
        timeout: the seconds to wait for another rank.

    Ctrl-C returns the draws made so far.

    >>> X = torch.randn(40, 5, dtype=torch.float64) * torch.tensor([9, 5, 1, 1, 1])
    >>> posterior = tmb.sample(tmb.models.PPCA(5, 2), X, seed=0, progress=False)
    """
    for name, count in {"draws": draws, "chains": chains, "thin": thin}.items():
        if count is not None:
            require_count(name, count)
    if warmup is not None:
        require_count("warmup", warmup, 0)
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be an instance such as tmb.kernels.NUTS(), but got {kernel!r}.")
    require_choice("distributed", distributed, (None, "chains", "rows"))
    keep = [keep] if isinstance(keep, str) else keep
    if checkpoint is not None and distributed:
        raise ValueError("checkpoint cannot be combined with distributed; save the posterior instead.")
    seed = remembered_seed(checkpoint) if checkpoint is not None and seed is None else seed
    device = device_of(module)
    ranks = RankPool(device, timeout) if distributed else Pool()
    generator = _rank_generator(seed, device, ranks, distributed)
    data, loader = split_loader(data)
    if loader is not None:
        if not isinstance(kernel := kernel or SGHMC(), SGHMC) or checkpoint is not None:
            raise ValueError(
                "A DataLoader needs kernel=SGHMC() and no checkpoint; otherwise pass the tensors."
            )
        kernel = replace(kernel, loader=loader)
    target = Target(module, data, log_prob, generator, initialize, ranks.share_start)
    kernel = _choose_kernel(target, kernel)
    if target.hook("run_defaults"):
        given = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin}
        advised = target.module.run_defaults()
        draws, warmup, chains, thin = (
            advised.get(key) if value is None else value for key, value in given.items()
        )
    pool = ranks if distributed == "chains" else Pool()
    density = _make_density(target, kernel, chains, pool, ranks if distributed == "rows" else None)
    context = Context(density, generator, pool)
    warmup = kernel.default_warmup(density.chains * pool.size) if warmup is None else warmup
    with torch.no_grad(), tqdm(disable=not progress or ranks.rank > 0, leave=False) as bar:
        run = Run(kernel.start(context), context, warmup, keep, bar)
        most = _plan(run, draws, thin)
        if checkpoint is not None:
            settings = {"kernel": repr(kernel), "chains": density.chains, "warmup": warmup, "thin": thin or 1}
            settings |= {"keep": keep and list(keep), "seed": seed if isinstance(seed, int) else None}
            run.resume(Checkpoint(checkpoint, fingerprint(target, settings), target))
            run.goal = draws or run.goal
        if compile:
            compile_sampler(run.sampler)
        posterior = _complete(run, kernel, most)
    for problem in posterior.diagnose().problems:
        warnings.warn(problem, InferenceWarning, stacklevel=2)
    return posterior


def _rank_generator(
    seed: Seed, device: torch.device, ranks: Pool, distributed: str | None
) -> torch.Generator:
    """Ranks that share the chains need one stream; ranks with their own chains need different ones."""
    generator = as_generator(seed, device)
    if distributed is None:
        return generator
    shared = int(ranks.gather(torch.randint(2**31, (1,), generator=generator, device=device))[0])
    return as_generator(shared + (ranks.rank if distributed == "chains" else 0), device)


def _choose_kernel(target: Target, kernel: Kernel | None) -> Kernel:
    has_sweep = target.hook("conditionals") is not None
    if kernel is None:
        return Gibbs() if has_sweep else GeodesicHMC()
    if has_sweep and getattr(target.module, "requires_gibbs", False) and not isinstance(kernel, Gibbs):
        raise ValueError(
            f"This {type(target.module).__name__} can be sampled only by its own sweep; leave kernel out."
        )
    return kernel


def _make_density(target: Target, kernel: Kernel, chains: int | None, pool: Pool, shards: Any) -> Density:
    custom = None
    if shards is not None and not isinstance(kernel, GeodesicHMC):
        raise ValueError("distributed='rows' needs kernel=GeodesicHMC().")
    if kernel.uses_batched_density:
        if shards is None and target.hook("batched_density"):
            custom = target.module.batched_density(*target.data)
        elif shards is not None and target.hook("sharded_density"):
            custom = target.module.sharded_density(shards.total, *target.data)
    if chains is None:
        work = torch.tensor(float(work_per_chain(Density(target, 1, custom))), device=target.device)
        chains = default_chains(int((shards or pool).mean(work)), target.device) * pool.size
        chains = min(chains, 4 * pool.size) if isinstance(kernel, SGHMC | Gibbs) else chains
    if chains % pool.size:
        raise ValueError(f"chains must be a multiple of the {pool.size} ranks, but is {chains}.")
    density = Density(target, chains // pool.size, custom)
    if shards is not None and custom is None:
        target.require_pair("distributed='rows'")
        density.rows, density.combine = row_count(target.data) * shards.size, shards.mean_each
    return density


def _plan(run: Run, draws: int | None, thin: int | None) -> int:
    """Set the first goal and the thinning, and return the most draws that the run may grow to."""
    size = bytes_per_draw(run.current()) * run.pool.size
    run.thin, run.goal, most = thin or 1, draws or 0, 0
    if draws is None:
        wanted = max(400, 2000 // (run.density.chains * run.pool.size))
        # An extension holds the old draws and an aligned copy at once.
        room = max(25, DEFAULT_BUDGET // (2 * size))
        run.goal, most = min(wanted, room), min(_MOST_DRAWS, room)
        run.thin = thin or min(8, math.ceil(2 * wanted / most))
    require_room(size * run.goal)
    return most


def _complete(run: Run, kernel: Kernel, most: int) -> Posterior:
    def result(copy: bool) -> Posterior:
        values, stats, info = run.results(copy)
        return make_posterior(run.density.target, values, stats, info | {"method": repr(kernel)})

    try:
        run.warm_up()
        while True:
            run.draw()
            run.save(always=True)
            posterior = result(copy=run.goal < most)
            health = posterior.diagnose()
            # R-hat − 1 and 1/ESS both fall as one over the number of draws.
            shortfall = max(
                (health.invariant_rhat - 1) / (_MARGIN * (RHAT_LIMIT - 1)),
                ESS_LIMIT / max(health.invariant_ess, 1),
            )
            if run.goal >= most or shortfall <= 1 or not shortfall * run.goal < 3 * most:
                return posterior
            run.goal = min(most, math.ceil(run.goal * min(max(1.1 * shortfall, 1.25), 2) / 50) * 50)
            del posterior
    except KeyboardInterrupt:
        if run.store.count == 0 or run.pool.size > 1:
            raise
        warnings.warn(
            f"Interrupted: returning the {run.store.count} draws per chain made so far.",
            InferenceWarning,
            stacklevel=3,
        )
        return result(copy=False)

"""`sample`: from a module and data to a posterior."""

import secrets
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ... import native
from ..._checks import InferenceWarning, require_choice, require_count
from ..._random import Seed, as_generator
from ...parameters.target import LogProb, Target, device_of
from ...posterior import Posterior
from ..batches import split_loader
from ..distributed import Pool, RankPool
from ..progress import Progress
from ..results import make_posterior
from ..symmetry_checks import checked_symmetries
from .base import Context, Kernel
from .checkpoint import Checkpoint, fingerprint, remembered_settings
from .compiling import warn_uncompiled
from .defaults import choose_kernel, make_density, prefers_gibbs
from .draws import select
from .run import Run
from .sghmc import SGHMC
from .stopping import Plan

_CHANGED = (
    "The density changed while it was being sampled, and these draws follow the density as it was recorded. "
    "Keep the module and its data fixed, or set TMB_RECORD=0."
)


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
        draws: stored draws per chain. By default the run goes on until R-hat ≤ 1.01 and ESS ≥ 400, or
            stops with a warning that says why it did not.
        warmup, chains: chosen from the problem's size by default.
        kernel: from `tmb.kernels`. The default is the module's own sweep if it has one, else `GeodesicHMC`.
        seed: an integer or a `torch.Generator`.
        keep: the names to return; all by default. Their draws are those of a run that keeps everything,
            unless those would not fit a default run's memory. With `draws` given, the rest is not stored.
        thin: transitions per stored draw. The default is 1, or what keeps a default run within its memory.
        checkpoint: a folder. The same call resumes from it, and a larger `draws` extends a finished run.
        log_prob: `fn(module, *data)`, or the pair `(prior_fn(module), per_row_likelihood_fn(module, *data))`.
        initialize: whether a module that can start itself from the data does so.
        compile: run the leapfrog step through `torch.compile`, in place of the library's own compiled code.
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
    remembered = remembered_settings(checkpoint)
    if checkpoint is not None and seed is None:
        seed = secrets.randbits(62) if remembered.get("seed") is None else remembered["seed"]
    device = device_of(module)
    ranks = RankPool(device, timeout) if distributed else Pool()
    generator = _rank_generator(seed, device, ranks, distributed)
    data, loader = split_loader(data)
    if loader is not None:
        if checkpoint is not None:
            raise ValueError("A DataLoader cannot be combined with checkpoint; pass the tensors instead.")
        kernel = (kernel or SGHMC()).with_loader(loader)
    as_written = bool(remembered) and "coordinates" not in remembered
    target = Target(module, data, log_prob, generator, initialize, ranks, as_written=as_written)
    is_gibbs = kernel.uses_conditionals if kernel else prefers_gibbs(target)
    symmetries = checked_symmetries(target, is_gibbs)
    heeded = target.hook("run_defaults") and (not target.hook("conditionals") or prefers_gibbs(target))
    advised = target.module.run_defaults() if heeded else {}
    advised |= {key: remembered[key] for key in ("warmup", "chains") if key in remembered}
    given = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin}
    draws, warmup, chains, thin = (
        advised.get(key) if value is None else value for key, value in given.items()
    )
    pool, shards = (ranks, None) if distributed == "chains" else (Pool(), ranks if distributed else None)
    kernel, custom = choose_kernel(target, kernel, shards, remembered.get("kernel"))
    if compile and not kernel.uses_torch_compile:
        warn_uncompiled("only GeodesicHMC and NUTS are compiled")
    density = make_density(target, kernel, custom, chains, pool, shards)
    context = Context(density, generator, pool, compile and kernel.uses_torch_compile)
    warmup = kernel.default_warmup(density.chains * pool.size) if warmup is None else warmup
    with (
        torch.no_grad(),
        Progress(progress and ranks.rank == 0) as bar,
        native.announcing_compilation(bar.compiling),
    ):
        run = Run(kernel.start(context), context, warmup, symmetries, keep, bar)
        plan = Plan(run, draws, thin)
        if checkpoint is not None:
            settings = {"kernel": repr(kernel), "chains": density.chains, "warmup": warmup, "thin": thin or 1}
            settings |= {"keep": keep and list(keep), "seed": seed if isinstance(seed, int) else None}
            settings |= {} if as_written else {"coordinates": "inferred"}
            run.resume(Checkpoint(checkpoint, fingerprint(target, settings), target))
            run.goal = draws or run.goal
        posterior, problems = _complete(run, kernel, plan)
    for problem in problems:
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


def _kept(posterior: Posterior, keep: Collection[str] | None) -> Posterior:
    if keep is None:
        return posterior
    info = posterior.info | {
        "axes": {name: axes for name, axes in posterior.info["axes"].items() if name in keep}
    }
    is_whole = set(info["parameters"]) <= set(keep)
    derived = {
        name: value for name, value in posterior.items() if is_whole and name not in info["parameters"]
    }
    return Posterior(
        select(dict(posterior), keep) | derived,
        posterior.stats,
        posterior.info if is_whole else info,
        posterior.module,
    )


def _complete(run: Run, kernel: Kernel, plan: Plan) -> tuple[Posterior, Sequence[str]]:
    """The posterior, and what to warn of."""

    def result() -> Posterior:
        values, stats, info = run.results()
        return make_posterior(
            run.density.target, run.symmetries, values, stats, info | {"method": repr(kernel)}
        )

    try:
        run.warm_up()
        while True:
            run.draw()
            run.save(always=True)
            posterior = result()
            if not plan.extend(posterior):
                return _kept(posterior, run.keep), [
                    *posterior.diagnose().problems,
                    *([] if run.sampler.audit() else [_CHANGED]),
                ]
            del posterior
    except KeyboardInterrupt:
        if run.store.count == 0 or run.pool.size > 1:
            raise
        # Judging the draws could take seconds, and whoever interrupts wants an answer now.
        posterior = _kept(result(), run.keep)
        return posterior, [
            f"Interrupted: returning the {posterior.draws} draws per chain made so far. They may not have "
            "converged; see posterior.diagnose()."
        ]

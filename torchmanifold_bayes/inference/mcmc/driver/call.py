"""One call of `sample`: its defaults, its search for modes, and its jobs."""

import secrets
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from .... import native
from ...._random import Seed, as_generator
from ....parameters.hooks import Values
from ....parameters.target import LogProb, Target, inference_device
from ...batches import split_loader
from ...distributed import Pool
from ...modes.landscape import Landscape
from ...modes.peaks import find_peaks
from ...modes.starts import dispersed_starts
from ...progress import Progress
from ...symmetry_checks import checked_symmetries
from ..base import Context, Kernel
from ..dynamics.torch_compile import warn_uncompiled
from ..kernels.sghmc import SGHMC
from .checkpoint import Checkpoint, fingerprint, remembered_settings
from .defaults import choose_kernel, make_density, prefers_gibbs
from .job import Job, Outcome
from .run import Run
from .several_modes import sample_modes
from .stopping import Plan


class Call(NamedTuple):
    """The checked arguments of `sample`."""

    given: dict[str, Any]
    kernel: Kernel | None
    seed: Seed
    keep: Collection[str] | None
    checkpoint: str | Path | None
    progress: bool
    log_prob: LogProb
    initialize: bool
    compile: bool
    distributed: str | None
    starts: int | None
    temperature: float


def carry_out(module: nn.Module, data: tuple[Any, ...], call: Call, ranks: Pool) -> Outcome:
    given, kernel, seed, starts = call.given, call.kernel, call.seed, call.starts
    keep, checkpoint, distributed = call.keep, call.checkpoint, call.distributed
    remembered = ranks.from_first(lambda: remembered_settings(checkpoint))
    if checkpoint is not None and seed is None:
        seed = secrets.randbits(62) if remembered.get("seed") is None else remembered["seed"]
    device = inference_device(module)
    generator = _rank_generator(seed, device, ranks, distributed)
    # The first rank's seed decides every stream.
    recorded_seed = ranks.from_first(lambda: seed if isinstance(seed, int) else None)
    data, loader = split_loader(data)
    if loader is not None:
        if checkpoint is not None:
            raise ValueError("A DataLoader cannot be combined with checkpoint; pass the tensors instead.")
        kernel = (kernel or SGHMC()).with_loader(loader)
    can_search = not distributed and not isinstance(kernel, SGHMC)
    if (starts or 1) > 1 and not can_search:
        raise ValueError("starts cannot be combined with distributed or SGHMC; leave it out.")
    as_written = bool(remembered) and "coordinates" not in remembered
    target = Target(
        module,
        data,
        call.log_prob,
        generator,
        call.initialize,
        ranks,
        as_written=as_written,
        temperature=call.temperature,
    )
    is_gibbs = kernel.uses_conditionals if kernel else prefers_gibbs(target)
    symmetries = checked_symmetries(target, is_gibbs)
    heeded = target.hook("run_defaults") and (not target.hook("conditionals") or prefers_gibbs(target))
    advised = target.module.run_defaults() if heeded else {}
    advised |= {key: remembered[key] for key in ("warmup", "chains") if key in remembered}
    advised |= {"thin": remembered["thin"]} if remembered.get("thin", 1) > 1 else {}
    draws, warmup, chains, thin = (
        advised.get(key) if value is None else value for key, value in given.items()
    )
    if starts is None:
        starts = (remembered or advised).get("starts", 1) if call.initialize and can_search else 1
    elif is_gibbs and chains is None and starts > 1 and not target.hook("dispersed_starts"):
        chains = starts
    pool, shards = (ranks, None) if distributed == "chains" else (Pool(), ranks if distributed else None)
    given_kernel = kernel
    dealt: Values | None = None
    # A resumed run restores its own generator, so the search and each further run have theirs.
    search_seed = int(torch.randint(2**62, (), generator=generator, device=device)) if starts > 1 else 0

    def make_job(index: int = 0) -> Job:
        kernel, custom = choose_kernel(target, given_kernel, shards, remembered.get("kernel"))
        if call.compile and not kernel.uses_torch_compile:
            warn_uncompiled("only GeodesicHMC and NUTS are compiled")
        density = make_density(target, kernel, custom, chains, pool, shards)
        own = as_generator(search_seed + index, device) if index else generator
        context = Context(density, own, pool, call.compile and kernel.uses_torch_compile, dealt)
        length = kernel.default_warmup(density.chains * pool.size) if warmup is None else warmup
        # A further peak seldom proves to matter, and one that does makes up for its rougher tuning in draws.
        length = length // 2 if index and given["warmup"] is None else length
        run = Run(kernel.start(context), context, length, symmetries, keep, bar)
        plan = Plan(run, draws, thin)
        if checkpoint is not None:
            settings = {
                "kernel": repr(kernel),
                "chains": density.chains * pool.size,
                "warmup": length,
                "thin": thin or 1,
            }
            settings |= {"keep": keep and list(keep), "seed": recorded_seed}
            settings |= {"temperature": None if call.temperature == 1 else target.temperature}
            settings |= {"distributed": distributed, "ranks": ranks.size if distributed else None}
            settings |= {} if as_written else {"coordinates": "inferred"}
            settings |= {"starts": starts} if starts > 1 or "starts" in remembered else {}
            folder = Path(checkpoint, f"peak-{index}" if index else "")
            run.resume(Checkpoint(folder, fingerprint(target, settings), target, pool))
            run.goal = given["draws"] or max(draws or 0, run.goal)
        return Job(run, kernel, plan, starts)

    with (
        torch.no_grad(),
        Progress(call.progress and ranks.rank == 0) as bar,
        native.announcing_compilation(bar.compiling),
    ):
        peaks = []
        if starts > 1:
            bar.reach("searching for modes", 0, starts)
            with native.single_threaded_torch():
                searching = as_generator(search_seed, device)
                dispersed = dispersed_starts(target, starts, searching)
                if is_gibbs and not target.hook("log_mass"):
                    dealt = dispersed
                else:
                    landscape = Landscape(target, symmetries, searching)
                    peaks = find_peaks(landscape, dispersed)
        return sample_modes(landscape, peaks, make_job) if peaks else make_job().finish()


def _rank_generator(
    seed: Seed, device: torch.device, ranks: Pool, distributed: str | None
) -> torch.Generator:
    """Ranks that share the chains need one stream; ranks with their own chains need different ones."""
    generator = as_generator(seed, device)
    if distributed is None:
        return generator
    shared = int(ranks.gather(torch.randint(2**31, (1,), generator=generator, device=device))[0])
    return as_generator(shared + (ranks.rank if distributed == "chains" else 0), device)

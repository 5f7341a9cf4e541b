"""`sample`: from a module and data to a posterior."""

import contextlib
import secrets
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from ... import native
from ..._checks import InferenceWarning, require_choice, require_count
from ..._random import Seed, as_generator
from ...parameters.copies import copy_module
from ...parameters.hooks import Values
from ...parameters.target import LogProb, Target, inference_device
from ...posterior import Posterior
from ..batches import split_loader
from ..distributed import Pool, joined_ranks, rank_device
from ..modes.landscape import Landscape
from ..modes.peaks import find_peaks
from ..modes.sampling import sample_modes
from ..modes.starts import dispersed_starts
from ..progress import Progress
from ..symmetry_checks import checked_symmetries
from .base import Context, Kernel
from .checkpoint import Checkpoint, fingerprint, remembered_settings
from .compiling import warn_uncompiled
from .defaults import choose_kernel, make_density, prefers_gibbs
from .draws import select
from .job import Job, Outcome
from .run import Run
from .sghmc import SGHMC
from .stopping import Plan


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
    starts: int | None = None,
    temperature: float = 1.0,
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
        starts: search for modes from this many dispersed starts. Each mode of any weight gets its own run; see
            `Posterior.modes`. Under `Gibbs` the starts are dealt to the chains instead. The default is 1, which is
            no search, except for the models that are prone to several modes.
        temperature: sample the density to the power 1/temperature, prior and likelihood alike. Below 1 that draws a
            network's posterior towards its mode. A model's own sweep and fast density are then not used.

    Ctrl-C returns the draws made so far.

    >>> X = torch.randn(40, 5, dtype=torch.float64) * torch.tensor([9, 5, 1, 1, 1])
    >>> posterior = tmb.sample(tmb.models.PPCA(5, 2), X, seed=0, progress=False)
    """
    for name, count in {"draws": draws, "chains": chains, "thin": thin, "starts": starts}.items():
        if count is not None:
            require_count(name, count)
    if warmup is not None:
        require_count("warmup", warmup, 0)
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be an instance such as tmb.kernels.NUTS(), but got {kernel!r}.")
    require_choice("distributed", distributed, (None, "chains", "rows"))
    keep = [keep] if isinstance(keep, str) else keep
    device = inference_device(module)
    if distributed and rank_device(device) != device:
        module = copy_module(module).to(device := rank_device(device))
    given = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin}
    call = _Call(
        given,
        kernel,
        seed,
        keep,
        checkpoint,
        progress,
        log_prob,
        initialize,
        compile,
        distributed,
        starts,
        temperature,
    )
    with joined_ranks(device, timeout) if distributed else contextlib.nullcontext(Pool()) as ranks:
        outcome = _sample(module, data, call, ranks)
    problems = () if outcome.is_interrupted else outcome.posterior.diagnose().problems
    for problem in (*problems, *outcome.notes):
        warnings.warn(problem, InferenceWarning, stacklevel=2)
    return _kept(outcome.posterior, keep)


class _Call(NamedTuple):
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


def _sample(module: nn.Module, data: tuple[Any, ...], call: _Call, ranks: Pool) -> Outcome:
    (
        given,
        kernel,
        seed,
        keep,
        checkpoint,
        progress,
        log_prob,
        initialize,
        compile,
        distributed,
        starts,
        temperature,
    ) = call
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
        module, data, log_prob, generator, initialize, ranks, as_written=as_written, temperature=temperature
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
        starts = (remembered or advised).get("starts", 1) if initialize and can_search else 1
    elif is_gibbs and chains is None and starts > 1 and not target.hook("dispersed_starts"):
        chains = starts
    pool, shards = (ranks, None) if distributed == "chains" else (Pool(), ranks if distributed else None)
    given_kernel = kernel
    dealt: Values | None = None
    # A resumed run restores its own generator, so the search and each further run have theirs.
    search_seed = int(torch.randint(2**62, (), generator=generator, device=device)) if starts > 1 else 0

    def make_job(index: int = 0) -> Job:
        kernel, custom = choose_kernel(target, given_kernel, shards, remembered.get("kernel"))
        if compile and not kernel.uses_torch_compile:
            warn_uncompiled("only GeodesicHMC and NUTS are compiled")
        density = make_density(target, kernel, custom, chains, pool, shards)
        own = as_generator(search_seed + index, device) if index else generator
        context = Context(density, own, pool, compile and kernel.uses_torch_compile, dealt)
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
            settings |= {"temperature": None if temperature == 1 else target.temperature}
            settings |= {"distributed": distributed, "ranks": ranks.size if distributed else None}
            settings |= {} if as_written else {"coordinates": "inferred"}
            settings |= {"starts": starts} if starts > 1 or "starts" in remembered else {}
            folder = Path(checkpoint, f"peak-{index}" if index else "")
            run.resume(Checkpoint(folder, fingerprint(target, settings), target, pool))
            run.goal = given["draws"] or max(draws or 0, run.goal)
        return Job(run, kernel, plan, starts)

    with (
        torch.no_grad(),
        Progress(progress and ranks.rank == 0) as bar,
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
        modes=[_kept(mode, keep) for mode in posterior.modes() if mode is not posterior],
    )

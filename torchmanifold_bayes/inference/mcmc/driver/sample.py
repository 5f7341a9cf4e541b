"""`sample`: from a module and data to a posterior."""

import contextlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...._checks import require_choice, require_count, warn
from ...._random import Seed
from ....parameters.copies import copy_module
from ....parameters.target import LogProb, inference_device
from ....posterior import Posterior
from ...distributed import Pool, joined_ranks, rank_device
from ...progress import Progress
from ..base import Kernel
from .call import Call
from .draws import require_room, require_room_for_chains, select

_COPIES = 2
"""Of each parameter in a chain: its position and its momentum."""


@torch.inference_mode(False)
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
    route: str | None = None,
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
            `Posterior.modes`. Under `Gibbs` the starts are dealt to the chains instead. By default there are
            16 or 32, unless the model has one mode or a search would cost too much; `diagnose().search` says which.
            1 turns it off.
        temperature: sample the density to the power 1/temperature, prior and likelihood alike. Below 1 that draws a
            network's posterior towards its mode. Only the general route then applies.
        route: the name of one of the module's routes, or "general" for HMC on its own `log_prob`. By default it is the
            first that suits the data and agrees with `log_prob`; `info["route"]` names it.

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
    _require_room(module, chains, starts, draws, keep)
    given = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin}
    group = joined_ranks(device, timeout) if distributed else contextlib.nullcontext(Pool())
    with group as ranks, Progress(progress and ranks.rank == 0) as bar:
        call = Call(given, kernel, route, seed, keep, checkpoint, compile, distributed, starts, ranks, bar)
        outcome = call.carry_out(module, data, log_prob, initialize, temperature)
    problems = () if outcome.is_interrupted else outcome.posterior.diagnose().problems
    for problem in (*problems, *outcome.notes):
        warn(problem)
    return _kept(outcome.posterior, keep)


def _require_room(
    module: nn.Module, chains: int | None, starts: int | None, draws: int | None, keep: Any
) -> None:
    """What can be told from the parameters alone, before any work on the data."""
    unknowns = [parameter for parameter in module.parameters() if parameter.requires_grad]
    for name, count in (("chains", chains), ("starts", starts)):
        require_room_for_chains(
            name,
            count or 1,
            _COPIES * sum(p.numel() for p in unknowns),
            unknowns[0].device if unknowns else torch.device("cpu"),
        )
    require_room((chains or 1) * (draws or 1) * (1 if keep else sum(p.nbytes for p in unknowns)))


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

"""What a density must satisfy before any route runs on it."""

import contextlib
import math
import traceback
import warnings
from typing import Any

import torch
from torch import Tensor

from .._checks import warn
from .._random import normal
from ..geometry.frames import polar
from ..recording import ErrorWatch, agree, is_authors, line_of
from .batched import Values, value_and_slopes
from .constrain import chart_of, locate, stored_tensor
from .foreign import unknown_parametrizations
from .frame_charts import Embedded
from .guards import find_guards, masked
from .invariance import Probe
from .manifolds import Stiefel
from .row_checks import warn_of_row_faults
from .target import Target

_BRANCH, _SHAPE = "a branch on the unknowns", "a shape that depends on the unknowns"
_FILLING = "writing the unknowns into a tensor that was made without them"
_VMAP_REFUSALS = {
    "data-dependent control flow": _BRANCH,
    ".item()": ".item() or float() of the unknowns",
    "dynamic shape": _SHAPE,
    "(self, *extra_args)": _FILLING,
    "match the broadcast shape": _FILLING,
    "data pointer": ".numpy() or .tolist() of the unknowns",
}
"""By a phrase of torch's message."""


def _is_close(first: Tensor, second: Tensor) -> bool:
    return second.numel() == 1 and math.isclose(first, second, rel_tol=1e-5)


def _is_repeat(first: Tensor, second: Tensor) -> bool:
    return math.isclose(first, second, rel_tol=8 * torch.finfo(first.dtype).eps)


def _check_likelihood(target: Target, value: Tensor) -> None:
    module = target.shadow.module
    if (
        target.is_sum_of_pair
        or target.has_free_rows
        and _is_close(value, target.evaluate_pair(module, target.data))
    ):
        target.check_rows()
    else:
        warn_of_row_faults(
            lambda *data: target.evaluate(module, data), target.data, value, not target.for_mode
        )


def checked(target: Target) -> Target:
    """The target, once it has passed. A density that has routes is slow, and is checked only if none is taken."""
    if not target.for_mode and (unknown := unknown_parametrizations(target.module)):
        warn(
            f"The measure of these parametrisations is not known: {', '.join(unknown)}. The density is taken to be "
            "that of their free numbers, each of which needs a proper prior. tmb.constrain adds the measure."
        )
    if not target.has_routes:
        check_density(target)
    if not target.as_written:
        _check_subspaces(target)
    return target


def _check_subspaces(target: Target) -> None:
    """A subspace's basis never turns, so one that the density can see would be left wherever it started."""
    for site in [site for site in target.unknowns if site.is_subspace]:
        chart: Any = site.chart or Embedded().bound_to(site.start)
        probe = Probe(target)
        frame = chart.tall(probe.point[site.name])
        turn = polar(normal(frame, probe.generator, (*frame.shape[:-2], chart.k, chart.k)))
        turn[..., 0] *= -torch.linalg.det(turn).unsqueeze(-1)
        if probe.broken_terms(lambda _: {site.name: chart.arrange(frame @ turn)}).any():  # noqa: B023
            warn(
                f"{site.name} is declared a subspace, but the density depends on its basis, so it is treated as "
                "a frame. Use tmb.stiefel, or make the density and its prior depend on the span alone."
            )
            stored, own = stored_tensor(target.module, site.name), chart_of(*locate(target.module, site.name))
            if own is not None:
                own.subspace = False  # type: ignore[assignment]
            if hasattr(stored, "manifold"):
                stored.manifold = Stiefel()
            target.read_sites()


def _described(error: Exception) -> str:
    """What vmap refused, and where in the author's code."""
    lines = [line_of(*each) for each in traceback.walk_tb(error.__traceback__) if is_authors(each[0])]
    text = str(error).partition("\n")[0]
    names = [name for phrase, name in _VMAP_REFUSALS.items() if phrase in text]
    return (names[0] if names else text[:120]) + (lines[-1] if lines else "")


def _is_filled_rightly(target: Target) -> bool:
    """Whether vmap gives the plain value and gradient. At least one point must show it."""
    one, near = lambda module: target.evaluate(module, target.data), target.near_start()

    def results(run: Any, function: Any, point: list[Tensor]) -> list[Tensor]:
        return value_and_slopes(lambda leaves: run(function, dict(zip(near, leaves, strict=True))), point)

    verdicts = []
    for point in ([target.repeated(name, 1) for name in near], [value[None] for value in near.values()]):
        with contextlib.suppress(RuntimeError, ValueError):
            plain = results(target.shadow.looped, one, point)
            found = results(target.under_vmap, masked(one, target.guards), point)
            if plain[0].isfinite():
                verdicts.append(agree(found, plain, torch.finfo(plain[0].dtype).eps))
    return bool(verdicts) and all(verdicts)


def _try_vmap(target: Target) -> tuple[Tensor | None, str | None]:
    """The density at the start, or why vmap cannot batch it or its gradient. It sets `guards` and `fills`."""
    one = lambda module: target.evaluate(module, target.data)  # noqa: E731

    def start() -> Values:
        return {site.name: target.repeated(site.name, 1).requires_grad_() for site in target.unknowns}

    def attempt(run: Any, differentiates: bool) -> tuple[Tensor | None, str | None]:
        values = start()
        try:
            with torch.set_grad_enabled(differentiates), warnings.catch_warnings():
                # The guards, if there prove to be any, replace it.
                warnings.filterwarnings("ignore", ".*batching rule for aten::isclose")
                value = run(masked(one, target.guards), values)
                if value.requires_grad and differentiates:
                    torch.autograd.grad(value.sum(), list(values.values()), allow_unused=True)
            return value.detach(), None
        except (RuntimeError, ValueError, TypeError) as error:
            return None, _described(error)

    def batched() -> tuple[Tensor | None, str | None]:
        value, refusal = attempt(target.under_vmap, True)
        if refusal is None or not refusal.startswith((_BRANCH, _SHAPE)):
            return value, refusal
        try:
            with warnings.catch_warnings(action="ignore"):
                target.guards = find_guards(one, lambda function: target.under_vmap(function, start()))
        # The other side of a branch is the author's code at a point that it was not meant for.
        except Exception as error:
            return None, hidden if (hidden := _described(error)).startswith(_FILLING) else refusal
        return attempt(target.under_vmap, True)

    value, refusal = batched()
    if (unfilled := refusal) is not None and unfilled.startswith(_FILLING):
        target.fills = True
        value, refusal = batched()
        if refusal is None and not _is_filled_rightly(target):
            return None, unfilled
    # A density that has no gradient at all may still be batched, for Metropolis.
    has_no_gradient = refusal is not None and attempt(target.shadow.looped, True)[1] is not None
    return attempt(target.under_vmap, False) if has_no_gradient else (value, refusal)


def check_density(target: Target) -> None:
    """Refuse a density that is random, not a scalar or not finite, and find whether vmap can batch it."""
    if target.vectorizes is not None:
        return
    restless = [
        name
        for name, part in target.module.named_modules()
        if part.training
        and (getattr(part, "track_running_stats", False) or ("Dropout" in type(part).__name__ and part.p > 0))
    ]
    if restless:
        raise ValueError(
            f"The density is random or changes as it runs: {', '.join(restless)} is dropout or batch norm "
            "in training mode. Call module.eval() first."
        )
    one = lambda module: target.evaluate(module, target.data)  # noqa: E731
    with (
        torch.no_grad(),
        torch.random.fork_rng(devices=[target.device] if target.device.type == "cuda" else []),
    ):
        with ErrorWatch() as watch:
            first = one(target.shadow.module)
        target.may_catch, target.operations, target.work = watch.may_catch, watch.operations, watch.numbers
        if not isinstance(first, Tensor) or first.numel() != 1:
            got = tuple(first.shape) if isinstance(first, Tensor) else type(first).__name__
            raise ValueError(f"log_prob must return a scalar tensor, but returned {got}. Sum over the rows.")
        if not first.isfinite():
            raise ValueError(_explain_bad_start(target, first))
        target.guards = {} if watch.saw_sparse else None
        second, refusal = _try_vmap(target)
        # vmap may round differently, so only a second plain call can convict.
        if (second is None or not _is_repeat(first, second)) and not _is_repeat(
            first, one(target.shadow.module)
        ):
            raise ValueError(
                "The density is random: two calls at one point differ. Call module.eval(), and keep random "
                "draws out of log_prob."
            )
        if second is not None and watch.may_catch and not _is_close(first, second):
            refusal = "it catches vmap's error"
        _check_likelihood(target, first)
    if refusal is not None:
        warn(
            f"vmap cannot batch log_prob ({refusal}), so chains are evaluated in a loop. Results are the same, but may "
            "take a hundred times as long. Write torch.where for a branch or a mask, torch.stack for filling a tensor, "
            "and keep the unknowns as tensors."
        )
    target.vectorizes, target.obstacle = refusal is None, refusal


def _explain_bad_start(target: Target, value: Tensor) -> str:
    """Name the parameters with a broken gradient, or those whose change alone mends the density."""
    one = lambda module: target.evaluate(module, target.data)  # noqa: E731
    suspects = []
    for site in target.unknowns:
        trials = [-site.start] if not site.is_flat else [site.start + step for step in (1, -1, 10, -10)]
        for raw in trials:
            try:
                if target.shadow.call(one, {site.name: site.value(raw)}).isfinite():
                    suspects.append(site.name)
                    break
            except (RuntimeError, ValueError):
                continue
    missing = any(
        isinstance(d, Tensor) and d.layout == torch.strided and d.isnan().any() for d in target.data
    )
    return (
        f"The log density at the start is not finite ({float(value)}). Check the starting value of "
        f"{', '.join(suspects or [site.name for site in target.unknowns])}, and constrain it with "
        "tmb.constrain if it has a range." + " The data hold NaN, which log_prob must mask." * missing
    )

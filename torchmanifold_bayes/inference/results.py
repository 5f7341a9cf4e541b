"""From raw draws to a `Posterior`, using what the module declares about itself."""

from collections.abc import Collection, Sequence
from typing import Any

import torch

from .. import native
from ..parameters.batched import Values
from ..parameters.data import digest
from ..parameters.frame_charts import FrameChart
from ..parameters.sites import fixed_values
from ..parameters.target import Target
from ..posterior import Posterior
from ..posterior.symmetries import Symmetry


def _fixed(target: Target, like: Values) -> Values:
    lead = next(iter(like.values())).shape[:2]
    values = fixed_values(target.sites.values())
    return {name: value.cpu().expand(*lead, *value.shape) for name, value in values.items()}


def needed_for(
    keep: Collection[str], target: Target, symmetries: Sequence[Symmetry], example: Values
) -> list[str]:
    """The names in `keep`, and those whose draws decide how they are aligned. `example` is one draw of everything."""
    needed, example = set(keep), {name: value.cpu() for name, value in example.items()}
    for symmetry in reversed(symmetries):
        if needed & set(symmetry.names):
            needed |= set(symmetry.deciders(example, _fixed(target, example)))
    return [name for name in example if name in needed]


def align(target: Target, symmetries: Sequence[Symmetry], values: Values) -> None:
    """In place, for draws `(chain, draw, ...)` on the CPU."""
    for symmetry in symmetries:
        symmetry.align(values, _fixed(target, values))


def _derived_given(target: Target, values: Values) -> Values:
    if "derived_given" not in target.hooks or any(site.name not in values for site in target.unknowns):
        return {}
    every = _fixed(target, values) | values
    chains = [
        target.hooks.derived_given(
            dict(zip(every, (part.to(target.device) for part in parts), strict=True)), *target.data
        )
        for parts in zip(*every.values(), strict=True)
    ]
    return {name: torch.stack([chain[name].cpu() for chain in chains]) for name in chains[0]}


@native.single_threaded_torch()
def make_posterior(
    target: Target, symmetries: Sequence[Symmetry], values: Values, stats: Values, info: dict[str, Any]
) -> Posterior:
    """Aligns `values` in place, with rounding that does not depend on the number of threads."""
    align(target, symmetries, values)
    named = {name for symmetry in symmetries for name in symmetry.names}
    frames = [
        site.name
        for site in target.unknowns
        if site.name in values
        and site.name not in named
        and not site.oriented
        and (not site.is_flat or isinstance(site.chart, FrameChart))
    ]
    hooks = target.hooks
    axes = hooks.axes()
    info = info | {"undeclared_frames": frames, "axes": {name: axes[name] for name in axes if name in values}}
    info["temperature"] = target.temperature
    info["parameters"] = [site.name for site in target.unknowns]
    if "scores" in values and getattr(target.module, "has_row_parameters", False):
        info["data_digest"] = digest(target.data)
    if "coordinates" in hooks:
        info["coordinates"] = hooks.coordinates()
    if "unidentified" in hooks:
        info["unidentified"] = list(hooks.unidentified())
    if advice := hooks.convergence_advice():
        info["advice"] = advice
    posterior = Posterior(values, stats, info, target.module)
    posterior = posterior.with_derived() if "derived" in hooks else posterior
    return Posterior({**posterior, **_derived_given(target, values)}, stats, posterior.info, target.module)

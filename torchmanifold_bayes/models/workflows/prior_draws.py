"""Independent draws from a built-in model's prior."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from ... import geometry
from ..._checks import require_count
from ..._random import Seed, as_generator, borrowed_global_state, choose
from ...distributions.base import ManifoldDistribution
from ...parameters.bounds import own_range
from ...parameters.charts import DecreasingPositive
from ...parameters.copies import copy_module
from ...parameters.sites import Site, find_sites
from ...posterior import Posterior
from ..base import Model
from ..priors.support import Restricted

_MOST_ROUNDS, _ROUND_NUMBERS = 200, 2**20
"""Rejection gives up after about a second's worth of proposals, or of rounds that leave some draw unfilled."""


def _proposals(prior: D.Distribution, shape: torch.Size) -> Tensor:
    lead = shape[: len(shape) - len(prior.event_shape)]
    extra = len(lead) - len(prior.batch_shape)
    if prior.batch_shape == lead[extra:]:
        return prior.sample(lead[:extra])
    return prior.expand(lead).sample()


def _truncated(name: str, prior: D.Distribution, site: Site, like: Tensor) -> Tensor:
    """Draws of the prior within the parameter's own range, which is the law that `sample` gives it."""
    ends, is_ordered = own_range(site.chart), isinstance(site.chart, DecreasingPositive)
    if not site.as_frame().is_flat or ends is None:
        if not (isinstance(prior, ManifoldDistribution) or prior.support is D.constraints.simplex):
            raise ValueError(
                f"The prior of {name}, on entries that are tied to each other, has no exact sampler."
            )
        return _proposals(prior, like.shape)
    # Sorting is truncation to the order only if the entries are exchangeable.
    sorts = is_ordered and not prior.event_shape and prior.batch_shape[-1:] in ((), (1,))
    joint = max(len(prior.event_shape), is_ordered and not sorts)
    drawn = like.clone()
    filled = torch.zeros(like.shape[: like.ndim - joint], dtype=torch.bool, device=like.device)
    for index in range(_MOST_ROUNDS):
        tries = _proposals(
            prior, torch.Size([max(1, min(4**index, _ROUND_NUMBERS // like.numel())), *like.shape])
        )
        valid = (tries > ends[0]) & (tries < ends[1])
        if is_ordered and not sorts:
            valid[..., 1:] &= tries.diff() <= 0
        found, first = valid.reshape(len(tries), *filled.shape, -1).all(-1).max(0)
        chosen = tries.take_along_dim(first.reshape(1, *first.shape, *[1] * joint), 0)[0]
        drawn, filled = choose(found & ~filled, chosen, drawn), filled | found
        if filled.all():
            return drawn.sort(descending=True).values if sorts else drawn
    raise ValueError(
        f"The prior of {name} has too little mass on {'decreasing, ' * is_ordered}valid values to be drawn from. "
        "Give it one that favours those."
    )


def sample_prior(model: Model, *data: Any, draws: int = 1000, seed: Seed = None) -> Posterior:
    """Independent draws from a built-in model's prior, as one chain. Any `data` set only the priors' units.

    As in `sample`, a prior is truncated to what its parameter can be, such as positive and decreasing.
    `.predictive(rows)` on the result gives prior predictive draws.

    >>> tables = sample_prior(tmb.models.PPCA(5, 2), draws=10, seed=0).predictive(20, seed=0)
    """
    model, generator = copy_module(model), as_generator(seed, model.center.device)
    require_count("draws", draws)
    with torch.no_grad(), borrowed_global_state(generator):
        if data:
            data = model.prepare(*data, fitting=True)
            getattr(model.to(data[0].dtype), "initialize", lambda *_, **__: None)(*data, generator=generator)
        values = {
            name: value.expand(draws, *value.shape[1:]).clone()
            for name, value in model.batched_values().items()
        }
        priors = model._priors(model.center)
        sites = {n: s for n, s in find_sites(model).items() if s.trainable}
        for name, site in sites.items():
            like, prior = values[name], priors.get(name)
            if prior is not None and like.numel():
                values[name] = _truncated(
                    name, prior.prior if isinstance(prior, Restricted) else prior, site, like
                )
            elif not site.as_frame().is_flat:
                values[name] = geometry.uniform_frames(*like.shape, dtype=like.dtype, device=like.device)
        tied = model.draw_joint_prior(values)
    for name in model._names:
        is_flat = priors[name] is None if name in priors else tied[name] is values[name]
        if is_flat and name in sites and sites[name].as_frame().is_flat:
            raise ValueError(f"The prior of {name} is flat, so it has no draws; give it a proper one.")
        is_fixed = name not in sites and name not in dict(model.named_buffers())
        if tied[name] is not values[name] and (is_fixed or model.priors.get(name) is not None):
            raise ValueError(
                f"{name} has a hierarchical prior, which has no exact sampler once {name} is fixed or has a second prior."
            )
    stored = {name: value.cpu().unsqueeze(0) for name, value in tied.items()}
    info = {"method": "prior", "parameters": list(sites), "coordinates": model.coordinates()}
    posterior = Posterior(
        stored, {}, info | {"axes": {n: a for n, a in model.axes().items() if n in stored}}, model
    )
    return posterior.with_derived() if hasattr(model, "derived") else posterior

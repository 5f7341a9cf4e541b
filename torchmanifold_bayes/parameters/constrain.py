"""Registering charts on a module's parameters."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions.constraints import Constraint
from torch.nn.utils import parametrize

from .. import _torch_private as private
from .._checks import require_real
from .charts import Chart, chart_for
from .copies import own_class
from .foreign import assign_orthogonal, is_torch_orthogonal
from .frame_charts import Embedded, FrameChart
from .manifolds import frame_parameter, is_oriented, manifold_of

M = TypeVar("M", bound=nn.Module)


def locate(module: nn.Module, name: str) -> tuple[Any, str]:
    """The submodule that owns a dotted name, and the name within it."""
    path, _, leaf = name.rpartition(".")
    return module.get_submodule(path), leaf


def chart_of(owner: Any, leaf: str) -> Chart | None:
    if parametrize.is_parametrized(owner, leaf):
        maps = owner.parametrizations[leaf]
        if len(maps) == 1 and isinstance(maps[0], Chart):
            return maps[0]
    return None


def stored_tensor(module: nn.Module, name: str) -> Tensor:
    """The tensor that an optimiser steps for `name`: the chart's coordinates, if it has a chart."""
    owner, leaf = locate(module, name)
    is_mapped = chart_of(owner, leaf) is not None or is_torch_orthogonal(owner, leaf)
    return owner.parametrizations[leaf].original if is_mapped else getattr(owner, leaf)


@torch.no_grad()
def assign(module: nn.Module, name: str, value: Tensor) -> None:
    """Set a parameter or buffer to a constrained value, in place."""
    owner, leaf = locate(module, name)
    if is_torch_orthogonal(owner, leaf):
        return assign_orthogonal(owner, leaf, value)
    chart = chart_of(owner, leaf)
    stored_tensor(module, name).copy_(value if chart is None else chart.right_inverse(value))


def _blank(base: type[nn.Module], names: list[str]) -> nn.Module:
    module = base.__new__(base)
    nn.Module.__init__(module)
    # Stand-ins that make torch build the parametrised class; the saved state then replaces them.
    module.__dict__[private.RECURRENT_NAMES] = []
    for name in names:
        module.register_buffer(name, torch.zeros(()))
        parametrize.register_parametrization(module, name, nn.Identity())
    del module.__dict__[private.RECURRENT_NAMES]
    return _make_copyable(module)


def _reduce(module: Any, protocol: int) -> tuple[Any, ...]:
    base: Any = parametrize.type_before_parametrizations(module)
    state = dict(base.__getstate__(module))
    if private.RECURRENT_WEIGHTS in state:
        # Recurrent layers cache their computed weights, graph and all.
        state[private.RECURRENT_WEIGHTS] = [
            w if w is None or w.is_leaf else w.detach() for w in state[private.RECURRENT_WEIGHTS]
        ]
    return _blank, (base, list(module.parametrizations)), state


def _make_copyable(module: M) -> M:
    """torch refuses to pickle a parametrised module, and lets its deep copies share one mutable class."""
    generated: Any = type(module)
    generated.__reduce_ex__ = _reduce
    if "__deepcopy__" in vars(generated):
        del generated.__deepcopy__
    return module


def register_chart(owner: nn.Module, leaf: str, chart: nn.Module) -> None:
    stored = getattr(owner, leaf)
    if isinstance(chart, FrameChart) and is_oriented(stored):
        chart.orient()
    if hasattr(stored, "manifold"):
        # The chart keeps the constraint from now on, so its coordinates must not be a geoopt parameter.
        setattr(owner, leaf, nn.Parameter(stored.detach().clone(), stored.requires_grad))
    own_class(owner)
    parametrize.register_parametrization(owner, leaf, chart)
    if isinstance(chart, Embedded):
        maps: Any = owner.parametrizations[leaf]  # type: ignore[index]
        maps.original = frame_parameter(
            maps.original.detach(), chart.subspace, chart.oriented
        ).requires_grad_(stored.requires_grad)
    _make_copyable(owner)


def find_parameter(module: nn.Module, name: str) -> tuple[Any, str, Tensor]:
    """The owner, local name and value of a parameter that is about to get a chart."""
    try:
        owner, leaf = locate(module, name)
        value = getattr(owner, leaf)
    except AttributeError:
        names = ", ".join(key for key, _ in module.named_parameters())
        raise ValueError(f"name={name!r} is not a parameter of the module, which has: {names}.") from None
    if parametrize.is_parametrized(owner, leaf):
        raise ValueError(f"{name} is already constrained; a parameter takes one constraint.")
    if not isinstance(value, nn.Parameter):
        raise ValueError(f"{name} must be a torch.nn.Parameter, but is a {type(value).__name__}.")
    require_real(name, value.dtype)
    if not value.is_meta and not value.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity; give it a finite value first.")
    return owner, leaf, value


def constrain(module: M, name: str, how: Constraint | FrameChart) -> M:
    """Keep a parameter inside a set, by a `torch.nn.utils.parametrize` map, and return the module.

    The parameter keeps its value and shape. Write the model's density in the constrained value: inference
    adds the Jacobian or volume element.

    Args:
        name: the parameter's name, dotted if it belongs to a submodule.
        how: a torch constraint, `tmb.decreasing_positive`, `tmb.Givens(...)` or `tmb.Polar()`.

    >>> module = torch.nn.Module()
    >>> module.scale = torch.nn.Parameter(torch.ones(3))
    >>> module = constrain(module, "scale", torch.distributions.constraints.positive)
    """
    owner, leaf, value = find_parameter(module, name)
    manifold = manifold_of(value, name)
    chart: Chart
    if isinstance(how, FrameChart):
        if value.ndim == 0:
            raise ValueError(f"{name} is a scalar, but {type(how).__name__} needs a vector or a matrix.")
        chart = how.bound_to(value, "vector" if manifold.is_vector else "matrix")
        chart.subspace = manifold.is_subspace
    elif not isinstance(how, Constraint):
        raise TypeError(
            f"how must be a torch constraint, tmb.decreasing_positive, tmb.Givens() or tmb.Polar(), not {how!r}."
        )
    elif not manifold.is_flat:
        raise ValueError(f"{name} lies on a manifold, so how must be tmb.Givens() or tmb.Polar().")
    else:
        chart = chart_for(how, value)
        if not (
            value.is_meta or (how.check(value).all() and chart.right_inverse(value.detach()).isfinite().all())
        ):
            raise ValueError(f"{name} does not satisfy {how}; start it strictly inside that set.")
    register_chart(owner, leaf, chart)
    return module

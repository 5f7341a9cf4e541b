"""Making an existing weight orthonormal, and making it plain again."""

from typing import Any, TypeVar

import torch
from torch import nn
from torch.nn.utils import parametrize

from .. import _torch_private as private
from .._checks import require_choice
from ..geometry import polar
from ..parameters.charts import Positive
from ..parameters.constrain import find_parameter, register_chart
from ..parameters.copies import copy_module
from ..parameters.frame_charts import Embedded, FrameChart, Givens, GramSchmidt, Polar
from .gain import Gain, frame_and_gain, has_gain, part_names

M = TypeVar("M", bound=nn.Module)
_CHARTS = {"qr": GramSchmidt, "geoopt": Embedded, "givens": Givens, "polar": Polar}


def _keep_orthonormal(owner: nn.Module, leaf: str, via: str, subspace: bool) -> None:
    value = getattr(owner, leaf)
    chart: FrameChart = _CHARTS[via]().bound_to(value, "kernel")
    if via == "givens":
        # A chart centred on the start keeps the weight far from the poles.
        chart = Givens(center=polar(chart.tall(value.detach()).double())).bound_to(value, "kernel")
    chart.subspace, chart.layout = subspace, "matrix" if value.ndim == 2 else "kernel"
    register_chart(owner, leaf, chart)


def orthogonalize(
    module: M, name: str = "weight", *, via: str = "qr", subspace: bool = False, gain: bool = False
) -> M:
    """Keep a weight orthonormal from now on, starting at the nearest orthonormal value, and return the module.

    A tall matrix gets orthonormal columns and a wide one orthonormal rows. A convolution's kernel is read as
    `(out_channels, everything else)`; a recurrent weight such as "weight_hh_l0" as one matrix of all its gates.

    Args:
        via: "qr" (Gram-Schmidt of a free matrix), "polar" and "givens" are safe under any optimiser. "geoopt"
            stores the frame itself, and needs a geoopt optimiser or `tmb.keep_on_manifold`.
        subspace: declare that only the span matters.
        gain: let `weight` be an orthonormal `frame` of its shape, times a positive `gain` `(outputs,)`. Those are the
            parameters then, and the gains start where they keep each row's length. "weight_hh_l0" gets
            "frame_hh_l0" and "gain_hh_l0".

    >>> layer = orthogonalize(torch.nn.Conv2d(3, 8, 3), gain=True)
    """
    require_choice("via", via, _CHARTS)
    owner, leaf, value = find_parameter(module, name)
    if value.ndim < 2:
        raise ValueError(f"{name} must be a matrix or a kernel, but has shape {tuple(value.shape)}.")
    if not gain:
        _keep_orthonormal(owner, leaf, via, subspace)
        return module
    if subspace:
        raise ValueError(
            "gain=True scales the outputs of one basis, so it cannot be combined with subspace=True."
        )
    names = part_names(leaf)
    if taken := [part for part in names if hasattr(owner, part)]:
        raise ValueError(f"gain=True would add {taken[0]!r}, which the layer has already; rename that.")
    for part, start in zip(names, frame_and_gain(value), strict=True):
        setattr(owner, part, nn.Parameter(start, value.requires_grad))
    _keep_orthonormal(owner, names[0], via, False)
    register_chart(owner, names[1], Positive())
    register_chart(owner, leaf, Gain(owner, leaf))
    return module


def freeze(module: nn.Module) -> nn.Module:
    """A copy with the same outputs in which every parametrised or variational weight is a plain parameter.

    The linear layers of this package become `torch.nn.Linear`, with any adapter merged in.
    Variational weights take their central value.

    >>> plain = freeze(tmb.nn.OrthogonalLinear(8, 3))
    """
    return _frozen(copy_module(module), {})


def _make_plain(module: Any, name: str) -> None:
    maps = module.parametrizations[name]
    for part in maps:
        part.stochastic = False
    # A frame and a gain come before their weight, so they are plain by now.
    parts = part_names(name) if has_gain(module, name) else ()
    stored = [*maps.parameters(recurse=False), *(getattr(module, part) for part in parts)]
    value = getattr(module, name).detach().clone()
    trainable = any(parameter.requires_grad for parameter in (*stored, *maps.parameters()))
    # Of several stored tensors, as under `weight_norm`, torch can leave only their result.
    parametrize.remove_parametrizations(module, name, leave_parametrized=not maps.is_tensor)
    for gone in (name, *parts):
        delattr(module, gone)
    if stored:
        setattr(module, name, nn.Parameter(value, trainable))
    else:
        module.register_buffer(name, value)


def _frozen(module: Any, done: dict[nn.Module, nn.Module]) -> nn.Module:
    """`done` keeps a layer that is used twice one layer."""
    for name in list(module.parametrizations) if parametrize.is_parametrized(module) else []:
        _make_plain(module, name)
    if hasattr(module, "as_linear"):
        return done.setdefault(module, module.as_linear().train(module.training))
    for name, child in list(private.own_children(module).items()):
        setattr(module, name, child if child is None else _frozen(child, done))
    return module


def plain_linear(weight: torch.Tensor, bias: torch.Tensor | None) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias is not None, device="meta")
    layer.weight = nn.Parameter(weight.detach().clone())
    if bias is not None:
        layer.bias = nn.Parameter(bias.detach().clone())
    return layer

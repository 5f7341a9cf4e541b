"""Making an existing weight orthonormal."""

from typing import TypeVar

import torch
from torch import nn

from .._checks import require_choice, require_count
from ..geometry import polar
from ..parameters.charts import Positive
from ..parameters.constrain import find_parameter, register_chart
from ..parameters.frame_charts import Embedded, FrameChart, Givens, GramSchmidt, Polar
from .gain import Gain, frame_and_gain, part_names

M = TypeVar("M", bound=nn.Module)
_CHARTS = {"qr": GramSchmidt, "geoopt": Embedded, "givens": Givens, "polar": Polar}


def _keep_orthonormal(owner: nn.Module, leaf: str, via: str, subspace: bool, blocks: int) -> None:
    value = getattr(owner, leaf)
    chart: FrameChart = _CHARTS[via]().bound_to(value, "kernel", blocks)
    if via == "givens":
        # A chart centred on the start keeps the weight far from the poles.
        chart = Givens(center=polar(chart.tall(value.detach()).double())).bound_to(value, "kernel", blocks)
    chart.subspace, chart.layout = subspace, "matrix" if value.ndim == 2 else "kernel"
    register_chart(owner, leaf, chart)


def orthogonalize(
    module: M,
    name: str = "weight",
    *,
    via: str = "qr",
    subspace: bool = False,
    gain: bool = False,
    blocks: int = 1,
) -> M:
    """Keep a weight orthonormal from now on, starting at the nearest orthonormal value, and return the module.

    A tall matrix gets orthonormal columns and a wide one orthonormal rows. A convolution's kernel is read as
    `(out_channels, everything else)`; a recurrent weight such as "weight_hh_l0" as one matrix of all its gates, unless
    `blocks` parts them.

    Args:
        via: "qr" (Gram-Schmidt of a free matrix), "polar" and "givens" are safe under any optimiser. "geoopt"
            stores the frame itself, and needs a geoopt optimiser or `tmb.keep_on_manifold`.
        subspace: declare that only the span matters.
        gain: let `weight` be an orthonormal `frame` of its shape, times a positive `gain` `(outputs,)`. Those are the
            parameters then, and the gains start where they keep each row's length. "weight_hh_l0" gets
            "frame_hh_l0" and "gain_hh_l0".
        blocks: make so many equal blocks of rows orthonormal, each by itself: 4 for the gates of an LSTM, 3 for a GRU's.

    >>> layer = orthogonalize(torch.nn.Conv2d(3, 8, 3), gain=True)
    """
    require_choice("via", via, _CHARTS)
    owner, leaf, value = find_parameter(module, name)
    if value.ndim < 2:
        raise ValueError(f"{name} must be a matrix or a kernel, but has shape {tuple(value.shape)}.")
    if len(value) % require_count("blocks", blocks):
        raise ValueError(
            f"blocks={blocks} does not divide the {len(value)} rows of {name}; an LSTM has 4, and a GRU 3."
        )
    if not gain:
        _keep_orthonormal(owner, leaf, via, subspace, blocks)
        return module
    if subspace:
        raise ValueError(
            "gain=True scales the outputs of one basis, so it cannot be combined with subspace=True."
        )
    names = part_names(leaf)
    if taken := [part for part in names if hasattr(owner, part)]:
        raise ValueError(f"gain=True would add {taken[0]!r}, which the layer has already; rename that.")
    for part, start in zip(names, frame_and_gain(value, blocks), strict=True):
        setattr(owner, part, nn.Parameter(start, value.requires_grad))
    _keep_orthonormal(owner, names[0], via, False, blocks)
    register_chart(owner, names[1], Positive())
    register_chart(owner, leaf, Gain(owner, leaf, blocks))
    return module


def plain_linear(weight: torch.Tensor, bias: torch.Tensor | None) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias is not None, device="meta")
    layer.weight = nn.Parameter(weight.detach().clone())
    if bias is not None:
        layer.bias = nn.Parameter(bias.detach().clone())
    return layer

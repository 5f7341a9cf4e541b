"""Low-rank updates with orthonormal factors, for the layers of a frozen network."""

from collections.abc import Iterable
from typing import TypeVar

import torch
from torch import Generator, Tensor, nn
from torch.nn.functional import linear

from .._checks import require_count
from ..geometry import uniform_frames
from ..parameters.base_weights import Adapter, without_base_weights
from ..parameters.charts import Stretched
from ..parameters.constrain import locate, register_chart, stored_tensor
from .orthogonal import orthogonalize, plain_linear

M = TypeVar("M", bound=nn.Module)
_FIRST_LENGTHS = {"left": 0.03, "right": 0.1}
"""Of the free columns behind each frame. Short ones turn towards the gradient within a few of Adam's steps."""


class AdaptedLinear(Adapter):
    """What `adapt` puts in a layer's place: `base`, plus the update `left` diag(`scales`) `right`ᵀ.

    The frames `(out, rank)` and `(in, rank)` start uniform, which is their prior. The scales `(rank,)` start at zero, may
    take either sign, and need a prior from you.

    >>> output = AdaptedLinear(torch.nn.Linear(8, 6), rank=2)(torch.randn(4, 8))
    """

    base: nn.Linear
    left: Tensor
    right: Tensor
    scales: Tensor

    def __init__(
        self, base: nn.Linear, rank: int, *, via: str = "qr", generator: Generator | None = None
    ) -> None:
        super().__init__()
        self.base, self.in_features, self.out_features = base, base.in_features, base.out_features
        if require_count("rank", rank) > (limit := min(self.in_features, self.out_features)):
            raise ValueError(f"rank={rank} is above the limit of {limit} for {base}; lower rank.")
        # Half precision would round an optimiser's steps away.
        device, dtype = base.weight.device, torch.promote_types(base.weight.dtype, torch.float32)
        for name, size in (("left", self.out_features), ("right", self.in_features)):
            frame = uniform_frames(size, rank, generator=generator, device=device, dtype=dtype)
            setattr(self, name, nn.Parameter(frame))
            orthogonalize(self, name, via=via)
            if via in ("qr", "polar"):
                stored_tensor(self, name).data.mul_(_FIRST_LENGTHS[name])
        self.scales = nn.Parameter(torch.zeros(rank, device=device, dtype=dtype))
        # A scale then grows as fast under Adam as the length of a free column would.
        register_chart(self, "scales", Stretched(self.out_features**0.5))
        self.training = base.training

    @property
    def weight(self) -> Tensor:
        """The base's with the update merged in, for code that reads a layer's weight instead of calling it."""
        weight = self.base.weight
        return torch.addmm(weight.to(self.scales.dtype), self.left * self.scales, self.right.mT).to(
            weight.dtype
        )

    @property
    def bias(self) -> Tensor | None:
        return self.base.bias

    def forward(self, input: Tensor) -> Tensor:
        inner = input @ (self.right * self.scales).to(input.dtype)
        return self.base(input) + linear(inner, self.left.to(input.dtype))

    def as_linear(self) -> nn.Linear:
        """The merged weight and the bias in a plain layer."""
        return plain_linear(self.weight, self.bias)


def _named_layers(module: nn.Module, names: list[str]) -> list[nn.Linear]:
    paths = dict(module.named_modules(remove_duplicate=False))
    bases = {part.base for part in paths.values() if isinstance(part, AdaptedLinear)}
    linears = {path: p for path, p in paths.items() if path and isinstance(p, nn.Linear) and p not in bases}
    chosen = []
    for name in names or [""]:
        if not (found := [part for path, part in linears.items() if f".{path}".endswith(f".{name}")]):
            endings = sorted({path.rpartition(".")[2] for path in linears})
            raise ValueError(
                f"names must be the paths of torch.nn.Linear layers that have no adapter yet, or their endings, but "
                f"{name!r} is neither. This module's end in {endings}."
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def adapt(
    module: M, names: Iterable[str], rank: int, *, via: str = "qr", generator: Generator | None = None
) -> M:
    """Give Linear layers of a pretrained network a trainable update UΛVᵀ, in place, and return the network.

    Each becomes an `AdaptedLinear`, whose output is unchanged at first and whose own weight is frozen. If nothing in
    the network was frozen before, all of it is now. Make the optimiser after this call. `freeze` merges the updates.

    Args:
        names: dotted paths of layers, or their endings: "query" names every layer that is called that.
        via: as in `orthogonalize`.
        generator: the source of the starting frames; by default the global state.

    >>> net = adapt(torch.nn.Sequential(torch.nn.Linear(8, 6), torch.nn.Linear(6, 2)), ["0"], rank=2)
    """
    layers = _named_layers(module, [names] if isinstance(names, str) else list(names))
    adapted = {layer: AdaptedLinear(layer, rank, via=via, generator=generator) for layer in layers}
    is_untouched = all(parameter.requires_grad for parameter in module.parameters())
    for frozen in [module] if is_untouched else layers:
        frozen.requires_grad_(False)
    for path, part in list(module.named_modules(remove_duplicate=False)):
        if isinstance(part, nn.Linear) and part in adapted:
            setattr(*locate(module, path), adapted[part])
    return module


def adapter_state(module: nn.Module) -> dict[str, Tensor]:
    """An adapted network's `state_dict` without its frozen weights. Load it with `strict=False` after the same `adapt`.

    >>> net = adapt(torch.nn.Sequential(torch.nn.Linear(8, 6)), ["0"], rank=2)
    >>> report = net.load_state_dict(adapter_state(net), strict=False)
    """
    if not any(isinstance(part, Adapter) for part in module.modules()):
        raise ValueError("module has no adapter; call adapt first, or use module.state_dict().")
    return without_base_weights(module)[0]

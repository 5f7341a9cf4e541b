"""A frozen layer with a low-rank update whose factors are orthonormal."""

import contextlib
from typing import Any

import torch
from torch import Generator, Tensor, nn

from .. import _torch_private as private
from .._checks import require_count
from ..geometry import uniform_frames
from ..parameters.base_weights import Adapter
from ..parameters.charts import Stretched
from ..parameters.constrain import register_chart, stored_tensor
from . import kinds
from .orthogonal import orthogonalize, plain_linear

_FIRST_LENGTHS = 0.03, 0.1
"""Of the free columns behind the outputs' frame and the inputs'. Short ones turn to the gradient in a few steps."""
_VERSION_KEY, _VERSION = "adapter_version", 2
"""Version 1 added its update to one layer's output. The key is saved only where that differs from updating the weight."""


def _report_plain_keys(layer: "_AroundBase", report: Any) -> None:
    inner = layer.loading_prefix + "base."
    for keys in report:
        keys[:] = [layer.loading_prefix + key[len(inner) :] if key.startswith(inner) else key for key in keys]


class _AroundBase(Adapter, private.ResizingModule):
    """It stands in for `base`: in calls, in attributes and in the keys of a `state_dict`."""

    base: Any
    loading_prefix = ""

    def __init__(self, base: nn.Module) -> None:
        super().__init__()
        self.base, self.leaves, self.training = base, kinds.leaves_of(base), base.training
        self.register_load_state_dict_post_hook(_report_plain_keys)

    def factors(self) -> tuple[Tensor, Tensor] | None:
        """The update is left rightᵀ. None stands for zero."""
        raise NotImplementedError

    def merged(self) -> dict[str, Tensor]:
        """The base's weights with the update added."""
        weights = {leaf: getattr(self.base, leaf) for leaf in self.leaves}
        if (factors := self.factors()) is None:
            return weights
        left, parts = factors[0], factors[1].split([weight[0].numel() for weight in weights.values()])
        return {
            leaf: torch.addmm(weight.flatten(1).to(left.dtype), left, right.mT)
            .view(weight.shape)
            .to(weight.dtype)
            for (leaf, weight), right in zip(weights.items(), parts, strict=True)
        }

    def __getattr__(self, name: str) -> Any:
        with contextlib.suppress(AttributeError):
            return super().__getattr__(name)
        base = vars(self).get("_modules", {}).get("base")
        if name in self.leaves:
            # For code that reads a layer's weight instead of calling it.
            return self.merged()[name]
        if base is None or name.startswith("__") or name in ("parametrizations", "left", "right", "scales"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(base, name)

    def adds_to_output(self) -> bool:
        """The quick way. Otherwise the base is run with the merged weight, which is right whatever it does."""
        is_plain = not (kinds.has_own_forward(self.base) or private.has_forward_hooks(self.base))
        return kinds.has_low_rank_pass(self.base) and (is_plain or not kinds.holds_its_weights(self.base))

    def forward(self, *args: Any, **options: Any) -> Any:
        if not self.adds_to_output():
            return torch.func.functional_call(self.base, self.merged(), args, options, tie_weights=False)
        output, factors = self.base(*args, **options), self.factors()
        if factors is None:
            return output
        input = args[0] if args else next(iter(options.values()))
        return output + kinds.low_rank_pass(self.base, input, *factors).to(output.dtype)

    def state_dict(self, *args: Any, prefix: str = "", **options: Any) -> Any:
        state, inner = super().state_dict(*args, prefix=prefix, **options), prefix + "base."
        for key in [key for key in state if key.startswith(inner)]:
            state[prefix + key[len(inner) :]] = state.pop(key)
        return state

    def resize_for(self, state: dict[str, Tensor], prefix: str) -> None:
        """The first releases wrote the keys under "base.", where these go too."""
        self.loading_prefix = prefix
        for key in self.base.state_dict():
            if prefix + key in state:
                state[f"{prefix}base.{key}"] = state.pop(prefix + key)


class AdaptedLinear(_AroundBase):
    """What `adapt` puts in a layer's place: `base`, with the update `left` diag(`scales`) `right`ᵀ to its weight.

    The frames start uniform, which is their prior. For a `Linear` they are `(out, rank)` and `(in, rank)`; in general they
    span the weight's first dimension and all its others. The scales `(rank,)` start at zero, may take either sign, and need
    a prior from you. `weight` is the merged one, and other attributes are the base's.

    >>> output = AdaptedLinear(torch.nn.Linear(8, 6), rank=2)(torch.randn(4, 8))
    """

    left: Tensor
    right: Tensor
    scales: Tensor
    via = "qr"
    is_tied = False
    """Whether other layers that hold its weight follow it."""
    version = 1

    def __init__(
        self, base: nn.Module, rank: int, *, via: str = "qr", generator: Generator | None = None
    ) -> None:
        if kinds.kind_of(base) is None:
            raise TypeError(
                f"base must be a linear layer, a convolution, an embedding or attention, not {base}."
            )
        if not (kinds.has_low_rank_pass(base) or kinds.holds_its_weights(base)):
            raise ValueError(
                f"The weight of {base} is computed or quantised; make it plain first, as by freeze."
            )
        super().__init__(base)
        self.via, self.version, shape = via, _VERSION, kinds.matrix_shape(base)
        if require_count("rank", rank) > min(shape):
            raise ValueError(f"rank={rank} is above the limit of {min(shape)} for {base}; lower rank.")
        # Half precision would round an optimiser's steps away.
        weight, order = getattr(base, self.leaves[0]), 1 if kinds.rows_are_outputs(base) else -1
        device, dtype = weight.device, torch.promote_types(weight.dtype, torch.float32)
        for name, size, length in zip(("left", "right"), shape, _FIRST_LENGTHS[::order], strict=True):
            frame = uniform_frames(size, rank, generator=generator, device=device, dtype=dtype)
            private.own_parameters(self)[name] = nn.Parameter(frame)
            orthogonalize(self, name, via=via)
            # Sharing so thin a frame between calls would add a thirtieth to a transformer's step.
            self.parametrizations[name][0].is_reused_in_training = False
            if via in ("qr", "polar"):
                stored_tensor(self, name).data.mul_(length)
        self.scales = nn.Parameter(torch.zeros(rank, device=device, dtype=dtype))
        # A scale then grows as fast under Adam as the length of a free column would.
        register_chart(self, "scales", Stretched(shape[::order][0] ** 0.5))

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.left, self.right * self.scales

    def adds_to_output(self) -> bool:
        return self.version == 1 or super().adds_to_output()

    def _needs_version(self) -> bool:
        return self.is_tied or (isinstance(self.base, nn.Linear) and kinds.has_own_forward(self.base))

    def state_dict(self, *args: Any, prefix: str = "", **options: Any) -> Any:
        state = super().state_dict(*args, prefix=prefix, **options)
        if self._needs_version():
            state[prefix + _VERSION_KEY] = torch.tensor(self.version)
        return state

    def resize_for(self, state: dict[str, Tensor], prefix: str) -> None:
        super().resize_for(state, prefix)
        version = int(state.pop(prefix + _VERSION_KEY, 1))
        if version > _VERSION:
            raise ValueError(f"This adapter has version {version}; upgrade torchmanifold_bayes to read it.")
        has_update = prefix + "parametrizations.scales.original" in state
        if has_update and self._needs_version() and isinstance(self.base, nn.Linear):
            self.version = version

    def as_linear(self) -> nn.Linear:
        """Of an adapted `Linear`: the merged weight and the bias in a plain layer."""
        return plain_linear(self.weight, self.bias)


class Follower(_AroundBase):
    """A layer whose weight is tied to an adapted one's, and so has the same update. It stores nothing of its own."""

    leader: AdaptedLinear

    def __init__(self, base: nn.Module, leader: AdaptedLinear) -> None:
        super().__init__(base)
        # As a child, the leader's factors would be saved twice.
        vars(self)["leader"], leader.is_tied = leader, True

    def factors(self) -> tuple[Tensor, Tensor] | None:
        return self.leader.factors() if self.leader.version > 1 else None

"""Keeping a frame a frame when torch replaces it by a plain parameter.

That happens in `to_empty`, a move from the meta device, `load_state_dict(assign=True)`, and under the swap and
overwrite flags of `torch.__future__`. torch has no hook for conversions, and a frame may belong to any module, so
the module that registers one gets its own versions of the two methods that do the replacing.
"""

import weakref
from typing import Any

from torch import nn

from .. import _torch_private as private
from .manifolds import Grassmann, geoopt


def _is_frame(parameter: Any) -> bool:
    return isinstance(getattr(parameter, "manifold", None), geoopt.Stiefel | geoopt.Sphere | Grassmann)


class _KeepingFrames:
    def __init__(self, module: nn.Module, method: str) -> None:
        # A strong reference would be a cycle, which holds a module's memory until the collector runs.
        self.module, self.method = weakref.ref(module), method

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.module(), self.method)

    def __call__(self, *args: Any, **options: Any) -> Any:
        module: Any = self.module()
        if module is None:
            raise RuntimeError(
                "This module is a shallow copy of one that no longer exists; use copy.deepcopy."
            )
        manifolds = {name: p.manifold for name, p in private.own_parameters(module).items() if _is_frame(p)}
        try:
            return getattr(type(module), self.method)(module, *args, **options)
        finally:
            for name, manifold in manifolds.items():
                parameter = private.own_parameters(module)[name]
                if type(parameter) is nn.Parameter:
                    # In place, since after a swap optimisers still hold this very object.
                    parameter.__class__ = geoopt.ManifoldParameter
                    parameter.manifold = manifold  # type: ignore[attr-defined]


def keep_frames(module: nn.Module, *registered: Any) -> None:
    """Also torch's hook for `(module, name, parameter)` as a parameter is registered."""
    if any(map(_is_frame, registered[1:] or private.own_parameters(module).values())):
        vars(module).update({method: _KeepingFrames(module, method) for method in private.REPLACING_METHODS})


nn.modules.module.register_module_parameter_registration_hook(keep_frames)

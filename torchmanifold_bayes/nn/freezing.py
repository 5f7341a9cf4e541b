"""Making every weight a plain parameter again."""

import collections
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize

from .. import _torch_private as private
from .._checks import warn
from ..parameters.base_weights import TRAINED, Adapter
from ..parameters.copies import copy_module
from . import kinds
from .adapted import AdaptedLinear, Follower
from .gain import has_gain, part_names


def freeze(module: nn.Module) -> nn.Module:
    """A copy with the same outputs in which every parametrised or variational weight is a plain parameter.

    The linear layers of this package become `torch.nn.Linear`, unless a subclass has its own `forward`. An adapter is merged
    into its layer, which keeps its class and any tie of its weight. If that would change the outputs, the adapter stays,
    with a warning. Variational weights take their central value.

    >>> plain = freeze(tmb.nn.OrthogonalLinear(8, 3))
    """
    copied = copy_module(module)
    for part in list(copied.modules()):
        vars(part).pop(TRAINED, None)
        for name in list(part.parametrizations) if parametrize.is_parametrized(part) else []:  # type: ignore[arg-type]
            _make_plain(part, name)
    return _replaced(copied, _merged(copied))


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


def _obstacle(layer: AdaptedLinear, holders: list[nn.Module], followers: list[Any]) -> str | None:
    if not getattr(layer.base, layer.leaves[0]).is_floating_point():
        return "its weight is quantised"
    if kinds.has_own_forward(layer.base) and layer.adds_to_output():
        return "its update was trained outside the layer's own forward"
    if set(holders) - {layer.base, *(part.base for part in followers if part.factors())}:
        return "its weight is tied to another module's, which does not share the update"
    return None


@torch.no_grad()
def _merged(module: nn.Module) -> dict[nn.Module, nn.Module]:
    """Add each update to its weight in place, and return the layers that can now take their adapters' places."""
    holders, plain = collections.defaultdict(list), dict[nn.Module, nn.Module]()
    for part in module.modules():
        for parameter in part.parameters(recurse=False):
            holders[id(parameter)].append(part)
    every = [part for part in module.modules() if isinstance(part, Follower)]
    for path, layer in module.named_modules():
        if not isinstance(layer, AdaptedLinear):
            continue
        weights = {leaf: getattr(layer.base, leaf) for leaf in layer.leaves}
        followers = [part for part in every if part.leader is layer]
        if reason := _obstacle(layer, [h for w in weights.values() for h in holders[id(w)]], followers):
            warn(
                f"The adapter of {path!r} was not merged, since {reason}. The copy keeps it, and has the same outputs."
            )
        elif kinds.holds_its_weights(layer.base):
            for leaf, value in layer.merged().items():
                weights[leaf].copy_(value)
            plain |= {part: part.base.requires_grad_().train(part.training) for part in (layer, *followers)}
        elif isinstance(layer.base, nn.Linear):
            plain[layer] = layer.as_linear().train(layer.training)
        else:
            warn(
                f"The adapter of {path!r} was not merged, since a hook computes its weight. The copy keeps it."
            )
    return plain


def _is_only_linear(module: nn.Module) -> bool:
    """Whether a plain layer with its weight and bias does all that it does."""
    if isinstance(module, Adapter) or not hasattr(module, "as_linear"):
        return False
    owner = next(kind for kind in type(module).__mro__ if {"forward", "as_linear"} & set(vars(kind)))
    return (
        "as_linear" in vars(owner) and "forward" not in vars(module) and not private.has_forward_hooks(module)
    )


def _replaced(module: Any, done: dict[nn.Module, nn.Module]) -> nn.Module:
    """`done` keeps a layer that is used twice one layer."""
    if module not in done and _is_only_linear(module):
        done[module] = module.as_linear().train(module.training)
    module = done.get(module, module)
    for name, child in list(private.own_children(module).items()):
        private.own_children(module)[name] = child if child is None else _replaced(child, done)
    return module

"""The frozen weights of an adapted network, which files leave out."""

from torch import Tensor, nn

from .. import _torch_private as private

TRAINED = "_is_trained_with_adapter"
"""Marks the modules that `adapt` was told to go on training, so that they are saved even once they are frozen."""


class Adapter(nn.Module):
    """An update to the `leaves` of its `base`, which is pretrained. In a `state_dict`, the base's keys are as they were."""

    base: nn.Module
    leaves: tuple[str, ...] = ("weight",)


def plain_key(module: nn.Module, path: str) -> str:
    """A dotted path without the steps through adapters' bases and `torch.compile`'s wrappers."""
    steps, part = [], module
    for step in path.split(".") if path else ():
        if step != private.COMPILED_CHILD and not (step == "base" and isinstance(part, Adapter)):
            steps.append(step)
        part = private.own_children(part).get(step, part)
    return ".".join(steps)


def unwrapped(module: nn.Module) -> nn.Module:
    """The network inside `torch.compile`, `DataParallel` and `DistributedDataParallel`."""
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(module.module)
    inner = private.own_children(module).get(private.COMPILED_CHILD)
    return module if inner is None else unwrapped(inner)


def without_base_weights(module: nn.Module) -> tuple[dict[str, Tensor], list[str]]:
    """The `state_dict`, and the keys that it lacks. That of a module with no adapter is whole."""
    state = module.state_dict(keep_vars=True)
    adapters = [part for part in module.modules() if isinstance(part, Adapter)]
    own = {id(p) for part in adapters for name, p in part.named_parameters() if not name.startswith("base.")}
    marked = {id(p) for part in module.modules() if vars(part).get(TRAINED) for p in part.parameters()}
    own |= marked - {id(getattr(part.base, leaf)) for part in adapters for leaf in part.leaves}
    left_out = [
        key
        for key, value in state.items()
        if adapters and isinstance(value, nn.Parameter) and not value.requires_grad and id(value) not in own
    ]
    kept = {key: value for key, value in state.items() if key not in left_out}
    return {key: v.detach() if isinstance(v, Tensor) else v for key, v in kept.items()}, left_out

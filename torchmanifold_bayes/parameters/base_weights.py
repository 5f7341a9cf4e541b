"""The frozen weights of an adapted network, which files leave out."""

from torch import Tensor, nn


class Adapter(nn.Module):
    """An update to its `base`, which is pretrained."""

    base: nn.Module


def without_base_weights(module: nn.Module) -> tuple[dict[str, Tensor], list[str]]:
    """The `state_dict`, and the keys that it lacks. That of a module with no adapter is whole."""
    state = dict(module.state_dict())
    adapters = [part for part in module.modules() if isinstance(part, Adapter)]
    own = {id(p) for part in adapters for name, p in part.named_parameters() if not name.startswith("base.")}
    left_out = [
        name
        for name, parameter in module.named_parameters(remove_duplicate=False)
        if adapters and name in state and not parameter.requires_grad and id(parameter) not in own
    ]
    for name in left_out:
        del state[name]
    return state, left_out

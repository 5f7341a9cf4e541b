"""Giving the layers of a pretrained network their adapters."""

from collections.abc import Iterable
from typing import TypeVar

from torch import Generator, Tensor, nn

from .. import _torch_private as private
from ..parameters.base_weights import TRAINED, Adapter, plain_key, unwrapped, without_base_weights
from . import kinds
from .adapted import AdaptedLinear, Follower

M = TypeVar("M", bound=nn.Module)


def plain_paths(module: nn.Module) -> dict[str, nn.Module]:
    """Every module under the path that it has in the network without wrappers. An adapter hides its base."""
    paths: dict[str, nn.Module] = {}
    for path, part in (root := unwrapped(module)).named_modules(remove_duplicate=False):
        if private.COMPILED_CHILD not in private.own_children(part):
            paths.setdefault(plain_key(root, path), part)
    return paths


def _named(paths: dict[str, nn.Module], names: Iterable[str], complaint: str) -> list[nn.Module]:
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        if not (found := [part for path, part in paths.items() if path and f".{path}".endswith(f".{name}")]):
            endings = sorted({path.rpartition(".")[2] for path in paths if path})
            raise ValueError(
                f"{complaint}, or their endings, but {name!r} is neither. This module's end in {endings}."
            )
        chosen += found
    return list(dict.fromkeys(chosen))


def free_layers(module: nn.Module) -> dict[str, nn.Module]:
    return {path: part for path, part in plain_paths(module).items() if kinds.kind_of(part)}


def adapters_for(
    module: nn.Module, wanted: dict[nn.Module, tuple[int, str]], generator: Generator | None
) -> dict[nn.Module, Adapter]:
    """For layers with their ranks and charts, and for the layers that are tied to those. Nothing is changed yet."""
    made: dict[nn.Module, Adapter] = {}
    leaders: dict[int, AdaptedLinear] = {}
    is_linear = lambda layer: isinstance(layer, nn.Linear)  # noqa: E731
    others = [layer for layer in dict.fromkeys(free_layers(module).values()) if layer not in wanted]
    for layer in [*filter(is_linear, wanted), *(layer for layer in wanted if not is_linear(layer)), *others]:
        weight = (
            id(private.own_parameters(layer).get("weight"))
            if "weight" in private.own_parameters(layer)
            else None
        )
        # Each named Linear keeps an update of its own, as saved adapters expect.
        if weight in leaders and not (layer in wanted and is_linear(layer)):
            made[layer] = Follower(layer, leaders[weight])
        elif layer in wanted:
            rank, via = wanted[layer]
            made[layer] = own = AdaptedLinear(layer, rank, via=via, generator=generator)
            if weight is not None:
                leaders.setdefault(weight, own)
    return made


def install(module: nn.Module, made: dict[nn.Module, Adapter], trained: Iterable[nn.Module]) -> None:
    is_untouched = all(parameter.requires_grad for parameter in module.parameters())
    for frozen in [module] if is_untouched else made:
        frozen.requires_grad_(False)
    for part in trained:
        vars(part.requires_grad_(True))[TRAINED] = True
    for owner in list(module.modules()):
        for name, child in list(private.own_children(owner).items()):
            if child in made:
                private.own_children(owner)[name] = made[child]
    for adapter in (part for part in module.modules() if isinstance(part, Adapter)):
        for leaf in set(adapter.leaves) & set(private.own_parameters(adapter.base)):
            getattr(adapter.base, leaf).requires_grad_(False)


def adapt(
    module: M,
    names: Iterable[str],
    rank: int,
    *,
    train: Iterable[str] = (),
    via: str = "qr",
    generator: Generator | None = None,
) -> M:
    """Give layers of a pretrained network a trainable update UΛVᵀ, in place, and return the network.

    Each becomes an `AdaptedLinear`, whose output is unchanged at first and whose own weight is frozen. If nothing in
    the network was frozen before, all of it is now. Layers that share a weight, such as a head and the embedding, share
    its update. Make the optimiser after this call. `freeze` merges the updates.

    Args:
        names: dotted paths of layers, or their endings: "query" names every layer that is called that. A layer is a
            `Linear`, a convolution, an `Embedding`, transformers' `Conv1D`, or a subclass. A `MultiheadAttention` gets
            one update for its input projections and one for `out_proj`.
        train: modules to go on training, such as a new head, named likewise. They are saved with the adapter.
        via: as in `orthogonalize`.
        generator: the source of the starting frames; by default the global state.

    >>> net = adapt(torch.nn.Sequential(torch.nn.Linear(8, 6), torch.nn.Linear(6, 2)), ["0"], rank=2, train=["1"])
    """
    complaint = (
        "names must be the paths of linear layers, convolutions, embeddings or attention with no adapter yet"
    )
    layers = _named(free_layers(module), names if isinstance(names, str) else list(names) or [""], complaint)
    projections = [layer.out_proj for layer in layers if isinstance(layer, nn.MultiheadAttention)]
    wanted = dict.fromkeys([*layers, *filter(kinds.kind_of, projections)], (rank, via))
    trained = _named(plain_paths(module), train, "train must be the paths of modules")
    made = adapters_for(module, wanted, generator)
    if clashes := [path for path, part in plain_paths(module).items() if part in trained and part in made]:
        raise ValueError(
            f"train has {clashes[0]!r}, whose weight is adapted, or tied to one that is. Take it out of train or names."
        )
    install(module, made, trained)
    return module


def adapter_state(module: nn.Module) -> dict[str, Tensor]:
    """An adapted network's `state_dict` without its frozen weights, and without the prefixes of any wrappers.

    Load it with `strict=False` after the same `adapt`. `save_adapter` and `load_adapter` do that with checks.

    >>> net = adapt(torch.nn.Sequential(torch.nn.Linear(8, 6)), ["0"], rank=2)
    >>> report = net.load_state_dict(adapter_state(net), strict=False)
    """
    if not any(isinstance(part, Adapter) for part in module.modules()):
        raise ValueError("module has no adapter; call adapt first, or use module.state_dict().")
    return {uncompiled(key): value for key, value in without_base_weights(unwrapped(module))[0].items()}


def uncompiled(key: str) -> str:
    return key.replace(private.COMPILED_CHILD + ".", "")

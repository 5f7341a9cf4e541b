"""Random draws that take a generator, and the dtype and device of a given tensor."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Generator, Tensor

from . import _torch_private as private
from ._checks import require_count

Seed = int | Generator | None


def as_generator(seed: Seed, device: torch.device | str = "cpu") -> Generator:
    """A generator for another kind of device seeds one for this kind."""
    if isinstance(seed, Generator):
        if seed.device.type == torch.device(device).type:
            return seed
        seed = int(torch.randint(2**62, (), generator=seed, device=seed.device))
    generator = Generator(device=device)
    if seed is None:
        generator.seed()
    else:
        generator.manual_seed(require_count("seed", seed, 0))
    return generator


@contextmanager
def borrowed_global_state(generator: Generator) -> Iterator[None]:
    """Seed code that takes no generator, and put the global state back afterwards."""
    device = generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def _drawn(
    draw: Callable[..., Tensor], like: Tensor, generator: Generator | None, shape: Sequence[int] | None
) -> Tensor:
    """A layer keeps its generator when it moves to another device, so that one's draws are carried over."""
    size = like.shape if shape is None else shape
    if generator is None or generator.device.type == like.device.type:
        return draw(size, generator=generator, dtype=like.dtype, device=like.device)
    return draw(size, generator=generator, dtype=like.dtype, device=generator.device).to(like.device)


def normal(like: Tensor, generator: Generator | None, shape: Sequence[int] | None = None) -> Tensor:
    return _drawn(torch.randn, like, generator, shape)


def uniform(like: Tensor, generator: Generator | None, shape: Sequence[int] | None = None) -> Tensor:
    return _drawn(torch.rand, like, generator, shape)


def signs(like: Tensor, generator: Generator | None) -> Tensor:
    return 1 - 2 * (uniform(like, generator) < 0.5).to(like.dtype)


def gamma(shape: Tensor, generator: Generator | None) -> Tensor:
    """Gamma draws of unit rate; torch.distributions has no way to pass a generator."""
    return private.standard_gamma(shape.contiguous(), generator)


def categorical(logits: Tensor, generator: Generator | None) -> Tensor:
    """Indices along the last dimension, by the Gumbel maximum."""
    return (logits - (-uniform(logits, generator).log()).log()).argmax(-1)


def accepts(log_ratio: Tensor, generator: Generator | None) -> Tensor:
    """The Metropolis decision; NaN is a rejection."""
    return uniform(log_ratio, generator).log() < log_ratio


def choose(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a mask over the leading dimensions."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (chosen.ndim - mask.ndim)), chosen, other)

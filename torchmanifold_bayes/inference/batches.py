"""Minibatches, from tensors or from a DataLoader."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Generator
from torch.utils.data import DataLoader

from .._checks import require_count
from .._random import as_generator, borrowed_global_state
from ..parameters.data import as_arguments, row_count, take_rows
from ..parameters.target import Target

_EPOCH_ROWS = 1024
"""A pass without gradients has room for larger batches than a step."""


def split_loader(data: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
    """The data and None; or, if the data are one DataLoader, its first batch and the loader."""
    if len(data) != 1 or not isinstance(data[0], DataLoader):
        return data, None
    with borrowed_global_state(as_generator(0)):
        return as_arguments(next(iter(data[0]))), data[0]


class Minibatches:
    """An endless source of batches. Rows of tensors are drawn with replacement, so there is no state to save."""

    def __init__(
        self, target: Target, size: int | None, loader: Any, generator: Generator, purpose: str
    ) -> None:
        target.require_pair(purpose)
        self.target, self.generator, self.loader = target, generator, loader
        self.rows = row_count(target.data) if loader is None else len(loader.dataset)
        self.size = (
            row_count(target.data)
            if loader is not None
            else min(require_count("batch_size", size), self.rows)
        )
        self._epoch: Iterator[Any] = iter(())

    def _from_loader(self, loader: Iterable[Any]) -> Any:
        batch = next(self._epoch, None)
        if batch is None:
            # A loader shuffles with the global state when an epoch begins.
            with borrowed_global_state(self.generator):
                self._epoch = iter(loader)
                batch = next(self._epoch)
        return batch

    def epoch(self, size: int | None = None) -> Iterator[tuple[Any, ...]]:
        """Every row once. A loader keeps its own size."""
        if self.loader is None:
            every = torch.arange(self.rows, device=self.target.device)
            yield from (
                take_rows(self.target.data, rows) for rows in every.split(size or max(self.size, _EPOCH_ROWS))
            )
            return
        with borrowed_global_state(self.generator):
            batches = iter(self.loader)
            first = next(batches)
        yield from (self.target.convert(as_arguments(batch)) for batch in itertools.chain([first], batches))

    def draw(self) -> tuple[Any, ...]:
        if self.loader is not None:
            return self.target.convert(as_arguments(self._from_loader(self.loader)))
        if self.size == self.rows:
            return self.target.data
        rows = torch.randint(self.rows, (self.size,), generator=self.generator, device=self.target.device)
        return take_rows(self.target.data, rows)

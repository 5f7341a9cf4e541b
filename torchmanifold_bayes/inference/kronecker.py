"""Axes for a large Gaussian: each matrix of coordinates is turned from the left and from the right."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..geometry.frames import identity
from ..parameters.local import LocalCoordinates, Patch

_LARGEST_FACTOR = 1024
"""A longer side keeps its own axes: they would take more memory than the weights, and more probes than are made."""


class _PatchAxes(nn.Module):
    """A frame has a skew k × k matrix of coordinates, which stays skew as it is turned, and an (n − k) × k one."""

    left: Tensor | None
    right: Tensor | None
    spin: Tensor | None

    def __init__(self, patch: Patch) -> None:
        super().__init__()
        anchor, k = patch.anchor, 0
        if patch.manifold.is_flat:
            rows = len(anchor) if anchor.ndim else 1
            self.shape = 1, rows, anchor.numel() // rows
        else:
            n, k = anchor.shape[-2:]
            self.shape = anchor.numel() // (n * k), n - k, k
        self.k = 0 if patch.manifold.is_subspace else k
        for name, size in (("left", self.shape[1]), ("right", self.shape[2]), ("spin", self.k)):
            self.register_buffer(name, identity(size, anchor) if 1 < size <= _LARGEST_FACTOR else None)

    def _pairs(self, like: Tensor) -> Tensor:
        rows, columns = torch.triu_indices(self.k, self.k, 1, device=like.device)
        return rows * self.k + columns

    def _matrices(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        groups, pairs = vectors.unflatten(1, (self.shape[0], -1)), self._pairs(vectors)
        upper = groups.new_zeros(*groups.shape[:2], self.k**2).index_copy(2, pairs, groups[..., : len(pairs)])
        upper = upper.unflatten(2, (self.k, self.k))
        return upper - upper.mT, groups[..., len(pairs) :].reshape(len(vectors), *self.shape)

    def moments(self, vectors: Tensor) -> dict[str, Tensor]:
        skew, matrix = self._matrices(vectors)
        sides = {"left": matrix.mT, "right": matrix, "spin": skew}
        stacked = {name: sides[name].flatten(0, 2) for name, _ in self.named_buffers()}
        return {name: rows.mT @ rows for name, rows in stacked.items()}

    def forward(self, vectors: Tensor, is_inverse: bool) -> Tensor:
        skew, matrix = self._matrices(vectors)
        turns = {name: axes.mT if is_inverse else axes for name, axes in self.named_buffers()}
        matrix = turns["left"] @ matrix if "left" in turns else matrix
        matrix = matrix @ turns["right"].mT if "right" in turns else matrix
        skew = turns["spin"] @ skew @ turns["spin"].mT if "spin" in turns else skew
        return torch.cat([skew.flatten(2)[..., self._pairs(vectors)], matrix.flatten(2)], 2).flatten(1)


class KroneckerAxes(nn.Module):
    """The map from standard normal vectors `(batch, size)` to local coordinates: `sds`, and then a rotation."""

    sds: Tensor

    def __init__(self, local: LocalCoordinates, probes: Iterable[Tensor]) -> None:
        """The axes are those along which the probes `(size,)` vary most and least."""
        super().__init__()
        self.sizes = local.sizes
        self.parts: list[_PatchAxes] = nn.ModuleList(map(_PatchAxes, local.patches))  # type: ignore[assignment]
        self.register_buffer("sds", torch.ones_like(local.unit))
        sums: dict[tuple[_PatchAxes, str], Tensor] = {}
        for probe in probes:
            for part, own in zip(self.parts, probe[None].split(self.sizes, 1), strict=True):
                for name, moment in part.moments(own).items():
                    sums[part, name] = moment + sums.get((part, name), 0)
        for (part, name), total in sums.items():
            part.get_buffer(name).copy_(torch.linalg.eigh(total.double())[1])

    def turned(self, vectors: Tensor, is_inverse: bool = False) -> Tensor:
        pairs = zip(self.parts, vectors.split(self.sizes, 1), strict=True)
        return torch.cat([part(own, is_inverse) for part, own in pairs], 1)

    def forward(self, vectors: Tensor) -> Tensor:
        return self.turned(vectors * self.sds)

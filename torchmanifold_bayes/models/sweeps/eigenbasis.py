"""Frames in the eigenbasis of a scatter matrix, at a size that does not grow with its null space."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ... import native
from ..._random import normal
from ...geometry.frames import orthonormalize

_LEAST_LEAK = 1e-14
"""About the rounding error of a frame's part in the null space."""


def standard_normals(like: Tensor, generator: Generator, shape: tuple[int, ...]) -> Tensor:
    if not (native.serves(like) and like.dtype == torch.float64):
        return normal(like, generator, shape)
    from ...native.runtime.streams import normals

    return normals(shape, generator)


class Eigenbasis:
    """From decreasing eigenvalues `(r,)` and their vectors `(d, r)`, in float64, for frames of k columns.

    A frame's part in the null space matters only through its Gram matrix. If that space is large, the last k rows
    of an encoded frame are a block Q with the same Gram matrix, and the uniform measure becomes |det Q|^power.
    """

    def __init__(self, values: Tensor, vectors: Tensor, k: int) -> None:
        d, r = vectors.shape[-2:]
        self.spare = k if d - r > 2 * k else 0
        if not self.spare and r < d:
            # So few directions are missing that the whole basis is no larger than the table.
            vectors = torch.cat([vectors, torch.linalg.qr(vectors, mode="complete")[0][..., r:]], -1)
        self.vectors, size = vectors.contiguous(), vectors.shape[-1] + self.spare
        self.values, self.power = pad(values, (0, size - r)), d - size

    def encode(self, frames: Tensor, generator: Generator) -> Tensor:
        """A draw of the encoded frames, given frames `(batch, d, k)`: Q is known up to a rotation on its left."""
        inside = (frames.mT @ self.vectors).mT
        if not self.spare:
            return inside
        triangle = torch.linalg.qr(frames - (inside.mT @ self.vectors.mT).mT, mode="r")[1]
        # A start at the mode has no part outside the data's span, and a singular Q has no density to climb.
        diagonal = triangle.diagonal(dim1=1, dim2=2)
        diagonal.masked_fill_(diagonal.abs() < _LEAST_LEAK, _LEAST_LEAK)
        return torch.cat([inside, orthonormalize(normal(triangle, generator)) @ triangle], 1)

    def decode(self, encoded: Tensor, generator: Generator) -> Tensor:
        """A draw of the frames `(batch, d, k)`, given encoded ones."""
        (batch, _, k), (d, r) = encoded.shape, self.vectors.shape
        columns, axes = encoded.mT.double(), self.vectors.mT
        if not self.spare:
            return (columns.reshape(-1, r) @ axes).view(batch, k, d).mT
        # The rows of Z − ZVVᵀ, made orthonormal, are uniform in the null space. They are never formed.
        noise = standard_normals(columns, generator, (batch, k, d))
        shadow = noise @ self.vectors
        root = torch.linalg.cholesky_ex(noise @ noise.mT - shadow @ shadow.mT).L
        mixing = torch.linalg.solve_triangular(root, columns[..., r:], upper=False, left=False)
        inside = (columns[..., :r] - mixing @ shadow).reshape(-1, r)
        return (mixing @ noise).view(-1, d).addmm_(inside, axes).view(batch, k, d).mT

"""What a symmetric matrix does to a vector, from a few products with it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot


def krylov(times: Callable[[Tensor], Tensor], firsts: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each of `(batch, size)`: Lanczos's basis `(batch, steps, size)`, and the matrix's eigenpairs in that basis."""
    basis, images = [firsts / firsts.norm(dim=1, keepdim=True).clamp_min(1e-300)], []
    for _ in range(steps):
        images.append(times(basis[-1]))
        known, rest = torch.stack(basis, 1), images[-1]
        for _ in range(2):
            rest = rest - vecdot(known, vecdot(known, rest.unsqueeze(1)).unsqueeze(2), dim=1)
        # Once the space is exhausted, what is left is rounding, and need not be orthogonal to the basis.
        length, least = rest.norm(dim=1, keepdim=True), 1e-12 * images[0].norm(dim=1, keepdim=True)
        basis.append(torch.where(length > least, rest / length, 0))
    projected = known @ torch.stack(images, 2)
    values, vectors = torch.linalg.eigh((projected + projected.mT) / 2)
    return known, values, vectors

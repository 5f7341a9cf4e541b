"""The mean of rows with a spiked covariance, given all else."""

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from .eigenbasis import standard_normals


def vagueness_of(prior: Distribution | None, rows: int) -> float | None:
    """Rows × the variance of the mean's default prior, or None if it is flat."""
    return None if prior is None else rows * float(prior.stddev[0]) ** 2


def draw_mean(
    frame: Tensor,
    scales: Tensor,
    noise: Tensor,
    rows: int,
    vagueness: float | None,
    generator: Generator,
    offset: Tensor | None = None,
) -> Tensor:
    """`(batch, d)`, less the rows' average, which lies at `offset` from the prior's centre."""

    def scaled(vectors: Tensor, factors: Tensor) -> Tensor:
        inside = (vectors.unsqueeze(-2) @ frame) * (factors[:, :-1] - factors[:, -1:]).unsqueeze(1)
        return torch.addcmul((inside @ frame.mT)[:, 0], factors[:, -1:], vectors)

    noise = noise.double().square().unsqueeze(1)
    variance = torch.cat([scales.double().square() + noise, noise], 1)
    if vagueness is not None:
        variance = variance / (1 + variance / vagueness)
    drawn = scaled(standard_normals(frame, generator, frame.shape[:2]), (variance / rows).sqrt())
    return drawn if offset is None or vagueness is None else drawn - scaled(offset, variance / vagueness)

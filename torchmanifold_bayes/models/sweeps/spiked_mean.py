"""The mean of rows with a spiked covariance, given all else."""

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Normal

from ...parameters.batched import Values
from .eigenbasis import standard_normals


def vagueness_of(prior: Distribution | None, rows: int) -> float | None:
    """Rows × the variance of the mean's default prior, or None if it is flat."""
    return None if prior is None else rows * float(prior.stddev.flatten()[0]) ** 2


def is_vague(prior: Distribution | None, center: Tensor, spread: Tensor) -> bool:
    """Whether the mean's prior is flat, or normal about `center` with one sd, as `vagueness_of` takes it to be."""
    if type(prior) is not Normal:
        return prior is None
    is_centred = torch.allclose(prior.loc.double(), center.double(), 1e-6, 1e-6 * float(spread.max()))
    return is_centred and bool(prior.scale.min() == prior.scale.max())


def _variances(scales: Tensor, noise: Tensor, vagueness: float | None) -> Tensor:
    """Rows × the mean's variance along each component, and last along the rest."""
    noise = noise.double().square().unsqueeze(1)
    variance = torch.cat([scales.double().square() + noise, noise], 1)
    return variance if vagueness is None else variance / (1 + variance / vagueness)


def mean_log_prob(values: Values, offset: Tensor, rows: int, vagueness: float | None) -> Tensor:
    """The density of `draw_mean` at `offset`, up to a constant, if the prior is centred on the rows' average."""
    frame, variance = values["loadings"].double(), _variances(values["scales"], values["noise"], vagueness)
    inside = offset.unsqueeze(1) @ frame
    outside = (offset - (inside @ frame.mT)[:, 0]).square().sum(1, keepdim=True)
    terms = rows * torch.cat([inside[:, 0].square(), outside], 1) / variance + variance.log()
    return -0.5 * (terms.sum(1) + (frame.shape[1] - frame.shape[2] - 1) * variance[:, -1].log())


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
        # Torch's product of so thin a batch is three times as slow as this sum.
        return torch.addcmul((inside.mT * frame.mT).sum(1), factors[:, -1:], vectors)

    variance = _variances(scales, noise, vagueness)
    drawn = scaled(standard_normals(frame, generator, frame.shape[:2]), (variance / rows).sqrt())
    return drawn if offset is None or vagueness is None else drawn - scaled(offset, variance / vagueness)

"""PPCA's posterior on a complete table, in the eigenbasis of its scatter matrix and with the mean integrated out."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._random import normal
from ..geometry.frames import completion, from_basis, to_basis
from ..parameters.hooks import BatchedDensity, Values
from .priors import Priors, PriorTerm


class SpectralDensity(BatchedDensity):
    """A gradient costs O(dk) elementwise work.

    The covariance has eigenvalues v = (λ² + σ², σ²) with multiplicities m = (1, ..., 1, d − k). With q the
    scatter in each eigenspace and τ the mean's prior sd, twice the log density is
    −Σ [(N − 1) m log v + q/v + m log(v + Nτ²)]. Each q is computed as a change from its value at the mode, which
    keeps float32 accurate however large N is.
    """

    collapsed = ("mean",)
    general: Callable[[], BatchedDensity]
    """Makes the same density in the model's own values."""

    def __init__(
        self,
        rows: int,
        mean: Tensor,
        values: Tensor,
        vectors: Tensor,
        rank: int,
        priors: Priors,
        dtype: torch.dtype,
    ) -> None:
        d = len(mean)
        self.rows, self.mean = rows, mean.to(dtype)
        self.vectors = vectors.to(dtype)
        self.factors = tuple(factor.to(dtype) for factor in completion(vectors)) if len(values) < d else None
        self.gaps = (pad(values, (0, d - len(values))).unsqueeze(1) - values[:rank]).to(dtype)
        self.scatter_at_mode = torch.cat([values[:rank], values[rank:].sum(0, keepdim=True)])
        self.multiplicity = pad(torch.ones_like(values[:rank]), (0, 1), value=d - rank)
        self.counts = (rows - 1) * self.multiplicity
        # Moves scatter from the components to the noise; its transpose takes differences of precisions.
        eye = torch.eye(rank, dtype=values.dtype, device=values.device)
        self.transfer = pad(eye, (0, 1), value=-1.0)
        self.contrast, self.build = (
            -self.transfer.mT.contiguous(),
            pad(pad(eye, (0, 1)), (0, 0, 0, 1), value=1.0),
        )
        mean_prior = priors["mean"]
        self.vagueness = None if mean_prior is None else rows * float(mean_prior.stddev[0]) ** 2
        self.scales_prior, self.noise_prior = PriorTerm(priors["scales"]), PriorTerm(priors["noise"])

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        frame, scales, noise = values["loadings"], values["scales"], values["noise"]
        deviations = torch.cat([scales, noise.unsqueeze(1)], 1).double()
        variance = deviations.square().mm(self.build)
        precision = variance.reciprocal()
        pull = self.gaps * frame
        scatter = torch.addmm(self.scatter_at_mode, (pull * frame).sum(1).double(), self.transfer)
        scaled = scatter * precision
        slope = (scaled - self.counts).mul_(precision)
        if self.vagueness is not None:
            slope.addcdiv_(self.multiplicity, variance + self.vagueness, value=-1)
        slope = slope.mm(self.build.mT).mul_(deviations).to(frame.dtype)
        gradients = {
            "loadings": pull.mul_(precision.mm(self.contrast).to(frame.dtype).unsqueeze(1)),
            "scales": self.scales_prior.add_gradient(slope[:, :-1], scales),
            "noise": self.noise_prior.add_gradient(slope[:, -1], noise),
        }
        if not need_value:
            return None, gradients
        terms = torch.addcmul(scaled, self.counts, variance.log())
        if self.vagueness is not None:
            terms.addcmul_(self.multiplicity, (variance + self.vagueness).log())
        return -0.5 * terms.sum(1) + self.scales_prior.value(scales) + self.noise_prior.value(
            noise
        ), gradients

    def for_optimizers(self) -> BatchedDensity:
        return self.general()

    def encode(self, values: Values) -> Values:
        frame = values["loadings"]
        return values | {
            "loadings": to_basis(self.factors, frame) if self.factors else self.vectors.mT @ frame
        }

    def decode(self, values: Values, generator: Generator) -> Values:
        frame, noise = values["loadings"], values["noise"].square().unsqueeze(1)
        frame = from_basis(self.factors, frame) if self.factors else (frame.mT @ self.vectors.mT).mT
        variance = torch.cat([values["scales"].square() + noise, noise], 1)
        if self.vagueness is not None:
            variance = variance / (1 + variance / self.vagueness)
        sd = (variance / self.rows).sqrt()
        white = normal(frame[..., 0], generator)
        inside = (white.unsqueeze(1) @ frame) * (sd[:, :-1] - sd[:, -1:]).unsqueeze(1)
        return values | {
            "loadings": frame,
            "mean": self.mean + sd[:, -1:] * white + (inside @ frame.mT).squeeze(1),
        }

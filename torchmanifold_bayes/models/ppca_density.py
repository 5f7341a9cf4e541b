"""PPCA's posterior on a complete table, in the eigenbasis of its scatter matrix and with the mean integrated out."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._random import normal
from ..geometry.frames import identity, orthonormalize, polar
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
        return values | {"loadings": self.vectors.mT @ values["loadings"]}

    def _frame(self, encoded: Tensor, generator: Generator) -> Tensor:
        return (encoded.mT.contiguous() @ self.vectors.mT).mT

    def decode(self, values: Values, generator: Generator) -> Values:
        frame, noise = self._frame(values["loadings"], generator), values["noise"].square().unsqueeze(1)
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


class WideDensity(SpectralDensity):
    """For more columns than rows, where the data span only r directions. A gradient costs O(rk²).

    The frame's part outside those directions matters only through its Gram matrix, so a k × k block Q = OT
    stands for it, with the weight |det Q|^(d − r − k). O is then uniform and independent of the rest, so it can be
    given any law: it is held near the identity, where it does not pass for a slowly mixing direction.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        size = self.vectors.shape[1] + self.gaps.shape[1]
        self.gaps, self.power = self.gaps[:size], len(self.mean) - size

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        value, gradients = super().value_and_grad(values, need_value)
        k = values["scales"].shape[1]
        turn, triangle = torch.linalg.qr(values["loadings"][:, -k:])
        diagonal = triangle.diagonal(dim1=1, dim2=2)
        turn, triangle = turn * diagonal.sign().unsqueeze(1), triangle * diagonal.sign().unsqueeze(2)
        inner = (turn.mT - turn).tril(-1) / 2 + identity(k, turn)
        gradients["loadings"][:, -k:] += self.power * torch.linalg.solve_triangular(
            triangle.mT, turn @ inner, upper=False, left=False
        )
        if value is not None:
            value = value + self.power * (
                diagonal.double().abs().log() + (turn.diagonal(dim1=1, dim2=2).double() - 1) / 2
            ).sum(1)
        return value, gradients

    def encode(self, values: Values) -> Values:
        """Only a start: it adds the leak out of the data's span that the posterior will have."""
        frame, noise = values["loadings"], values["noise"].square().unsqueeze(1)
        leak = (self.power * noise / (self.rows * values["scales"].square() + self.power * noise)).sqrt()
        return values | {"loadings": polar(torch.cat([self.vectors.mT @ frame, torch.diag_embed(leak)], 1))}

    def _frame(self, encoded: Tensor, generator: Generator) -> Tensor:
        chains, k = len(encoded), encoded.shape[-1]
        noise = normal(encoded, generator, (chains, k, len(self.mean)))
        outside = orthonormalize((noise - noise @ self.vectors @ self.vectors.mT).mT)
        return super()._frame(encoded[:, :-k], generator) + outside @ encoded[:, -k:]

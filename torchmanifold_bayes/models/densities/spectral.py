"""PPCA's posterior on a complete table, in the eigenbasis of its scatter matrix and with the mean integrated out."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...geometry.frames import inverses, polar
from ...parameters.batched import BatchedDensity, Values
from ..priors import Priors, PriorTerm
from ..sweeps.eigenbasis import Eigenbasis
from ..sweeps.spiked_mean import draw_mean, mean_log_prob, vagueness_of


class SpectralDensity(BatchedDensity):
    """A gradient costs O(dk) elementwise work.

    The covariance has eigenvalues v = (λ² + σ², σ²) with multiplicities m = (1, ..., 1, d − k). With q the
    scatter in each eigenspace and τ the mean's prior sd, twice the log density is
    −Σ [(N − 1) m log v + q/v + m log(v + Nτ²)]. Each q is computed as a change from its value at the mode, which
    keeps float32 accurate however large N is.
    """

    collapsed = ("mean",)

    def __init__(
        self, rows: int, mean: Tensor, basis: Eigenbasis, rank: int, priors: Priors, dtype: torch.dtype
    ) -> None:
        d, values = len(mean), basis.values
        self.rows, self.mean, self.basis, self.rank = rows, mean, basis, rank
        self.gaps = (values.unsqueeze(1) - values[:rank]).to(dtype)
        self.scatter_at_mode = torch.cat([values[:rank], values[rank:].sum(0, keepdim=True)])
        self.multiplicity = pad(torch.ones_like(values[:rank]), (0, 1), value=d - rank)
        self.counts = (rows - 1) * self.multiplicity
        # Moves scatter from the components to the noise; its transpose takes differences of precisions.
        eye = torch.eye(rank, dtype=values.dtype, device=values.device)
        self.transfer = pad(eye, (0, 1), value=-1.0)
        self.contrast = -self.transfer.mT.contiguous()
        self.build = pad(pad(eye, (0, 1)), (0, 0, 0, 1), value=1.0)
        self.vagueness = vagueness_of(priors["mean"], rows)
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

    def encode(self, values: Values) -> Values:
        frame = values["loadings"]
        return values | {"loadings": (self.basis.vectors.mT @ frame.double()).to(frame.dtype)}

    def decode(self, values: Values, generator: Generator) -> Values:
        frame = self.basis.decode(values["loadings"], generator)
        mean = self.mean + draw_mean(
            frame, values["scales"], values["noise"], self.rows, self.vagueness, generator
        )
        return values | {"loadings": frame.to(self.gaps.dtype), "mean": mean.to(self.gaps.dtype)}

    def log_change(self, values: Values, own: Values) -> Tensor:
        spare = values["loadings"][:, -self.rank :].double()
        volume = self.basis.power * torch.linalg.slogdet(spare)[1] if self.basis.spare else 0.0
        return volume - mean_log_prob(own, own["mean"] - self.mean, self.rows, self.vagueness)


class WideDensity(SpectralDensity):
    """For more columns than rows, where the data span only r directions. A gradient costs O(rk + k³).

    The frame ends in the block Q of `Eigenbasis`. Nothing holds Q's rotation, so that turning two columns into
    each other stays as easy as it is in the whole frame.
    """

    def __init__(
        self, rows: int, mean: Tensor, basis: Eigenbasis, rank: int, priors: Priors, dtype: torch.dtype
    ) -> None:
        super().__init__(rows, mean, basis, rank, priors, dtype)
        self.spare_rows = {"loadings": rank}

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        value, gradients = super().value_and_grad(values, need_value)
        block, power = values["loadings"][:, -self.rank :].double(), self.basis.power
        gradients["loadings"][:, -self.rank :].add_(inverses(block).mT, alpha=power)
        return None if value is None else value + power * torch.linalg.slogdet(block)[1], gradients

    def encode(self, values: Values) -> Values:
        """Only a start: it adds the leak out of the data's span that the posterior will have."""
        spread = self.basis.power * values["noise"].square().unsqueeze(1)
        leak = (spread / (self.rows * values["scales"].square() + spread)).sqrt()
        inside = super().encode(values)["loadings"]
        return values | {"loadings": polar(torch.cat([inside, torch.diag_embed(leak)], 1))}

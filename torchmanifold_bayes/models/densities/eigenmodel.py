"""The network eigenmodel's value and gradient in closed form."""

import math
from typing import Any

import torch
from torch import Tensor

from ...parameters.hooks import BatchedDensity, Values
from ..likelihoods.edges import edge_mean, edge_terms
from ..priors import Priors, PriorTerm

_BAND_ROWS = 64


class EigenmodelDensity(BatchedDensity):
    """The upper triangle is covered by bands of rows, which halves the work and stays in the cache.

    Inside a trajectory the gradient is computed in float32. That leaves the sampler exact: leapfrog steps need
    only a fixed function of the position, and the value that decides acceptance is computed in float64.
    """

    def __init__(self, network: Tensor, family: str, priors: Priors) -> None:
        self.family, self.cost = family, network.numel() // 16
        self.priors = {name: PriorTerm(prior) for name, prior in priors.items()}
        mask, counts = (~network.isnan()).triu(1).double(), network.nan_to_num(0.0).triu(1).double()
        # For the probit link, `counts` holds −(±1)/√2, the factor of η inside erfc.
        counts = mask * (1 - 2 * counts) * 0.5**0.5 if family == "probit" else counts
        self.starts = range(0, len(network), _BAND_ROWS)
        self.bands = {
            dtype: [
                tuple(t[s : s + _BAND_ROWS, s:].to(dtype).contiguous() for t in (counts, mask))
                for s in self.starts
            ]
            for dtype in (torch.float32, torch.float64)
        }

    def _band(self, eta: Tensor, counts: Tensor, mask: Tensor, need_value: bool) -> tuple[Any, Tensor]:
        if self.family == "probit":
            scaled = eta.mul_(counts) if need_value else eta.mul_(counts).clamp_(-8, 8)
            tails = torch.special.erfc(scaled)
            slope = scaled.square_().neg_().exp_().div_(tails).mul_(counts).mul_(-2 / math.sqrt(math.pi))
            return tails.log_().sum((1, 2)) if need_value else None, slope
        value = (counts * eta + mask * edge_terms(self.family, eta)[1]).sum((1, 2)) if need_value else None
        return value, torch.addcmul(counts, mask, edge_mean(self.family, eta), value=-1)

    def pair_terms(
        self, scaled: Tensor, frame: Tensor, intercept: Tensor, need_value: bool
    ) -> tuple[Any, Tensor, Tensor]:
        """For η = intercept + scaled frameᵀ: the log likelihood, R @ frame and ΣR over pairs, for the slopes R."""
        dtype = torch.float64 if need_value else torch.float32
        left = torch.cat([scaled, intercept[:, None, None].expand_as(frame[..., :1])], -1).to(dtype)
        right = torch.nn.functional.pad(frame, (0, 1), value=1.0).to(dtype).mT.contiguous()
        pushed, values = torch.zeros_like(right), []
        for start, (counts, mask) in zip(self.starts, self.bands[dtype], strict=True):
            rows = slice(start, start + _BAND_ROWS)
            value, slope = self._band(left[:, rows] @ right[..., start:], counts, mask, need_value)
            pushed[..., rows] += right[..., start:] @ slope.mT
            pushed[..., start:] += right[..., rows] @ slope
            values.append(value)
        pushed = pushed.mT.to(frame.dtype)
        return sum(values) if need_value else None, pushed[..., :-1], pushed[..., -1].sum(1) / 2

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        frame, eigenvalues = values["loadings"], values["eigenvalues"].unsqueeze(1)
        value, pushed, total = self.pair_terms(frame * eigenvalues, frame, values["intercept"], need_value)
        gradients = {
            "loadings": pushed * eigenvalues,
            "eigenvalues": (pushed * frame).sum(1) / 2,
            "intercept": total,
        }
        for name, term in self.priors.items():
            gradients[name] = term.add_gradient(gradients[name], values[name])
            value = value + term.value(values[name]) if need_value else None
        return value, gradients

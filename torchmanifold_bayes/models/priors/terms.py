"""The value and slope of any prior."""

import torch
from torch import Tensor
from torch import distributions as D

from ...parameters.batched import Values, per_chain_sum
from .defaults import Priors


class PriorTerm:
    """A prior's log density and gradient for a batch of values, in closed form for the default families."""

    def __init__(self, prior: D.Distribution | None) -> None:
        self.prior = prior
        self.square = prior.scale.square() if isinstance(prior, D.HalfNormal | D.HalfCauchy) else None

    def value(self, values: Tensor) -> Tensor | float:
        if self.square is not None and isinstance(self.prior, D.HalfNormal):
            return -0.5 * per_chain_sum(values.square() / self.square)
        return 0.0 if self.prior is None else per_chain_sum(self.prior.log_prob(values))

    def add_gradient(self, gradient: Tensor, values: Tensor) -> Tensor:
        if self.prior is None:
            return gradient
        if type(self.prior) is D.Normal:
            return torch.addcdiv(gradient, self.prior.loc - values, self.prior.variance)
        if self.square is not None and isinstance(self.prior, D.HalfNormal):
            return torch.addcdiv(gradient, values, self.square, value=-1)
        if self.square is not None:
            return torch.addcdiv(gradient, values, torch.addcmul(self.square, values, values), value=-2)
        with torch.inference_mode(False), torch.enable_grad():
            leaf = values.clone().requires_grad_()
            total = self.prior.log_prob(leaf).sum()
            return gradient + torch.autograd.grad(total, leaf)[0] if total.requires_grad else gradient


def independent_log_prior(values: Values, priors: Priors) -> Tensor:
    """`(chain,)`: the sum of each parameter's own prior."""
    terms = (
        per_chain_sum(prior.log_prob(values[name])) for name, prior in priors.items() if prior is not None
    )
    first = next(iter(values.values()))
    return sum(terms, first.new_zeros(len(first)))

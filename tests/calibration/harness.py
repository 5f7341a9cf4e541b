"""Geweke's joint-distribution test.

Draw parameters from the prior and data given them, and then sample the posterior. The truth and the draws have the
same joint law with the data, so every feature of (parameters, data) has the same mean for both. Replicates are
independent, which makes the standard error plain, however the draws within one are correlated.
"""

import copy
from typing import NamedTuple

import torch

import torchmanifold_bayes as tmb
from tests.support import set_values, tuned
from torchmanifold_bayes import models as M
from torchmanifold_bayes.inference.mcmc.adaptation.settings import RESTARTS
from torchmanifold_bayes.parameters.sites import Shadow, find_sites

LIMIT = 4.0
"""Standard errors. With 300 features in all, a right sampler exceeds it somewhere in one run of fifty."""
TEMPERED = 0.9


class Trial(NamedTuple):
    """Features `(replicate, feature)` of the truth and `(replicate, draw, feature)` of the draws.

    The first feature is the log likelihood. `allowance` is how far its mean may fall, for a sampler with a known bias.
    """

    truth: torch.Tensor
    draws: torch.Tensor
    allowance: float = 0.0

    def error(self, power=1.0):
        """The worst feature, in standard errors. With `power`, the draws are reweighted to that power of the likelihood."""
        weights = ((power - 1) * self.draws[..., :1]).softmax(1)
        changes = (weights * self.draws).sum(1) - self.truth
        means = changes.mean(0)
        means[0] -= means[0].clamp(-self.allowance, 0)
        return float((means / (changes.std(0) / len(changes) ** 0.5 + 1e-9)).abs().max())


def features(module, data, skipped=()):
    """The log likelihood, and for each parameter a number that signs, labels and rotations leave alone."""
    values = {name: getattr(module, name) for name in module._names if name not in (*skipped, "scores")}
    is_frame = lambda name: name.startswith(("loadings", "private_loadings", "shared", "topics"))  # noqa: E731
    sizes = [
        v[..., 0, :].square().sum() if is_frame(name) else v.double().abs().add(0.1).log().sum()
        for name, v in values.items()
    ]
    return torch.stack([module.log_likelihood(*data).sum(), *sizes])


def _as_tuple(data):
    return data if isinstance(data, tuple) else (data,)


class Stacked(tmb.BatchedDensity):
    """Each chain has its own data, and starts at the values that made them."""

    def __init__(self, model, truths, data, power):
        self.shadow, self.truths, self.data, self.power = Shadow(model), truths, data, power

    def encode(self, values):
        return values | self.truths

    def log_prob(self, values):
        def one(own, *data):
            return self.shadow.call(lambda m: m.log_prior() + self.power * m.log_likelihood(*data).sum(), own)

        return torch.vmap(one)(values, *self.data)


def together(model, *size, replicates=1000, kernel=None, power=1.0, draws=25, prior=None, **simulation):
    """All replicates as the chains of one run, on the model's plain density. It is cheap, so they can be many.

    `prior` holds the truths, if `sample_prior` cannot draw them.
    """
    model = model.double()
    prior = prior or M.sample_prior(model, draws=replicates, seed=1)
    data = tuple(part[0] for part in _as_tuple(prior.predictive(*size, seed=2, **simulation)))
    truths = {name: prior[name][0] for name, site in find_sites(model).items() if site.trainable}
    stacked, module = Stacked(model, truths, data, power), copy.deepcopy(model)
    module.batched_density = lambda *_: stacked
    # Chains with other data have other densities, and none is a straggler.
    with tuned(RESTARTS, gap=torch.inf):
        posterior = tmb.sample(
            module,
            *(part[0] for part in data),
            kernel=kernel or tmb.kernels.GeodesicHMC(max_steps=10),
            chains=replicates,
            warmup=25,
            draws=draws,
            initialize=False,
            seed=3,
            progress=False,
        )
    measure = torch.vmap(lambda own, *data: stacked.shadow.call(lambda m: features(m, data), own))
    drawn = [measure({name: posterior[name][:, index] for name in truths}, *data) for index in range(draws)]
    return Trial(measure(truths, *data), torch.stack(drawn, 1))


def one_by_one(model, *size, replicates, source=None, edit=None, skipped=(), simulation=None, **sampling):
    """One call of `sample` for each replicate, which reaches the model's own start, density and sweep.

    `source` makes the data, if the model's prior is flat. Priors must not follow the data's units, or else
    `initialize=False` starts each run at the truth.
    """
    prior = M.sample_prior((source or model).double(), draws=replicates, seed=1)
    options, truths, draws = {"chains": 4, "warmup": 25, "draws": 7, "progress": False} | sampling, [], []
    for index in range(replicates):
        values = {name: prior[name][0, index] for name in model._names}
        truth = set_values(copy.deepcopy(model).double(), **values)
        data = _as_tuple(truth.simulate(*size, seed=index, **simulation or {}))
        data = data if edit is None else (edit(data[0], seed=2 * replicates + index), *data[1:])
        start = model if options.get("initialize", True) else truth
        posterior = tmb.sample(start, *data, seed=replicates + index, **options)
        truths.append(features(truth, data, skipped).detach())
        draws.append(posterior.apply(lambda m, data=data: features(m, data, skipped)).flatten(0, 1))
    return Trial(torch.stack(truths), torch.stack(draws))

"""A small instance of every model, and draws from its prior."""

import copy

import torch

from tests.support import generator, set_values
from torchmanifold_bayes import models as M

MIXED = ["bernoulli", "poisson", "gaussian", "categorical", "binomial"]
NORMAL = torch.distributions.Normal(0.0, 1.0)
TAME = {"mean": NORMAL, "scales": torch.distributions.HalfNormal(2.0)}
NOISE = {"noise": torch.distributions.LogNormal(0.0, 0.3)}
SPARSE = NOISE | {"global_scale": torch.distributions.LogNormal(-2.0, 0.3)}
EFFECTS = {"coefficients": NORMAL}
NETWORK = {"intercept": NORMAL, "eigenvalues": torch.distributions.Normal(0.0, 3.0)}
ZOO = {
    "ppca": lambda: M.PPCA(4, 2, priors=NOISE),
    "factor": lambda: M.FactorAnalysis(4, 1, shrinkage=True),
    "grassmann factor": lambda: M.GrassmannFactorAnalysis(4, 2),
    "robust": lambda: M.RobustFactorAnalysis(4, 1),
    "negative binomial": lambda: M.ExponentialFamilyPCA(5, 1, "negative_binomial", priors=TAME),
    "adjusted counts": lambda: M.ExponentialFamilyPCA(5, 1, "poisson", n_covariates=1, priors=TAME | EFFECTS),
    "adjusted ppca": lambda: M.PPCA(4, 1, n_covariates=2, priors=NOISE),
    "adjusted factor": lambda: M.FactorAnalysis(4, 1, n_covariates=1),
    "sociable network": lambda: M.NetworkEigenmodel(
        8, 1, node_effects=True, learn_scale=True, priors={"intercept": NORMAL}
    ),
    "bernoulli": lambda: M.ExponentialFamilyPCA(5, 2, priors=TAME),
    "mixed": lambda: M.ExponentialFamilyPCA(5, 1, MIXED, trials=4, n_categories=3, priors=TAME),
    "ordinal": lambda: M.ExponentialFamilyPCA(4, 1, "ordinal", n_categories=[4, 3, 4, 2], priors=TAME),
    "supervised": lambda: M.SupervisedPCA(4, 1, "poisson", priors=TAME | {"intercept": NORMAL}),
    "direct": lambda: M.SupervisedPCA(4, 1, "poisson", direct=True, priors=TAME | {"intercept": NORMAL}),
    "kle": lambda: M.KarhunenLoeve(5, 2, noise_prior=(5.0, 1.0)),
    "ordered kle": lambda: M.KarhunenLoeve(
        5, 2, ordered=True, smoothness=0.1, known=torch.ones(5, 1), noise_prior=(5.0, 1.0)
    ),
    "horseshoe": lambda: M.SparsePCA(4, 1, priors=SPARSE),
    "macg": lambda: M.HierarchicalPPCA(3, 1, 2, priors=NOISE),
    "angles": lambda: M.HierarchicalPPCA(3, 1, 2, prior="angles", angles=[(0, 1)], priors=NOISE),
    "cca": lambda: M.CCA([3, 3], 1, [1, 0], priors=NOISE),
    "grouped cca": lambda: M.CCA([3, 2], 1, n_groups=2, priors=NOISE),
    "probit": lambda: M.NetworkEigenmodel(8, 2, priors=NETWORK),
    "poisson network": lambda: M.NetworkEigenmodel(8, 1, "poisson", priors=NETWORK),
    "hmm": lambda: M.SubspaceHMM(3, 1, 2, priors=NOISE),
    "network hmm": lambda: M.SubspaceHMM(4, 1, 2, "network", priors=NETWORK),
    "mixture": lambda: M.MixturePPCA(3, 1, 3, priors=NOISE),
    "subspace mixture": lambda: M.SubspaceMixture(3, 2),
    "conway": lambda: M.SubspaceMixture(3, 2, method="conway"),
    "topics": lambda: M.SphericalTopicModel(8, 2, weighting="none"),
}


def truth_and_data(name, prior, index, rows):
    """The model at one draw of its prior, and data simulated from it."""
    model = copy.deepcopy(prior.module)
    set_values(model, **{key: prior[key][0, index] for key in model._names})
    options = {"residual": True} if "kle" in name else {}
    if count := getattr(model, "n_covariates", 0):
        covariates = torch.randn(rows, count, generator=generator(), dtype=model.center.dtype)
        return model, (model.simulate(rows, covariates, seed=index), covariates)
    data = model.simulate(*([] if isinstance(model, M.NetworkEigenmodel) else [rows]), seed=index, **options)
    return model, data if isinstance(data, tuple) else (data,)


def example(name, rows=30):
    prior = M.sample_prior(ZOO[name]().double(), draws=1, seed=0)
    return ZOO[name](), truth_and_data(name, prior, 0, rows)[1]

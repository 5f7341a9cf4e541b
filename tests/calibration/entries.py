"""One line for each model, sweep, kernel and distribution.

A likelihood tempered by 10% shows as 0.08 √(replicates × well-determined parameters) standard errors, so that product
is about 10,000. The Conway walk, ordered modes beyond the first and bootstrapped modes follow no prior, and are missing.
"""

import functools
import os
from unittest import mock

import torch
from torch import distributions as D

from tests.calibration.harness import one_by_one, together
from tests.calibration.small_models import Directions, Planes, conjugate, minibatched
from tests.inference.forced_jumps import forced_jumps
from tests.inference.test_joint_metric import forced_dense_metric
from tests.support import frames, generator, with_holes
from torchmanifold_bayes import distributions as T
from torchmanifold_bayes import models as M
from torchmanifold_bayes.inference.mcmc.kernels import hmc
from torchmanifold_bayes.kernels import NUTS, GeodesicHMC, Gibbs, Metropolis
from torchmanifold_bayes.models import supervised
from torchmanifold_bayes.models.coordinates import noncentered_rows
from torchmanifold_bayes.models.starts import latent
from torchmanifold_bayes.models.sweeps import topic_masses

NORMAL, NOISE, SCALES = D.Normal(0.0, 1.0), D.LogNormal(0.0, 0.3), D.LogNormal(1.0, 0.3)
TAME = {"mean": NORMAL, "noise": NOISE, "scales": SCALES}
VIEWS = {"mean": NORMAL, "noise": NOISE, "scales_0": SCALES, "scales_1": SCALES}
LATENT = {"mean": NORMAL, "scales": D.LogNormal(1.3, 0.2)}
EDGES = {"intercept": D.Normal(0.0, 0.3), "eigenvalues": D.Normal(0.0, 4.0)}
RESPONSE = LATENT | {"intercept": NORMAL}
SOCIABLE = {
    "node_effects": True,
    "learn_scale": True,
    "priors": {"intercept": D.Normal(0.0, 0.3), "eigenvalue_scale": D.LogNormal(2.5, 0.3)},
}
EFFECTS = {"coefficients": D.Normal(0.0, 0.5)}
HEAVY = {"degrees_of_freedom": D.LogNormal(1.6, 0.3)}
STRONG = {"scales": D.LogNormal(2.3, 0.3)}
SWEPT = {"scales": D.HalfNormal(8.0), "noise": D.HalfNormal(1.0)}
STANDARDIZED = "standardized+marginalized"
SHORT = {"kernel": GeodesicHMC(max_steps=8), "warmup": 30}
PATIENT = {"kernel": GeodesicHMC(max_steps=32), "warmup": 120}
"""For a start far from the posterior's bulk: a scale that no data inform, or the peak of a component with one row."""


def ppca(columns, rank, rows, replicates, priors=SWEPT, **options):
    """A flat prior on the mean is calibrated for any true mean; only the mean's own size is not."""
    model, source = (M.PPCA(columns, rank, priors=priors | {"mean": mean}) for mean in (None, NORMAL))
    return one_by_one(model, rows, replicates=replicates, source=source, skipped=["mean"], **options)


def wide(model, *size, replicates=65, **options):
    """A whole run of HMC for each replicate is costly, so they are few, and have many parameters."""
    return one_by_one(model, *size, replicates=replicates, **SHORT | options)


def adjusted(kind):
    class Adjusted(kind):
        """It simulates its covariates too. They are centred, so that a fit's mean is the true one."""

        def simulate(self, rows, *, seed=None):
            line = torch.linspace(-1, 1, rows, dtype=torch.float64)
            covariates = torch.stack([2 * line, (5 * line).sin()], 1)
            return super().simulate(rows, covariates, seed=seed), covariates

    return Adjusted


def one_eigenvalue(mean, sd):
    return EDGES | {"eigenvalues": D.Normal(mean, sd)}


def rank_two_network():
    return wide(
        M.NetworkEigenmodel(110, 2, priors=one_eigenvalue(75.0, 12.0)),
        starts=1,
        route="closed-form+scaled-rows",
    )


def field(rank, replicates, sampling=None, **options):
    """The model has no law for the coefficients. Beside a noise of 0.03, standard normal ones are as good as flat."""
    model = M.KarhunenLoeve(40, rank, noise_prior=(20.0, 0.02), **options)
    sampling = {"simulation": {"residual": True}, "initialize": False, "warmup": 3} | (sampling or {})
    return one_by_one(model, 12, replicates=replicates, **sampling)


def subspaces(**options):
    model = M.SubspaceMixture(24, 2, max_dimension=2, priors={"mean": NORMAL, "noise": D.Gamma(3.0, 2.0)})
    return one_by_one(
        model, 40, replicates=130, skipped=["scales", "loadings"], initialize=False, warmup=8, **options
    )


def topics():
    priors = {"concentration": D.LogNormal(5.0, 0.3), "alpha": D.Gamma(4.0, 4.0)}
    model = M.SphericalTopicModel(50, 3, weighting="none", priors=priors)
    return one_by_one(model, 20, replicates=80, initialize=False, warmup=60)


def sparse(kind, log_density):
    """The prior's frames come by rejection from uniform ones. It is highest on the axes."""
    prior, uniform = (
        M.sample_prior(M.PPCA(5, 1, priors=TAME).double(), draws=1500, seed=1),
        frames(50_000, 5, 1),
    )
    chances = (log_density(uniform).sum((1, 2)) - log_density(torch.eye(5, 1)).sum()).exp()
    prior["loadings"][0] = uniform[torch.rand(len(uniform), generator=generator(4)) < chances][:1500]
    return together(M.SparsePCA(5, 1, kind, scale=0.3, priors=TAME), 15, replicates=1500, prior=prior)


def horseshoe(**options):
    """Each run starts at the truth, since a start from the data would choose the prior's chart."""
    model, source = (M.SparsePCA(30, 3, scale=0.05, priors=SWEPT | {"mean": mean}) for mean in (None, NORMAL))
    unaligned = mock.patch.object(M.SparsePCA, "symmetries", lambda _: [])
    sampling = {"source": source, "skipped": ["mean"], "initialize": False, "warmup": 3} | options
    return under(unaligned, lambda: one_by_one(model, 40, replicates=130, **sampling))


def mixed_scores():
    """Gaussian columns are left in their own units, since the priors would follow the data's."""
    families = ["gaussian"] * 40 + ["binomial"] * 20 + ["categorical"] * 10
    priors = LATENT | STRONG | {"noise": NOISE}
    model = M.ExponentialFamilyPCA(70, 1, families, trials=4, n_categories=3, priors=priors)
    units = mock.patch.object(latent, "column_moments", lambda *_: (None, torch.zeros(70), torch.ones(70)))
    return under(units, lambda: wide(model, 40))


def ordinal_scores(**options):
    return wide(
        M.ExponentialFamilyPCA(50, 1, "ordinal", n_categories=4, priors=LATENT | STRONG), 40, **options
    )


def adjusted_counts(**options):
    model = adjusted(M.ExponentialFamilyPCA)(
        40, 1, "negative_binomial", n_covariates=2, priors=LATENT | EFFECTS
    )
    return wide(model, 40, starts=1, **options)


def supervised_counts(**options):
    return wide(M.SupervisedPCA(100, 1, "poisson", priors=RESPONSE), 40, **options)


def direct_weights():
    """The predictors are left in their own units, as they are where the responses are simulated."""
    model = M.SupervisedPCA(100, 1, "poisson", direct=True, priors=RESPONSE)
    return under(
        mock.patch.object(supervised, "start_direct", lambda *_: None), lambda: wide(model, 40, **PATIENT)
    )


def under(patch, entry):
    with patch:
        return entry()


def noncentred_rows():
    """A third of the columns are so noisy that the frame's prior holds their rows more tightly than the data do."""
    noise = D.LogNormal(torch.tensor([0.0] * 26 + [2.5] * 14), 0.3)
    stages = mock.patch.multiple(noncentered_rows, _WORTH_STAGES=1.0, _JOINS=1.0)
    model = M.FactorAnalysis(40, 3, priors=TAME | STRONG | {"noise": noise})
    return under(stages, lambda: wide(model, 30, route=STANDARDIZED))


def with_drawn_gaps(model, share, route):
    return wide(model, 40, edit=functools.partial(with_holes, share=share), kernel=None, route=route)


def in_torch(entry):
    return under(mock.patch.dict(os.environ, TMB_NATIVE="0"), entry)


# fmt: off
QUICK = {
    "von Mises-Fisher": lambda: conjugate(lambda _, __, f: T.VonMisesFisher(f[..., 0], f[..., 0].norm(dim=-1)), 1, 4.0),
    "Bingham": lambda: conjugate(lambda s, w, _: T.Bingham(s * w), 1, spikes=[4.0]),
    "Bingham chain": lambda: conjugate(lambda s, w, _: T.Bingham(s * w), 1, spikes=[4.0], chained=True),
    "matrix Langevin": lambda: conjugate(lambda _, __, f: T.MatrixLangevin(f), 2, 4.0),
    "matrix Langevin chain": lambda: conjugate(lambda _, __, f: T.MatrixLangevin(f), 2, 4.0, chained=True),
    "matrix Bingham": lambda: conjugate(lambda s, w, _: T.MatrixBingham(s, w), 2, spikes=[6.0, 2.0], chained=True),
    "Bingham-von Mises-Fisher": lambda: conjugate(T.MatrixBinghamVonMisesFisher, 2, 3.0, [6.0, 2.0], chained=True),
    "PPCA": lambda: together(M.PPCA(5, 2, priors=TAME), 12),
    "PPCA sweep": lambda: ppca(30, 4, 60, 80),
}
LONG = {
    "von Mises-Fisher density": lambda: together(Directions(), 10, replicates=1500),
    "angular Gaussian density": lambda: together(Planes(), 12, replicates=2000),
    "NUTS": lambda: together(M.PPCA(5, 2, priors=TAME), 12, kernel=NUTS(max_depth=3)),
    "exact flow": lambda: together(M.PPCA(5, 2, priors=TAME), 12, kernel=GeodesicHMC("exact", max_steps=8)),
    "embedded flow": lambda: together(M.PPCA(5, 2, priors=TAME), 12, kernel=GeodesicHMC("embedded", max_steps=10)),
    "dense metric": lambda: under(
        forced_dense_metric(), lambda: wide(M.FactorAnalysis(30, 3, priors=TAME | STRONG), 40, replicates=90, starts=1)
    ),
    "Metropolis": lambda: together(M.PPCA(5, 2, priors=TAME), 12, kernel=Metropolis(), draws=300),
    "SGHMC": minibatched,
    "bounded priors": lambda: together(M.PPCA(5, 2, priors=TAME | {"scales": D.Uniform(2.0, 5.0)}), 12),
    "factor analysis": lambda: together(M.FactorAnalysis(5, 1, priors=TAME), 15),
    "Grassmann factor analysis": lambda: together(M.GrassmannFactorAnalysis(5, 2, priors={"mean": NORMAL}), 15),
    "horseshoe": lambda: together(M.SparsePCA(6, 1, priors=TAME | {"global_scale": D.LogNormal(-2.0, 0.3)}), 15),
    "horseshoe sweep": horseshoe,
    "horseshoe sweep, tuned": lambda: horseshoe(warmup=30),
    "horseshoe sweep with gaps": lambda: horseshoe(edit=with_holes),
    "horseshoe's coordinates": lambda: horseshoe(**SHORT),
    "Laplace entries": lambda: sparse("laplace", lambda frame: -frame.abs() / 0.3),
    "Cauchy entries": lambda: sparse("cauchy", lambda frame: -(frame / 0.3).square().log1p()),
    "MACG hierarchy": lambda: together(M.HierarchicalPPCA(4, 1, 2, priors=TAME), 8),
    "angle hierarchy": lambda: together(M.HierarchicalPPCA(4, 1, 2, prior="angles", angles=[(0, 1)], priors=TAME), 8),
    "CCA": lambda: together(M.CCA([3, 3], 1, [1, 0], priors=VIEWS | {"private_scales_0": SCALES}), 15),
    "grouped CCA": lambda: together(M.CCA([3, 2], 1, n_groups=2, priors=VIEWS), 8, replicates=700),
    "logit network": lambda: together(M.NetworkEigenmodel(14, 1, "logit", priors=one_eigenvalue(20.0, 2.0))),
    "Poisson network": lambda: together(M.NetworkEigenmodel(10, 2, "poisson", priors=EDGES)),
    "sociable network": lambda: together(M.NetworkEigenmodel(14, 1, "logit", **SOCIABLE)),
    "robust factor analysis": lambda: together(M.RobustFactorAnalysis(5, 1, priors=TAME | HEAVY), 15),
    "adjusted PPCA": lambda: together(adjusted(M.PPCA)(5, 1, n_covariates=2, priors=TAME | EFFECTS), 12),
    "adjusted counts": adjusted_counts,
    "hidden Markov": lambda: together(M.SubspaceHMM(4, 1, 2, priors=TAME), 16),
    "network hidden Markov": lambda: together(M.SubspaceHMM(6, 1, 2, "network", priors=EDGES), 8),
    "mixture": lambda: together(M.MixturePPCA(4, 1, 2, priors=TAME), 16),
    "projected mixture": lambda: wide(M.MixturePPCA(30, 1, 3, priors=TAME | STRONG), 60, **PATIENT),
    "projected Markov chain": lambda: wide(M.SubspaceHMM(30, 1, 3, priors=TAME | STRONG), 60, **PATIENT),
    "wide PPCA sweep": lambda: ppca(60, 2, 12, 90),
    "PPCA closed form": lambda: ppca(40, 3, 60, 70, SWEPT | {"noise": NOISE}, **SHORT),
    "wide PPCA closed form": lambda: ppca(70, 2, 12, 70, SWEPT | {"noise": NOISE}, **SHORT),
    "rows with gaps": lambda: wide(M.PPCA(70, 2, priors=TAME | STRONG), 30, edit=with_holes),
    "drawn gaps": lambda: with_drawn_gaps(M.PPCA(50, 3, priors=TAME | STRONG), 0.1, "augmented"),
    "standardised factors": lambda: wide(M.FactorAnalysis(40, 3, priors=TAME | STRONG), 40, route=STANDARDIZED),
    "non-centred rows": noncentred_rows,
    "regression": lambda: with_drawn_gaps(M.FactorAnalysis(40, 2, priors=TAME | STRONG), 0.4, "standardized+regression"),
    "jumps": lambda: under(
        forced_jumps(7), lambda: wide(M.FactorAnalysis(30, 3, priors=TAME | STRONG), 60, replicates=110, draws=300)
    ),
    "probit network": lambda: wide(M.NetworkEigenmodel(150, 1, priors=one_eigenvalue(90.0, 5.0))),
    "binary scores": lambda: wide(M.ExponentialFamilyPCA(100, 1, priors=LATENT | STRONG), 60),
    "scaled rows": lambda: supervised_counts(route="noncentered+residual-coefficients+scaled-rows"),
    "scaled rows of a network": rank_two_network,
    "two stages": lambda: under(mock.patch.object(hmc, "_LEAST_STAGED_DIMENSION", 0), LONG["probit network"]),
    "mixed scores": mixed_scores,
    "ordinal scores": ordinal_scores,
    "pooled scores": lambda: ordinal_scores(route="pooled"),
    "pooled counts": lambda: adjusted_counts(route="pooled"),
    "supervised counts": supervised_counts,
    "direct weights": direct_weights,
    "Karhunen-Loeve sweep": lambda: field(3, 100),
    "Karhunen-Loeve with gaps": lambda: field(3, 65, {"edit": with_holes, "warmup": 25, "kernel": SHORT["kernel"]}),
    "Karhunen-Loeve, drawn gaps": lambda: field(3, 65, {"edit": with_holes, "kernel": Gibbs()}),
    "Karhunen-Loeve in torch": lambda: in_torch(lambda: field(3, 100)),
    "known modes": lambda: field(4, 100, known=torch.ones(40, 1)),
    "first ordered mode": lambda: field(1, 260, ordered=True),
    "birth and death": subspaces,
    "birth and death with gaps": lambda: subspaces(edit=with_holes),
    "birth and death in torch": lambda: in_torch(subspaces),
    "birth and death with gaps in torch": lambda: in_torch(LONG["birth and death with gaps"]),
    "topics": lambda: under(mock.patch.object(topic_masses, "_FLOOR", -1.0), topics),
    "topics in torch": lambda: in_torch(LONG["topics"]),
}
# fmt: on

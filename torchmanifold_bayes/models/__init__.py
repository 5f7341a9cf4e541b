"""Models as modules. Each works with `sample`, `fit_map` and `fit_vi`; docs/models.md compares them."""

from ..tables import table_from_covariance
from . import variants
from .base import Model
from .cca import CCA
from .exponential_family import ExponentialFamilyPCA
from .factor import FactorAnalysis, GrassmannFactorAnalysis
from .hierarchical import HierarchicalPPCA
from .hmm import SubspaceHMM
from .karhunen_loeve import KarhunenLoeve
from .mixture import MixturePPCA
from .network import NetworkEigenmodel
from .ppca import PPCA
from .robust import RobustFactorAnalysis
from .sparse import SparsePCA
from .subspace_mixture import SubspaceMixture
from .supervised import SupervisedPCA
from .topics import SphericalTopicModel
from .workflows import (
    check_fit,
    choose_rank,
    factors,
    imputations,
    labelled,
    mean_components,
    mean_scores,
    parallel_analysis,
    predictive_interval,
    sample_prior,
)

__all__ = [
    "CCA",
    "PPCA",
    "ExponentialFamilyPCA",
    "FactorAnalysis",
    "GrassmannFactorAnalysis",
    "HierarchicalPPCA",
    "KarhunenLoeve",
    "MixturePPCA",
    "Model",
    "NetworkEigenmodel",
    "RobustFactorAnalysis",
    "SparsePCA",
    "SphericalTopicModel",
    "SubspaceHMM",
    "SubspaceMixture",
    "SupervisedPCA",
    "check_fit",
    "choose_rank",
    "factors",
    "imputations",
    "labelled",
    "mean_components",
    "mean_scores",
    "parallel_analysis",
    "predictive_interval",
    "sample_prior",
    "table_from_covariance",
    "variants",
]

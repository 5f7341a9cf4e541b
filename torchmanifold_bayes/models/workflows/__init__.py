"""Calls that put a model through a whole task."""

from .checks import FitCheck, check_fit
from .components import mean_components, mean_scores
from .factors import factors
from .frames import labelled
from .imputations import imputations
from .intervals import predictive_interval
from .parallel import ParallelAnalysis, parallel_analysis
from .prior_draws import sample_prior
from .ranks import RankChoice, choose_rank

__all__ = [
    "FitCheck",
    "ParallelAnalysis",
    "RankChoice",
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
]

"""Calls that put a model through a whole task."""

from .components import mean_components, mean_scores
from .intervals import predictive_interval
from .prior_draws import sample_prior
from .ranks import RankChoice, choose_rank

__all__ = [
    "RankChoice",
    "choose_rank",
    "mean_components",
    "mean_scores",
    "predictive_interval",
    "sample_prior",
]

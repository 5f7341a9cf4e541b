"""Plots of posteriors. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .components import biplot, loadings, scree
from .factors import heat_map, parallel_scree, variance_shares
from .fit import checks
from .structure import dimension_probabilities, kle_bands, state_timeline, topic_words
from .subspaces import sphere, subspace_trace

__all__ = [
    "biplot",
    "checks",
    "dimension_probabilities",
    "heat_map",
    "kle_bands",
    "loadings",
    "parallel_scree",
    "scree",
    "sphere",
    "state_timeline",
    "subspace_trace",
    "topic_words",
    "variance_shares",
]

"""Plots of posteriors. Each draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from .components import biplot, loadings, scree
from .structure import dimension_probabilities, kle_bands, state_timeline, topic_words
from .subspaces import sphere, subspace_trace

__all__ = [
    "biplot",
    "dimension_probabilities",
    "kle_bands",
    "loadings",
    "scree",
    "sphere",
    "state_timeline",
    "subspace_trace",
    "topic_words",
]

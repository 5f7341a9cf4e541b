"""scikit-learn estimators. They need the `sklearn` extra."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ImportError("tmb.estimators needs scikit-learn: pip install scikit-learn")

from .decomposition import BayesianImputer, BayesianPCA
from .mixtures import SubspaceClassifier, SubspaceClustering

__all__ = ["BayesianImputer", "BayesianPCA", "SubspaceClassifier", "SubspaceClustering"]

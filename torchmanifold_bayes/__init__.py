"""Bayesian inference for PyTorch modules with orthonormal or subspace parameters."""

import importlib
from typing import Any

from . import _released, distributions, geometry, kernels, models, nn
from ._checks import InferenceWarning
from .inference.laplace import fit_laplace
from .inference.map import fit_map
from .inference.mcmc.driver.sample import sample
from .inference.variational import fit_vi
from .parameters.batched import BatchedDensity
from .parameters.charts import decreasing_positive
from .parameters.constrain import constrain
from .parameters.frame_charts import Givens, Polar
from .parameters.manifolds import Grassmann, grassmann, special_orthogonal, stiefel
from .parameters.optim import keep_on_manifold
from .parameters.routes import Route
from .posterior import ColumnSigns, Labels, Posterior, Rotation, compare_subspaces, varimax
from .reporting import report

__all__ = [
    "BatchedDensity",
    "ColumnSigns",
    "Givens",
    "Grassmann",
    "InferenceWarning",
    "Labels",
    "Polar",
    "Posterior",
    "Rotation",
    "Route",
    "compare_subspaces",
    "constrain",
    "decreasing_positive",
    "distributions",
    "fit_laplace",
    "fit_map",
    "fit_vi",
    "geometry",
    "grassmann",
    "keep_on_manifold",
    "kernels",
    "models",
    "nn",
    "report",
    "sample",
    "special_orthogonal",
    "stiefel",
    "varimax",
]

_released.keep_old_paths()


def __getattr__(name: str) -> Any:
    """`plots` and `estimators` load on first use: one is slow to import, and the other needs an extra."""
    if name in ("plots", "estimators"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Draws, their alignment, diagnostics, summaries and storage."""

from .comparison import SubspaceComparison, compare_subspaces
from .diagnostics import Diagnosis
from .posterior import Posterior
from .subspace import SubspaceSummary, varimax
from .summary import Summary
from .symmetries import ColumnSigns, Labels, Rotation

__all__ = [
    "ColumnSigns",
    "Diagnosis",
    "Labels",
    "Posterior",
    "Rotation",
    "SubspaceComparison",
    "SubspaceSummary",
    "Summary",
    "compare_subspaces",
    "varimax",
]

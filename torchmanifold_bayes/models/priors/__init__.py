"""Default priors, and what any prior needs to serve a batched density."""

from .defaults import Priors, gamma, half_cauchy, half_normal, log_normal, normal
from .terms import PriorTerm

__all__ = ["PriorTerm", "Priors", "gamma", "half_cauchy", "half_normal", "log_normal", "normal"]

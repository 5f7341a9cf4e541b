"""Whether the rows of a `CCA` are one population or several."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ..._checks import require_count
from ...parameters.batched import Values
from ...parameters.manifolds import axes_parameter
from ..priors import Priors
from ..priors.frames import TYPICAL_DISPERSION, dispersion_prior, draw_macg, macg_log_prob


@dataclass(frozen=True)
class Grouping:
    """By itself it means no groups: all rows share their parameters."""

    @property
    def lead(self) -> tuple[int, ...]:
        """The shape that stands before each parameter's own. The data hold one more argument for each entry."""
        return ()

    def add_view_parameters(self, model: Any, view: int) -> None:
        """What the groups share in one view."""

    def add_parameters(self, model: Any) -> None:
        """What they share across the views."""

    def default_priors(self, like: Tensor) -> Priors:
        return {}

    def log_prob(self, values: Values, views: int) -> Tensor | float:
        return 0.0

    def draw(self, values: Values, views: int) -> Values:
        return {}

    def view_start(self, view: int, frame: Tensor) -> Values:
        return {}


@dataclass(frozen=True)
class Groups(Grouping):
    """Each of `count` groups has its own parameters, and each view's frames have the prior of `MACGPrior`.

    For view v, `shared_v` is a uniform subspace, and entry v of `dispersion` is LogNormal(log 0.25, 0.6).

    >>> model = tmb.models.CCA([6, 4], rank=1, n_groups=Groups(3))
    """

    count: int

    def __post_init__(self) -> None:
        require_count("n_groups", self.count)

    @property
    def lead(self) -> tuple[int, ...]:
        return (self.count,)

    def add_view_parameters(self, model: Any, view: int) -> None:
        model.add_parameter(f"shared_{view}", axes_parameter(model.widths[view], model.rank, subspace=True))

    def add_parameters(self, model: Any) -> None:
        model.add_parameter("dispersion", torch.ones(len(model.widths)), constraints.positive)

    def default_priors(self, like: Tensor) -> Priors:
        return {"dispersion": dispersion_prior(like)}

    def log_prob(self, values: Values, views: int) -> Tensor | float:
        return sum(
            macg_log_prob(values[f"loadings_{v}"], values[f"shared_{v}"], values["dispersion"][:, v])
            for v in range(views)
        )

    def draw(self, values: Values, views: int) -> Values:
        return {
            f"loadings_{v}": draw_macg(values[f"shared_{v}"], values["dispersion"][:, v], self.count, None)
            for v in range(views)
        }

    def view_start(self, view: int, frame: Tensor) -> Values:
        return {f"shared_{view}": frame, "dispersion": frame.new_tensor(TYPICAL_DISPERSION)}

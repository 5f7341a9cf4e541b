"""Factor analysis in coordinates that even out its columns."""

from typing import Any

import torch
from torch import Generator, Tensor

from ...parameters.hooks import Values
from ..likelihoods.low_rank import LowRankGaussian
from .gaussian_rows import RowsDensity


def _log_svd_jacobian(scales: Tensor, d: int) -> Tensor:
    """Of the map from (U, Λ, V) to the d × k matrix UΛVᵀ."""
    k = scales.shape[-1]
    rows, columns = torch.triu_indices(k, k, 1, device=scales.device)
    return (d - k) * scales.log().sum(-1) + (
        scales[:, rows].square() - scales[:, columns].square()
    ).log().sum(-1)


class StandardizedDensity(RowsDensity):
    """The same posterior, with `loadings` and `scales` standing for the SVD of the weights over the starting noise.

    A frame flow has no scale per row, so it would crawl on a frame whose rows differ by orders of magnitude.
    The change of variables is singular at tied scales, which is why even tables do without it.
    """

    def __init__(self, model: Any, table: Tensor) -> None:
        self.unit = model.noise.detach().unsqueeze(-1)
        super().__init__(model, [table], model._gaussian)

    def _restated(self, values: Values, factor: Tensor) -> Values:
        frame, scales, _ = torch.linalg.svd(
            values["loadings"] * values["scales"].unsqueeze(1) * factor, full_matrices=False
        )
        return values | {"loadings": frame, "scales": scales}

    def encode(self, values: Values) -> Values:
        return self._restated(values, 1 / self.unit)

    def decode(self, values: Values, generator: Generator) -> Values:
        return self._restated(values, self.unit)

    def log_prob(self, values: Values) -> Tensor:
        gaussian = self.gaussian(values)
        weights, d = gaussian.weights * self.unit, len(self.unit)
        scales = torch.linalg.svdvals(weights.nan_to_num(0.0, 0.0, 0.0))
        change = _log_svd_jacobian(values["scales"], d) - _log_svd_jacobian(scales, d)
        gaussian = LowRankGaussian(*(part.unsqueeze(1) for part in gaussian._replace(weights=weights)))
        return (
            self.model._log_prior(values | {"scales": scales}, self.priors)
            + change
            + self.rows.log_likelihood(gaussian)
        )

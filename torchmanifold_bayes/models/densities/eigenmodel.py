"""The network eigenmodel's value and gradient in closed form."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...parameters.batched import BatchedDensity, Values
from ..likelihoods.edges import edge_mean, edge_terms, natural_parameter
from ..likelihoods.row_scores import Cells
from ..priors import Priors, PriorTerm
from .cell_sums import cell_sums

_BAND_ROWS = 64


@torch.no_grad()
def frame_information(network: Tensor, family: str, values: Values) -> Tensor:
    """The edges' precision for each entry of the frame. An edge's is its mean's slope times its log odds' slope."""
    ends = natural_parameter(values) + torch.arange(2, device=network.device).view(2, 1, 1) - 0.5
    weights = (edge_mean(family, ends).diff(dim=0) * edge_terms(family, ends)[0].diff(dim=0))[0]
    return (weights * ~network.isnan()) @ (values["loadings"][0] * values["eigenvalues"]).square()


class EigenmodelDensity(BatchedDensity):
    """The upper triangle is covered by bands of rows, which halves the work and stays in the cache.

    Inside a trajectory the gradient is computed in float32. That leaves the sampler exact: leapfrog steps need
    only a fixed function of the position, and the value that decides acceptance is computed in float64.
    """

    def __init__(self, network: Tensor, family: str, priors: Priors, scales: dict[str, str]) -> None:
        """`scales` names the sd of each parameter whose prior is a normal with a learned one."""
        self.family, self.cost, self.scales = family, network.numel() // 4, scales
        self.priors = {name: PriorTerm(prior) for name, prior in priors.items()}
        counts, mask = network.nan_to_num(0.0).triu(1), (~network.isnan()).triu(1)
        self.starts = range(0, len(network), _BAND_ROWS)

        def band(start: int, dtype: torch.dtype) -> Cells:
            values, seen = (
                part[start : start + _BAND_ROWS, start:].to(dtype, copy=True) for part in (counts, mask)
            )
            return Cells(values, seen, values.new_zeros(()))

        self.bands = {
            dtype: [band(start, dtype) for start in self.starts] for dtype in (torch.float32, torch.float64)
        }

    def pair_terms(
        self, scaled: Tensor, frame: Tensor, intercept: Tensor, effects: Tensor | None, need_value: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For η = intercept + scaled frameᵀ: the log likelihood, and its slopes in [scaled intercept] and [frame 1].

        Any node `effects` add the columns [effects 1] and [1 effects] before the last.
        """
        if effects is not None:
            scaled = torch.cat([scaled, pad(effects.unsqueeze(-1), (0, 1), value=1.0)], -1)
            frame = torch.cat([frame, pad(effects.unsqueeze(-1), (1, 0), value=1.0)], -1)
        dtype = torch.float64 if need_value else torch.float32
        left = torch.cat([scaled, intercept[:, None, None].expand_as(frame[..., :1])], -1).to(dtype)
        right = pad(frame, (0, 1), value=1.0).to(dtype)
        by_left, by_right, values = torch.zeros_like(left), torch.zeros_like(right), []
        for start, cells in zip(self.starts, self.bands[dtype], strict=True):
            rows = slice(start, start + _BAND_ROWS)
            sums = cell_sums(left[:, rows], right[:, start:], *cells, link=self.family, need_value=need_value)
            by_left[:, rows] = sums.by_left
            by_right[:, start:] += sums.by_right
            values.append(sums.value)
        return torch.stack(values).sum(0), by_left.to(frame.dtype), by_right.to(frame.dtype)

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        frame, eigenvalues = values["loadings"], values["eigenvalues"].unsqueeze(1)
        k = frame.shape[-1]
        value, by_left, by_right = self.pair_terms(
            frame * eigenvalues, frame, values["intercept"], values.get("node_effects"), need_value
        )
        gradients = {
            "loadings": torch.addcmul(by_right[..., :k], by_left[..., :k], eigenvalues),
            "eigenvalues": (by_left[..., :k] * frame).sum(1),
            "intercept": by_left[..., -1].sum(1),
        }
        if "node_effects" in values:
            gradients["node_effects"] = by_left[..., k] + by_right[..., k + 1]
        for name, scale in self.scales.items():
            sd, count = values[scale], values[name].shape[1]
            squares = values[name].square().sum(1) / sd.square()
            gradients[name] = gradients[name] - values[name] / sd.square().unsqueeze(1)
            gradients[scale], value = (squares - count) / sd, value - squares / 2 - count * sd.log()
        for name, term in self.priors.items():
            gradients[name] = term.add_gradient(gradients[name], values[name])
            value = value + term.value(values[name]) if need_value else value
        return value if need_value else None, gradients

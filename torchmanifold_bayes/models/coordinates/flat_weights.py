"""PPCA and factor analysis as a density of the weights themselves, in which a mode is nearly Gaussian."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry.frames import identity, newton_schulz, polar
from ...parameters.batched import Flattened, Values
from ..likelihoods.low_rank import LowRankGaussian


class FlatWeights(Flattened):
    """A vector holds the weights and the mean, in units of the starting noise, and the log of the noise.

    The weights W are turned so that AᵀW is symmetric and positive, for the anchor's weights A. All of a W's turns then
    have the volume ∏ (λᵢ + λⱼ)/√(aᵢ² + aⱼ²) over pairs, with λ the singular values of AᵀW and a those of A.
    """

    def __init__(
        self,
        model: Any,
        rows: int,
        log_prior: Callable[[Values], Tensor],
        log_likelihood: Callable[[LowRankGaussian], Tensor],
    ) -> None:
        self.rows, self.log_prior, self.log_likelihood = rows, log_prior, log_likelihood
        self.shape, self.noise_shape = model.loadings.shape, model.noise.shape
        self.unit, self.center = model.noise.detach().double().expand(self.shape[0]), model.center.double()
        self.sizes = [self.shape.numel(), self.shape[0], self.noise_shape.numel()]
        self.size = sum(self.sizes)
        self.first, self.second = torch.triu_indices(self.shape[1], self.shape[1], 1, device=self.unit.device)

    def _weights(self, vectors: Tensor) -> Tensor:
        return vectors[..., : self.sizes[0]].unflatten(-1, self.shape)

    def flatten(self, values: Values, anchors: Tensor | None) -> Tensor:
        weights = values["loadings"].double() * values["scales"].unsqueeze(1) / self.unit.unsqueeze(1)
        if anchors is not None:
            weights = weights @ polar(weights.mT @ self._weights(anchors))
        mean, noise = (values["mean"] - self.center) / self.unit, values["noise"].double().log()
        return torch.cat([weights.flatten(1), mean, noise.reshape(len(mean), -1)], 1)

    def _parts(self, vectors: Tensor) -> tuple[Values, Tensor]:
        """The values and the weights. Unlike the SVD's own frame, this one keeps the digits of rows in small units."""
        _, mean, noise = vectors.split(self.sizes, 1)
        weights = self._weights(vectors) * self.unit.unsqueeze(1)
        _, scales, turn = torch.linalg.svd(weights.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
        return {
            "loadings": (weights @ turn.mT / scales.unsqueeze(1)).detach(),
            "scales": scales,
            "noise": noise.exp().reshape(len(noise), *self.noise_shape),
            "mean": self.center + mean * self.unit,
        }, weights

    def unflatten(self, vectors: Tensor) -> Values:
        values = self._parts(vectors)[0]
        return values | {"loadings": newton_schulz(values["loadings"])}

    def _log_pair_sums(self, numbers: Tensor) -> Tensor:
        return (numbers[:, self.first] + numbers[:, self.second]).log().sum(1)

    def _log_orbit(self, vectors: Tensor, anchors: Tensor) -> Tensor:
        own, fixed = self._weights(vectors).nan_to_num(0.0, 0.0, 0.0), self._weights(anchors)
        overlaps, sizes = (torch.linalg.svd(fixed.mT @ other)[1] for other in (own, fixed))
        return self._log_pair_sums(overlaps) - self._log_pair_sums(sizes) / 2

    def _log_prob(self, vectors: Tensor, anchors: Tensor, blur: float) -> Tensor:
        (values, weights), (d, k) = self._parts(vectors), self.shape
        scales, noise = values["scales"], values["noise"].reshape(len(vectors), -1)
        larger, smaller = scales[:, self.first], scales[:, self.second]
        gaps = ((larger - smaller).square() + blur * larger * smaller).log().sum(1) / 2
        change = noise.log().sum(1) - (d - k) * scales.log().sum(1) - self._log_pair_sums(scales) - gaps
        parts = (weights, noise.square().expand(-1, d), values["mean"])
        likelihood = self.log_likelihood(LowRankGaussian(*(part.unsqueeze(1) for part in parts)))
        return likelihood + self.log_prior(values) + change + self._log_orbit(vectors, anchors)

    def log_prob(self, vectors: Tensor, anchors: Tensor) -> Tensor:
        return self._log_prob(vectors, anchors, 0.0)

    def smoothed(self, vectors: Tensor, anchors: Tensor) -> Tensor:
        """The prior has a pole where two scales tie, which is blurred over a posterior sd."""
        return self._log_prob(vectors, anchors, 1 / self.rows)

    def tangents(self, anchor: Tensor) -> Tensor:
        eye = identity(self.shape[1], anchor)
        planes = eye[self.first].unsqueeze(2) * eye[self.second].unsqueeze(1)
        turns = (self._weights(anchor) @ (planes - planes.mT)).flatten(1)
        return torch.linalg.qr(pad(turns, (0, self.size - self.sizes[0])).mT, "complete").Q[:, len(turns) :]

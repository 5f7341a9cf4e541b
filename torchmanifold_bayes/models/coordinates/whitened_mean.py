"""Coordinates in which the mean of a low-rank Gaussian table is nearly standard normal, whatever the rest is."""

import torch
from torch import Tensor

from ...geometry.frames import identity
from ..intake.patterns import Patterns
from ..likelihoods.low_rank import LowRankGaussian


class WhitenedMean:
    """The mean is the observed one, plus a root of WWᵀ/rows + diag(ψ/cells) times the coordinates.

    With A the weights over the second term's root, and RRᵀ = I + AᵀA, a root of I + AAᵀ is I + A(I + R)⁻¹Aᵀ.
    A dense metric would cost O(d²) for each step, and could not follow W. The Gaussians lead with `(chain, group)`.
    """

    def __init__(self, table: Patterns, fallback: Tensor) -> None:
        counts = table.counts()
        self.counts = counts.clamp_min(1)
        self.origin = torch.where(counts > 0, table.means(), fallback)
        self.rows = self.counts.amax(1, keepdim=True)

    def _parts(self, gaussian: LowRankGaussian) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sd = (gaussian.variance.double() / self.counts).sqrt()
        axes = gaussian.weights.double() / (sd * self.rows.sqrt()).unsqueeze(3)
        eye = identity(axes.shape[3], axes)
        root = torch.linalg.cholesky_ex(eye + axes.mT @ axes).L
        return sd, axes, root, root + eye

    def encode(self, gaussian: LowRankGaussian) -> Tensor:
        sd, axes, root, raised = self._parts(gaussian)
        offset = ((gaussian.mean - self.origin) / sd).unsqueeze(3)
        inner = torch.linalg.solve_triangular(root, axes.mT @ offset, upper=False)
        inner = torch.linalg.solve_triangular(raised.mT, inner, upper=True)
        return (offset - axes @ inner).squeeze(3).to(gaussian.mean.dtype)

    def decode(self, gaussian: LowRankGaussian) -> tuple[Tensor, Tensor]:
        """The mean, and the log Jacobian `(chain,)`, from a Gaussian whose mean holds the coordinates."""
        (sd, axes, root, raised), white = self._parts(gaussian), gaussian.mean.double().unsqueeze(3)
        inner = torch.linalg.solve_triangular(raised, axes.mT @ white, upper=False)
        mean = torch.addcmul(self.origin, (white + axes @ inner).squeeze(3), sd)
        volume = sd.log().sum((1, 2)) + root.diagonal(dim1=2, dim2=3).log().sum((1, 2))
        return mean.to(gaussian.mean.dtype), volume

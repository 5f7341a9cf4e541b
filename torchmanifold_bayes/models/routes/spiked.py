"""The routes that need one noise for all columns: PPCA's in the table's eigenbasis, and the horseshoe's sweep."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import HalfCauchy, HalfNormal, InverseGamma

from ... import native
from ...parameters.batched import Sweep, Values
from ...parameters.hooks import Total
from ...parameters.routes import Route, first_reason
from ..coordinates.stretched_angles import StretchedAngles
from ..densities.augmented import AugmentedDensity
from ..densities.gaussian_rows import RowsDensity
from ..densities.spectral import SpectralDensity, WideDensity
from ..intake.moments import row_chunks
from ..likelihoods.low_rank import LowRankGaussian
from ..priors import Priors
from ..priors.terms import independent_log_prior
from ..starts.ppca import SPECTRA
from ..starts.spectrum import spectrum
from ..sweeps.eigenbasis import Eigenbasis
from ..sweeps.spiked_mean import is_vague, vagueness_of

_LARGEST_SWEPT_RATIO = 2e14
"""Of the leading eigenvalue to the noise's variance. Beyond it, a frame's rounding would show in the sweep's odds."""
_MOST_COMPLETED_COLUMNS = 400
"""With gaps, every sweep of the horseshoe factorises a d × d matrix."""
_NOT_VAGUE = "the mean's prior is neither flat nor normal about the columns' means with one sd"


def _sweep_obstacle(model: Any, priors: Priors, *names: str) -> str | None:
    """`names` are the positive parameters that a compiled sweep would draw."""
    kinds = [priors[name] for name in names if model.is_inferred(name)]
    are_known = all(type(p) in (HalfNormal, HalfCauchy) and p.scale.numel() == 1 for p in kinds)  # type: ignore[union-attr]
    return first_reason(
        (not native.serves(model.center), native.ONLY_ON_A_CPU),
        (not model.is_inferred("scales"), "the scales are fixed"),
        (not are_known, f"each of {', '.join(names)} needs one HalfNormal or HalfCauchy prior"),
    )


def _rotations(model: Any, density: SpectralDensity) -> Sweep:
    from ..sweeps.plane_rotations import RotationSweep, described

    priors = described(model, model._priors(model.center), "scales", "noise")
    return RotationSweep(density.basis, density.rows, density.rank, density.vagueness, priors)


@native.single_threaded_torch()
def eigenbasis_routes(model: Any, X: Tensor, total: Total | None = None) -> list[Route]:
    """PPCA's "rotations" and "eigenbasis". `total` sums over the ranks that hold other rows."""
    counts = torch.tensor([len(X), sum(int(chunk.isnan().any()) for chunk in row_chunks(X))], device=X.device)
    rows, incomplete = (total(counts) if total else counts).tolist()
    is_uniform = model.is_free("loadings") and model._priors(X).get("loadings") is None
    obstacle = first_reason(
        (incomplete, "the table has gaps"),
        (not (is_uniform and model.is_free("mean")), "it needs a free, uniform frame and a free mean"),
    )
    if obstacle is None:
        mean, values, vectors = (None if total else SPECTRA.get(X)) or spectrum(X, total)
        if total:
            model.center.copy_(mean)
            model.n_rows.fill_(rows)
        obstacle = first_reason(
            (not is_vague(model._priors(X).get("mean"), mean, model.spread), _NOT_VAGUE),
            (len(values) < model.rank, "the table spans fewer directions than the rank"),
        )

    @native.single_threaded_torch()
    def density() -> SpectralDensity:
        basis = Eigenbasis(values, vectors, model.rank)
        return (WideDensity if basis.spare else SpectralDensity)(
            rows, mean, basis, model.rank, model._priors(X), X.dtype
        )

    unswept = obstacle or _sweep_obstacle(model, model._priors(X), "scales", "noise")
    if not unswept and values[0] > _LARGEST_SWEPT_RATIO * float(model.noise.detach()) ** 2:
        unswept = "the noise is too small beside the first component"
    has_plain_priors = not {"scales", "noise"} & set(model.priors)
    return [
        Route(
            "rotations", density, lambda built: _rotations(model, built), obstacle=unswept, has_one_mode=True
        ),
        Route("eigenbasis", density, obstacle=obstacle, has_one_mode=has_plain_priors),
    ]


def stretched_angles(model: Any, rows: int) -> StretchedAngles:
    return StretchedAngles(
        float(rows * (model.scales / model.noise).detach().square().min()) * model.is_free("stretched")
    )


def _angle_sweep(model: Any, density: RowsDensity) -> Sweep:
    from ..sweeps.sparse_angles import AngleSweep, ImputingAngleSweep, described_priors

    rest = (
        vagueness_of(density.priors["mean"], len(density.tables[0])),
        described_priors(model, density.priors),
    )
    return (
        AngleSweep(density, *rest)
        if density.moments
        else ImputingAngleSweep(AugmentedDensity(density), *rest)
    )


def horseshoe_routes(model: Any, density: RowsDensity) -> Iterator[Route]:
    """The sweep "angles", which alternates with draws of any gaps."""
    priors, (rows, d) = density.priors, density.tables[0].shape
    center = density.table.means()[0] if density.moments else model.center
    is_plain = model.is_free("stretched") and priors.get("stretched") is None and model.is_free("mean")
    obstacle = _sweep_obstacle(model, priors, "scales", "noise", "global_scale") or first_reason(
        (
            model._restricted or not is_plain,
            "it needs free angles under the horseshoe alone, a free mean and no bounds",
        ),
        (type(priors["slab_variance"]) is not InverseGamma, "slab_variance needs an InverseGamma prior"),
        (not is_vague(priors["mean"], center, model.spread), _NOT_VAGUE),
        (not density.subtracts, "the noise is so small that the table's moments would lose its digits"),
        (
            not density.moments and d > _MOST_COMPLETED_COLUMNS,
            f"the table has gaps and over {_MOST_COMPLETED_COLUMNS} columns",
        ),
    )

    def log_prob(values: Values) -> Tensor:
        gaussian = LowRankGaussian.of(values | {"loadings": model.frame_prior.frames(model, values)})
        known = {name: priors[name] for name in ("scales", "noise", "mean", "global_scale", "slab_variance")}
        likelihood = density.log_likelihood(LowRankGaussian(*(part.unsqueeze(1) for part in gaussian)))
        return likelihood + independent_log_prior(values, known) + model.frame_prior.log_prob(model, values)

    yield Route(
        "angles",
        lambda: density.for_kernels(stretched_angles(model, rows)),
        lambda built: _angle_sweep(model, built),
        obstacle=obstacle,
        log_prob=log_prob,
    )

"""The routes of the Karhunen-Loève expansion."""

import functools
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from ... import native
from ...parameters.batched import Values
from ...parameters.routes import Route, first_reason
from ..densities.fields import GappyFieldDensity
from ..likelihoods.fields import all_modes, field_log_likelihood
from ..likelihoods.low_rank import Observed
from ..sweeps.field_modes import mode_conditionals
from .gaussian_rows import row_routes


def field_routes(model: Any, X: Tensor) -> Iterator[Route]:
    def log_prob(values: Values) -> Tensor:
        rows = field_log_likelihood(
            model, all_modes(model.known, values["loadings"]), values["noise"], *Observed.of(X)
        )
        return rows.sum(1) + model._noise_prior().log_prob(values["noise"])

    def sweep(name: str, obstacle: str | None = None, drawback: str | None = None) -> Route:
        blocks = functools.partial(mode_conditionals, model, X, name == "rotations")
        return Route(
            name,
            conditionals=blocks,
            obstacle=obstacle,
            drawback=drawback,
            log_prob=log_prob,
            has_one_mode=not has_gaps,
        )

    has_gaps = bool(X.isnan().any())
    if model.correlated:
        yield sweep("bootstrap")
    else:
        reasons = (model.ordered, "the modes are ordered"), (has_gaps, "the table has gaps")
        yield sweep("rotations", first_reason(*reasons, (not native.serves(X), native.ONLY_ON_A_CPU)))
        yield sweep(
            "columns", drawback="with gaps, HMC is faster" if has_gaps and not model.ordered else None
        )
    if has_gaps:
        yield from row_routes(GappyFieldDensity(model, X))

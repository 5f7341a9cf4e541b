"""The sentences that a failed check becomes."""

from typing import Any

from ..cca import CCA
from ..factor import FactorAnalysis, GrassmannFactorAnalysis
from ..likelihoods.families import Binomial, Gaussian, NegativeBinomial, Poisson
from ..robust import RobustFactorAnalysis
from ..templates.latent import LatentModel
from .discrepancies import FAR

Failures = list[tuple[Any, float]]
_SHOWN = 5


def _named(failures: Failures, form: str = "{} ({:.1f}×)") -> str:
    shown = [
        form.format(" and ".join(item) if isinstance(item, tuple) else item, size)
        for item, size in failures[:_SHOWN]
    ]
    return ", ".join(shown) + (f" and {len(failures) - _SHOWN} more" if len(failures) > _SHOWN else "")


def _kinds(model: Any, failures: Failures, columns: list[str]) -> set[type]:
    """The families of the columns that failed, or of all if only the whole table did."""
    if not isinstance(model, LatentModel):
        return {Gaussian}
    kinds = {columns[column]: type(family) for family, own, _ in model.layout.blocks for column in own}
    return {kinds[item] for item, _ in failures if item in kinds} or set(kinds.values())


def _for_spread(model: Any, kinds: set[type], is_over: bool) -> str:
    if Poisson in kinds and is_over:
        return 'Use family="negative_binomial".'
    if kinds & {Poisson, NegativeBinomial, Binomial}:
        return 'Check the offset, and look for misrecorded cells. For counts with few values, try family="ordinal".'
    if isinstance(model, LatentModel | FactorAnalysis | GrassmannFactorAnalysis):
        return "Raise the rank, or check those columns' priors."
    return "The columns do not share one noise: standardise them, or use FactorAnalysis."


def _for_tails(model: Any, kinds: set[type]) -> str:
    if Poisson in kinds:
        return 'Use family="negative_binomial".'
    if kinds != {Gaussian} or isinstance(model, RobustFactorAnalysis):
        return "Look for misrecorded cells, or transform those columns."
    return "Take logs of skewed columns, look for misrecorded cells, or use RobustFactorAnalysis."


def sentences(model: Any, failures: dict[str, Failures], columns: list[str], whole: str) -> list[str]:
    """From each check's failed items. The whole table is named only where no single column is."""
    failed = {
        name: [pair for pair in own if pair[0] != whole] or own for name, own in failures.items() if own
    }
    more = (
        "Raise private_rank, or else the views' own structure passes for shared."
        if isinstance(model, CCA)
        else "Raise the rank."
    )
    found = []
    for is_over in (True, False):
        if own := [pair for pair in failed.get("dispersion", []) if (pair[1] > 1) == is_over]:
            kind, cure = (
                "Over" if is_over else "Under",
                _for_spread(model, _kinds(model, own, columns), is_over),
            )
            found.append(
                f"{kind}dispersion: the residual variance is not the model's in {_named(own)}. {cure}"
            )
    if own := failed.get("zeros", []):
        is_mended = Poisson in _kinds(model, own, columns) and own[0][1] > 1
        cure = (
            'Use family="negative_binomial".'
            if is_mended
            else 'Model their presence instead, with family="bernoulli".'
        )
        found.append(f"The number of zeros is not the model's in {_named(own, '{} ({:.2f}×)')}. {cure}")
    if own := failed.get("heavy tails", []):
        cure = _for_tails(model, _kinds(model, own, columns))
        found.append(
            f"Heavy tails: too many cells lie beyond {FAR:g} sds in {_named(own, '{} ({:.0f}×)')}. {cure}"
        )
    if own := failed.get("correlation left over", []):
        found.append(
            f"Correlation is left over between {_named(own, '{} ({:+.2f})')}. {more} If two columns say the same, drop one."
        )
    elif own := failed.get("shared residual", []):
        found.append(
            f"Correlation is left over, spread across the columns: {own[0][1]:.1f}× what noise gives. {more}"
        )
    if own := failed.get("outlying rows", []):
        cure = _for_tails(model, _kinds(model, [], columns)).replace("those columns", "the columns")
        found.append(
            f"Outlying rows, with their squared distance over the usual one: {_named(own, '{} ({:.0f}×)')}. {cure}"
        )
    if own := failed.get("degrees", []):
        cure = "Raise the rank." if "node_effects" in model._names else "Pass node_effects=True."
        found.append(
            f"The nodes' degrees stray from the model's {own[0][1]:.1f}× as far as they should. {cure}"
        )
    return found

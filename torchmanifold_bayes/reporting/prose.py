"""A report's sentences."""

import math
from importlib import metadata
from typing import NamedTuple

from torch.nn.utils.parametrize import type_before_parametrizations

from ..models import Model
from ..models.workflows.checks import FitCheck
from ..posterior import Posterior

_SAMPLERS = {
    "GeodesicHMC": "geodesic Hamiltonian Monte Carlo",
    "ImputingHMC": "geodesic Hamiltonian Monte Carlo, with missing cells drawn between trajectories",
    "NUTS": "the no-U-turn sampler",
    "ExactSweep": "Gibbs sampling",
    "Gibbs": "Gibbs sampling",
    "SGHMC": "stochastic-gradient Hamiltonian Monte Carlo, which is approximate",
}
_APPROXIMATIONS = {"laplace": "a Laplace approximation", "variational": "a variational approximation"}


class Verdict(NamedTuple):
    """`status` is "good", "doubtful" or "bad"."""

    status: str
    headline: str
    details: list[str]


def title(posterior: Posterior) -> str:
    model = posterior.module
    if model is None:
        return "A posterior"
    sizes = {"features": getattr(model, "n_features", None)} if isinstance(model, Model) else {}
    rank = getattr(model, "rank", None)
    parts = [f"{size:,} {name}" for name, size in sizes.items()] + [f"rank {rank}"] * isinstance(rank, int)
    return ", ".join([type_before_parametrizations(model).__name__, *parts])


def verdict(posterior: Posterior, checks: FitCheck | None) -> Verdict:
    misfits = len(checks.problems) if checks else 0
    fit = (
        "The model was not checked against the data."
        if checks is None
        else f"The model misses something in the data: see the {'check' if misfits == 1 else 'checks'} below."
        if misfits
        else "The checks found no misfit."
    )
    if kind := _APPROXIMATIONS.get(posterior.info.get("method", "")):
        tail = posterior.info.get("pareto_k", math.nan)
        quality = (
            "Nothing has measured how close it is."
            if math.isnan(tail)
            else f"Its Pareto k is {tail:.2f}; above 0.7, its intervals should not be trusted."
        )
        return Verdict("bad" if tail > 0.7 else "doubtful", f"These draws are from {kind}. {fit}", [quality])
    health = posterior.diagnose()
    figures = (
        f"The largest R-hat is {health.rhat:.3f}, the smallest effective sample size {health.ess:,.0f}, and "
        f"{health.divergences} transitions diverged."
    )
    details = [*health.problems, figures, *([health.search] if "search" in posterior.info else [])]
    if not health.converged:
        return Verdict("bad", "The run has not converged, so do not report these figures yet.", details)
    return Verdict("doubtful" if misfits else "good", f"The run has converged. {fit}", details)


def _version() -> str:
    try:
        return " " + metadata.version("torchmanifold_bayes")
    except metadata.PackageNotFoundError:
        return ""


def method(posterior: Posterior, rotation: str | None, checks: FitCheck | None, level: float) -> str:
    """`rotation` is "" if there are no factors."""
    model, info = posterior.module, posterior.info
    subject = "the model" if model is None else f"a model ({title(posterior)})"
    said = [f"We fitted {subject} with torchmanifold_bayes{_version()}."]
    if isinstance(model, Model):
        own = ", ".join(model.priors)
        said.append(f"The priors were the library's defaults{f', except for {own}' if own else ''}.")
    if kind := _APPROXIMATIONS.get(info.get("method", "")):
        said.append(f"We took {posterior.draws:,} independent draws from {kind} of the posterior.")
    elif sampler := _SAMPLERS.get(info.get("method", "").partition("(")[0]):
        health = posterior.diagnose()
        warmup = f", after {info['warmup']} iterations of warm-up" if "warmup" in info else ""
        said.append(f"We ran {posterior.chains} chains of {posterior.draws:,} draws by {sampler}{warmup}.")
        said.append(
            f"The largest rank-normalised split R-hat was {health.rhat:.3f}, and the smallest bulk effective sample size "
            f"{health.ess:,.0f}." + " The run had not converged." * (not health.converged)
        )
    if len(posterior.modes()) > 1:
        said.append(f"The draws mix {len(posterior.modes())} modes by their estimated weights.")
    if info.get("temperature", 1) != 1:
        said.append(f"The posterior was tempered, at a temperature of {info['temperature']:g}.")
    if rotation != "":
        turned = f"standardised, rotated by {rotation}" if rotation else "standardised"
        said.append(f"Each draw's loadings were {turned} and matched to the others in sign and order.")
    said.append(f"Estimates are posterior means, with central {level:.0%} credible intervals.")
    if checks is not None:
        outcome = "found misfit" if checks.problems else "found no misfit"
        said.append(f"Posterior predictive checks ({', '.join(checks.checks)}) {outcome}.")
    return " ".join(said)

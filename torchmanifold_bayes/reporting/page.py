"""`report`, and the page that it makes."""

import functools
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from .._checks import require_fraction
from .._random import Seed
from ..models import check_fit, factors
from ..models.workflows.checks import FitCheck, can_check
from ..models.workflows.rows import FACTOR_MODELS
from ..posterior import Posterior
from ..posterior.summary import printable
from . import prose
from .tables import Grid, factor_tables, parameter_table


@functools.cache
def _template() -> Any:
    import jinja2

    text = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(text)


@dataclass(frozen=True, repr=False)
class Report:
    """It shows itself in a notebook. `factors` and `checks` are None where they do not apply."""

    title: str
    verdict: prose.Verdict
    method: str
    factors: Posterior | None
    checks: FitCheck | None
    tables: list[Grid]
    figures: list[tuple[str, str]]
    """Captions, and PNG files in base 64."""

    def _html(self, is_whole: bool) -> str:
        return _template().render(vars(self), is_whole=is_whole)

    def _repr_html_(self) -> str:
        return self._html(False)

    def __repr__(self) -> str:
        problems = self.checks.problems if self.checks else []
        return printable("\n".join([self.title, self.verdict.headline, *self.verdict.details, *problems]))

    def save(self, path: str | Path) -> None:
        """Write one HTML file, which needs no other file, no script and no network."""
        Path(path).write_text(self._html(True), encoding="utf-8")


def report(
    posterior: Posterior,
    *data: Any,
    rotation: str | None = None,
    level: float = 0.9,
    title: str | None = None,
    seed: Seed = 0,
) -> Report:
    """The verdict in plain words, tables with intervals, checks, plots and a paragraph of method, for any posterior.

    It shows what applies: `tmb.models.factors` with this `rotation` for a linear factor model, and with the data also
    `tmb.models.check_fit` and `tmb.models.parallel_analysis`.

    >>> X = 3 * torch.randn(99, 1) + torch.randn(99, 5)
    >>> page = tmb.report(tmb.sample(tmb.models.PPCA(5, 1), X, seed=0, progress=False), X)
    """
    from .figures import figures  # matplotlib is slow to import.

    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"report takes a Posterior, from tmb.sample or a guide's sample(), not {type(posterior).__name__}."
        )
    model, level = posterior.module, require_fraction("level", level)
    is_whole = model is not None and set(posterior.info.get("parameters", ())) <= set(posterior)
    has_factors = is_whole and isinstance(model, FACTOR_MODELS)
    if rotation is not None and not has_factors:
        raise ValueError("rotation needs the whole posterior of a linear factor model; leave it out.")
    found = factors(posterior, *data, rotation=rotation, scores=False) if has_factors else None
    checks = check_fit(posterior, *data, seed=seed) if data and is_whole and can_check(model) else None
    shown = posterior if "communalities" in posterior else found
    return Report(
        title or prose.title(posterior),
        prose.verdict(posterior, checks),
        prose.method(posterior, rotation if has_factors else "", checks, level),
        found,
        checks,
        [*(factor_tables(shown, level) if shown else []), parameter_table(posterior, level)],
        list(figures(posterior, data if is_whole else (), shown, checks, level)),
    )

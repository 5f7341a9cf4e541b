"""From raw draws to a `Posterior`, using what the module declares about itself."""

from typing import Any

from .. import native
from ..parameters.frame_charts import FrameChart
from ..parameters.hooks import Values
from ..parameters.target import Target
from ..posterior import Posterior
from ..posterior.symmetries import Rotation, Symmetry


@native.single_threaded_torch()
def make_posterior(target: Target, values: Values, stats: Values, info: dict[str, Any]) -> Posterior:
    """Aligns `values` in place, with rounding that does not depend on the number of threads."""
    declared: list[Symmetry] = list(target.module.symmetries()) if target.hook("symmetries") else []
    named = {name for symmetry in declared for name in symmetry.names}
    frames = []
    for site in target.unknowns:
        if site.name in values and site.name not in named:
            if site.is_subspace and getattr(site.chart, "layout", "matrix") == "matrix":
                declared.append(Rotation(site.name, rows=getattr(site.chart, "wide", False)))
            elif site.kind != "free" or isinstance(site.chart, FrameChart):
                frames.append(site.name)
    for symmetry in declared:
        symmetry.align(values)
    axes = dict(target.module.axes()) if target.hook("axes") else {}
    info = info | {"undeclared_frames": frames, "axes": {name: axes[name] for name in axes if name in values}}
    info["parameters"] = [site.name for site in target.unknowns]
    if target.hook("coordinates"):
        info["coordinates"] = target.module.coordinates()
    if target.hook("unidentified"):
        info["unidentified"] = list(target.module.unidentified())
    posterior = Posterior(values, stats, info, target.module)
    return posterior.with_derived() if target.hook("derived") else posterior

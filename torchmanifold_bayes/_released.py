"""The module paths of earlier releases, which their pickles name and their users' subclasses may import."""

import importlib
import sys
import types
from typing import Any

_KERNELS = ("gibbs", "hmc", "metropolis", "nuts", "sghmc")
_MOVED = {
    **{f"inference.mcmc.{name}": [f"inference.mcmc.kernels.{name}"] for name in _KERNELS},
    "inference.mcmc.sample": ["inference.mcmc.driver.sample"],
    "nn.orthogonal": ["nn.freezing"],
    "parameters.hooks": ["parameters.batched"],
    "models.columns": ["models.likelihoods.slots"],
    "models.families": ["models.likelihoods.families"],
    "models.gaussian": [
        "models.templates.gaussian",
        "models.densities.gaussian_rows",
        "models.starts.gaussian",
    ],
    "models.latent": ["models.likelihoods.row_scores"],
    "models.low_rank": ["models.likelihoods.low_rank"],
    "models.rows": ["models.densities.gaussian_rows"],
    "models.whitened": ["models.densities.noncentered_scores"],
    "models.densities.whitened": ["models.densities.noncentered_scores"],
}
"""Where the contents of each are now."""


class _Rebuilt:
    """Stands for a part of a pickled guide's density, which is built anew once it has been read."""

    def __new__(cls, *_: Any) -> "_Rebuilt":
        return super().__new__(cls)


_RENAMED = {
    "models.rows.Rows": _Rebuilt,
    "models.densities.whitened.WhitenedDensity": _Rebuilt,
    "models.whitened.WhitenedDensity": _Rebuilt,
    "models.densities.response.ResponseDensity": _Rebuilt,
}


def keep_old_paths() -> None:
    for old, places in _MOVED.items():
        parent, _, leaf = (path := f"{__package__}.{old}").rpartition(".")
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for place in places:
            contents = vars(importlib.import_module(f"{__package__}.{place}"))
            vars(module).update({name: item for name, item in contents.items() if name[0] != "_"})
        setattr(sys.modules[parent], leaf, module)
    for old, item in _RENAMED.items():
        path, _, name = f"{__package__}.{old}".rpartition(".")
        setattr(sys.modules[path], name, item)

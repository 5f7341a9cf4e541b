"""Conversion to ArviZ."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

_STAT_NAMES = {
    "log_prob": "lp",
    "acceptance": "acceptance_rate",
    "divergent": "diverging",
    "steps": "n_steps",
}


def to_arviz(groups: Mapping[str, Mapping[str, Tensor]], info: Mapping[str, Any]) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    arrays = {
        group: {
            _STAT_NAMES.get(n, n) if group == "sample_stats" else n: v.cpu().numpy()
            for n, v in values.items()
        }
        for group, values in groups.items()
        if values
    }
    labels = {"dims": {name: list(axes) for name, axes in info.get("axes", {}).items()}}
    labels["coords"] = {axis: list(names) for axis, names in info.get("coordinates", {}).items() if names}
    build: Any = arviz.from_dict
    if arviz.__version__.startswith("0."):
        return build(**arrays, **labels)
    return build(arrays, **labels)

"""What the plots share."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation
from torch import Tensor

_LEGEND_DROP, _LEGEND_LETTERS = 0.45, 48
"""Inches, which clear the ticks and a label; and the width of a narrow panel."""


def axes_for(ax: Axes | None, **options: Any) -> Axes:
    ax = ax or plt.subplots(layout="constrained", subplot_kw=options)[1]
    if ax.name == "rectilinear":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, **options: Any) -> None:
    """Under the axes, where it covers nothing."""
    labels = ax.get_legend_handles_labels()[1]
    columns = max(1, _LEGEND_LETTERS // (max(map(len, labels), default=0) + 6))
    below = ax.transAxes + ScaledTranslation(0, -_LEGEND_DROP, ax.figure.dpi_scale_trans)
    style = {
        "frameon": False,
        "fontsize": "small",
        "ncols": columns,
        "columnspacing": 1.0,
        "handletextpad": 0.4,
    }
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, **style, **options)


def plain(names: Iterable[Any]) -> list[str]:
    """Names that matplotlib will not read as mathematics."""
    return [str(name).replace("$", r"\$") for name in names]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()

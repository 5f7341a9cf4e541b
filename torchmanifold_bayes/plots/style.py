"""What the plots share."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from torch import Tensor


def axes_for(ax: Axes | None, **options: Any) -> Axes:
    ax = ax or plt.subplots(layout="constrained", subplot_kw=options)[1]
    if ax.name == "rectilinear":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(names: Iterable[Any]) -> list[str]:
    """Names that matplotlib will not read as mathematics."""
    return [str(name).replace("$", r"\$") for name in names]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()

"""Checking adjacency matrices against their family."""

from collections.abc import Sequence
from typing import Any

import torch

from ..._checks import has_values, warn
from ...geometry.frames import identity
from ...tables import Table, as_networks, refuse_cells, require_room_for_nodes
from ..likelihoods.families import Binomial, Poisson


def read_networks(
    networks: Any, n_nodes: int, family: str, ndim: int, expected: Sequence[str] | None
) -> Table:
    """One matrix, whose diagonal is ignored, or with `ndim` 3 a series, whose diagonals count if they are edges."""
    if not isinstance(networks, torch.Tensor) or networks.layout != torch.strided:
        require_room_for_nodes(n_nodes)
    values, names = as_networks(networks, family == "poisson", expected)
    if values.ndim != ndim or values.shape[-2:] != (n_nodes, n_nodes):
        lead = "time, " * (ndim - 2)
        raise ValueError(
            f"The adjacency matrix must have shape ({lead}{n_nodes}, {n_nodes}), but has {tuple(values.shape)}."
        )
    values = values if values.is_floating_point() else values.float()
    if not has_values(values):
        return Table(values, names)
    kind = Poisson() if family == "poisson" else Binomial(1)
    bad, diagonal = kind.invalid(values) | values.isinf(), identity(n_nodes, values).bool()
    if (bad & diagonal).any():
        values = values.masked_fill(diagonal, torch.nan)
        if ndim == 3:
            warn(
                f"The diagonals of X hold values that are no {family} edges, so they are treated as missing."
            )
    cure = 'Turn real weights into edges by a threshold, or for counts use family="poisson".'
    rows, uneven = values.reshape(-1, n_nodes), values.nan_to_num(-1.0) != values.mT.nan_to_num(-1.0)
    refuse_cells((bad & ~diagonal).reshape(-1, n_nodes), rows, names, f"{kind.cure} {cure}")
    refuse_cells(
        uneven.reshape(-1, n_nodes),
        rows,
        names,
        "It differs from its mirror image, and edges have no direction here; make the matrix symmetric.",
    )
    return Table(values, names)

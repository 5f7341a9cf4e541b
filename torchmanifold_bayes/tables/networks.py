"""Adjacency matrices from arrays, labelled frames and networkx graphs."""

import sys
from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch

from .._checks import warn
from .._memory import require_memory
from .matching import order_of, own_names, required_order, row_labels, strangers
from .reading import Table, array_to_tensor, as_table, cells_of, opened

_BYTES_PER_PAIR = 100
"""The least that a fit takes for each cell of the adjacency matrix."""


def require_room_for_nodes(nodes: int) -> None:
    cure = "The model has a term for every pair of nodes, so fit a subgraph, or merge nodes."
    require_memory(_BYTES_PER_PAIR * nodes**2, f"X, a network of n_nodes={nodes:,},", cure)


def _is_graph(item: Any) -> bool:
    return "networkx" in sys.modules and isinstance(item, sys.modules["networkx"].Graph)


def _from_graph(graph: Any, counts: bool) -> Table:
    """Weights are counts, or else only say whether an edge is there. With no loop at all, the diagonal is missing."""
    require_room_for_nodes(len(graph))
    matrix = sys.modules["networkx"].to_numpy_array(graph)
    if graph.is_directed() and (matrix != matrix.T).any():
        raise ValueError("X is a directed graph, and the model's are symmetric: pass X.to_undirected().")
    if not counts and (weights := np.unique(matrix[matrix > 0])).size > 1:
        warn(
            f"The graph's edge weights, from {weights[0]:g} to {weights[-1]:g}, were ignored: each counts as a plain edge. "
            'Keep only the edges above a threshold, or for counts use family="poisson".'
        )
    if not counts:
        matrix = np.where(matrix > 0, 1.0, matrix)
    if not matrix.diagonal().any():
        np.fill_diagonal(matrix, np.nan)
    names = [str(node) for node in graph]
    return Table(array_to_tensor(matrix), names if len(set(names)) == len(names) else None)


def _column_order(rows: list[str] | None, columns: list[str]) -> list[int]:
    order = order_of(columns, rows or ())
    if order is None and rows and own_names(rows) and own_names(columns):
        raise ValueError(
            "The rows and columns of an adjacency matrix must name the same nodes, once each, but they differ in "
            f"{strangers(rows, columns)}. Reindex it, or pass .to_numpy() to pair them by position."
        )
    return list(range(len(columns))) if order is None else order


def _around_text(cells: np.ndarray, order: list[int]) -> torch.Tensor:
    """A dash on the diagonal of a file turns whole columns into text, whose other cells are still numbers."""
    cells = cells[:, order]
    np.fill_diagonal(cells, None)
    return array_to_tensor(cells.astype(float))


def _from_frame(item: Any, frame: Any) -> Table:
    index, columns = row_labels(item), [str(label) for label in frame.columns]
    if len(frame) != len(columns):
        return Table(torch.empty(frame.shape), None)
    rows = None if index is None else [str(label) for label in index]
    order = _column_order(rows, columns)
    try:
        values = as_table(item).values[:, order]
    except ValueError as refusal:
        try:
            values = _around_text(np.array([cells_of(c) for c in frame.iter_columns()], object).T, order)
        except (TypeError, ValueError):
            raise refusal from None
    return Table(values, own_names(rows) or [columns[place] for place in order])


def _in_order(network: Table, expected: Sequence[str] | None, whose: str) -> Table:
    order = required_order(network.columns, expected, f"The nodes of X are not those {whose}")
    return (
        network if order is None else Table(network.values[..., order, :][..., order], list(expected or ()))
    )


def as_networks(item: Any, counts: bool, expected: Sequence[str] | None = None) -> Table:
    """One matrix, or a stack of a sequence of them, with its nodes' names and in the `expected` order."""
    if _is_graph(item):
        network = _from_graph(item, counts)
    elif isinstance(frame := opened(item, "X"), nw.DataFrame):
        network = _from_frame(item, frame)
    elif (
        isinstance(item, list | tuple) and item and (_is_graph(item[0]) or getattr(item[0], "shape", ())[1:])
    ):
        each = [as_networks(part, counts) for part in item]
        ordered = [
            _in_order(part, each[0].columns, "of the first network throughout").values for part in each
        ]
        if len(shapes := {tuple(values.shape) for values in ordered}) > 1:
            raise ValueError(
                f"The networks of X must have the same nodes, but have the shapes {sorted(shapes)}."
            )
        network = Table(torch.stack(ordered), each[0].columns)
    else:
        network = as_table(item)
    return _in_order(network, expected, "that the model was fitted on")

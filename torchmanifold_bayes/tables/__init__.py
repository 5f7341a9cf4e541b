"""The one intake of tables, labels and networks, for built-in models, users' modules and estimators."""

from .covariance import table_from_covariance
from .dependence import dependencies
from .labels import as_column, read_labels
from .layout import is_covariance
from .matching import in_order, names_disagree, own_names, paired, read_table, row_labels
from .networks import as_networks, require_room_for_nodes
from .reading import (
    Levels,
    MomentsOnly,
    Table,
    annotated_parts,
    array_to_tensor,
    as_table,
    as_tensor,
    column_label,
    has_infinity,
    is_annotated,
    is_frame,
    levels_of,
    refuse_cells,
)
from .slips import listed, warn_of_slips
from .text import ONE_COLUMN
from .writing import filled_like, row_names

__all__ = [
    "Levels",
    "MomentsOnly",
    "ONE_COLUMN",
    "Table",
    "annotated_parts",
    "array_to_tensor",
    "as_column",
    "as_networks",
    "as_table",
    "as_tensor",
    "column_label",
    "dependencies",
    "filled_like",
    "has_infinity",
    "in_order",
    "is_annotated",
    "is_covariance",
    "is_frame",
    "levels_of",
    "listed",
    "names_disagree",
    "own_names",
    "paired",
    "read_labels",
    "read_table",
    "refuse_cells",
    "require_room_for_nodes",
    "row_labels",
    "row_names",
    "table_from_covariance",
    "warn_of_slips",
]

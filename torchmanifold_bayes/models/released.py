"""What keeps the pickles and subclasses of the first release working."""

import importlib
from typing import Any

_RENAMED = {
    "_add": "add_parameter",
    "_default_priors": "default_priors",
    "_log_likelihood": "row_log_likelihood",
    "_joint_prior": "joint_log_prior",
    "_summarize": "summarize_data",
    "_draw_from_prior": "draw_joint_prior",
    "_start": "set_start",
    "_state": "batched_values",
    "_table": "read_table",
    "_labels": "read_labels",
    "_learn_units": "learn_units",
    "_require_rank": "require_rank",
}


def keep_old_names(cls: type) -> None:
    """A class that defines a method under either name gets it under both, so `super()` works with either."""
    for old, new in _RENAMED.items():
        if (old in vars(cls)) != (new in vars(cls)):
            method = vars(cls).get(old) or vars(cls)[new]
            setattr(cls, new if old in vars(cls) else old, method)


def with_variants(state: dict[str, Any]) -> dict[str, Any]:
    """A model's attributes, with the objects that have replaced its flags."""
    variants = importlib.import_module(f"{__package__}.variants")
    state = {"_restricted": {}, "_axes": {}} | state
    if "is_network" in state:
        is_network, family = state.pop("is_network"), state.pop("family")
        state["emission"] = variants.NetworkEmission(family) if is_network else variants.PPCAEmission()
    elif "grouped" in state and "widths" in state:
        state["grouping"] = (
            variants.Groups(state["n_groups"]) if state.pop("grouped") else variants.groupings.Grouping()
        )
    elif "by_angles" in state and "kind" in state:
        kinds = {
            "horseshoe": variants.Horseshoe,
            "laplace": variants.LaplaceEntries,
            "cauchy": variants.CauchyEntries,
        }
        state["frame_prior"] = kinds[state.pop("kind")](state.pop("scale"))
        del state["by_angles"]
    elif "by_angles" in state:
        # The chosen angles are in a buffer.
        centered = state.pop("centered")
        state["frame_prior"] = (
            variants.AnglePrior(None, centered) if state.pop("by_angles") else variants.MACGPrior()
        )
    return state

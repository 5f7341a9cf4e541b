"""Bringing a checkpoint from an earlier release up to date."""

from typing import Any

from ...distributed import Pool
from ..adaptation.chees import ChEES
from ..adaptation.walls import Room
from ..base import snapshot

_IMPUTING_SWEEP_STATE = 5
"""How many tensors PPCA's sweep with gaps kept. No other sweep had that many, and that one is gone."""


def _updated_sampler(sampler: dict[str, Any]) -> dict[str, Any]:
    if "stateful" in sampler:
        return sampler | {"stateful": [_updated_sampler(block) for block in sampler["stateful"]]}
    if "momentum" in sampler:
        return sampler | {"step_shares": sampler["position"][0].new_ones(len(sampler["position"][0]))}
    if "windows" not in sampler:
        return sampler
    # The criterion's averages are of other statistics now, and it relearns them in a few iterations.
    return sampler | {
        "warmup": {
            "windows": sampler["windows"],
            "criterion": snapshot(ChEES(Pool())),
            "restarts": [],
        }
    }


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Warm-up's state was part of the sampler's, and some densities had other coordinates."""
    remedies = {"searched": 0, "discarded": 0, "is_lengthened": False, "jumps": None}
    run = state["run"] | remedies | {"shortfall": None, "stale": True}
    return state | {"run": run | {"sampler": _updated_sampler(run["sampler"])}, "first_file": 0}


def _with_later_settings(sampler: dict[str, Any]) -> dict[str, Any]:
    if "stateful" in sampler:
        return sampler | {"stateful": [_with_later_settings(block) for block in sampler["stateful"]]}
    return (
        sampler
        | {"joint": None, "warmup": sampler["warmup"] | {"has_walls": False, "room": snapshot(Room(Pool()))}}
        if "warmup" in sampler
        else sampler
    )


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """The route was not recorded, and some are gone. `unknown` lists the settings that need not match.

    Two models have corrected their densities since, and `as_released` has them keep the one that the draws are of.
    """
    identity, sampler = state["identity"], state["run"]["sampler"]
    is_gone = identity["kernel"] == "ExactSweep()" and len(sampler["state"]) == _IMPUTING_SWEEP_STATE
    unknown = ["route", "kernel"] if is_gone else ["route"]
    first, *others = (
        {**own, "run": own["run"] | {"stale": True, "sampler": _with_later_settings(own["run"]["sampler"])}}
        for own in (state, *state.get("other_ranks", ()))
    )
    identity = {key: value for key, value in identity.items() if key not in unknown} | {"as_released": True}
    return first | {"identity": identity, "unknown": unknown, "other_ranks": others}


MIGRATIONS = (_from_version_1, _from_version_2)

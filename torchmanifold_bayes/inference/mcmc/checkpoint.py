"""Checkpoints: a folder with one file of sampler state and append-only files of draws."""

import hashlib
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._random import as_generator, normal
from ...geometry import polar
from ...parameters.hooks import Values
from ...parameters.target import Target
from ...posterior.storage import read_tree, write_tree
from .draws import DrawStore
from .migrations import MIGRATIONS

_PERIOD_SECONDS = 3.0
"""Little work to lose, and long beside the time that a save takes."""


def _digest(items: list[Any]) -> str:
    digest = hashlib.sha256()
    for item in items:
        if not isinstance(item, Tensor):
            digest.update(repr(item if isinstance(item, str | int | float | None) else type(item)).encode())
            continue
        digest.update(f"{item.dtype}{tuple(item.shape)}".encode())
        sparse = None if item.layout == torch.strided else item.to_sparse_coo().coalesce()
        for part in (item,) if sparse is None else (sparse.indices(), sparse.values()):
            digest.update(part.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def fingerprint(target: Target, settings: dict[str, Any]) -> dict[str, Any]:
    """What must match for a run to resume. `Checkpoint` also compares the density at one point."""
    layout = [
        f"{s.name} {s.kind} {type(s.chart).__name__} {tuple(s.start.shape)} {s.trainable}"
        for s in target.sites.values()
    ]
    return {
        "data": _digest(list(target.data)),
        "model": _digest([type(target.module).__name__, *layout]),
        **settings,
    }


def _probe(target: Target) -> Values:
    """A point near the start. The start itself, often all zeros, could hide a change of prior."""
    generator, point = as_generator(0, target.device), {}
    for site in target.unknowns:
        raw = site.start + 0.1 * normal(site.start, generator)
        point[site.name] = site.value(raw if site.kind == "free" else polar(raw))
    return point


def _density_at(target: Target, point: Values) -> Tensor:
    try:
        return target.shadow.call(lambda module: target.evaluate(module, target.data), point)
    except (torch.linalg.LinAlgError, ValueError):
        return torch.tensor(torch.nan, dtype=target.dtype, device=target.device)


def remembered_settings(path: str | Path | None) -> dict[str, Any]:
    """What a checkpoint was started with. It stands in for the defaults, which may since have changed."""
    state = None if path is None else Path(path) / "state.npz"
    return read_tree(state, "checkpoint")["identity"] if state is not None and state.is_file() else {}


class Checkpoint:
    """The state file names the files of draws that belong to it, and is replaced only after they are whole."""

    def __init__(self, path: str | Path, identity: dict[str, Any], target: Target) -> None:
        self.folder, self.identity, self.target = Path(path), identity, target
        point = _probe(target)
        self.reference = {"point": point, "density": _density_at(target, point)}
        if self.folder.is_file():
            raise ValueError(
                f"checkpoint must be a folder, but {self.folder} is a file. Choose another path."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        for leftover in self.folder.glob(".*.npz.*.partial"):
            leftover.unlink()
        self.first_file = self.files = self.saved_draws = self.removed_files = 0
        self.due_at = time.monotonic() + _PERIOD_SECONDS

    def _draws_file(self, index: int) -> Path:
        return self.folder / f"draws-{index:06d}.npz"

    def load(self, store: DrawStore, device: torch.device) -> Any:
        if not (self.folder / "state.npz").exists():
            return None
        saved = read_tree(self.folder / "state.npz", "checkpoint", device, MIGRATIONS)
        different = [key for key, value in self.identity.items() if saved["identity"].get(key) != value]
        if not different:
            self.reference = saved["reference"]
            density = _density_at(self.target, self.reference["point"])
            if not torch.allclose(
                density, self.reference["density"], 200 * torch.finfo(density.dtype).eps, 1e-9, True
            ):
                different = ["model (its density differs)"]
        if different:
            raise ValueError(
                f"The checkpoint in {self.folder} was made with other {', '.join(different)}. Repeat the original "
                "call, or choose a new checkpoint path."
            )
        self.files, self.saved_draws = saved["files"], saved["draws"]
        self.first_file = saved["first_file"]
        store.reserve(self.saved_draws)
        for index in range(self.first_file, self.files):
            store.append(read_tree(self._draws_file(index), "draws"))
        return saved["run"]

    def discard_draws(self) -> None:
        """Their files stay until a state that does not name them is saved."""
        self.first_file, self.saved_draws = self.files, 0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.due_at

    def save(self, run: Any, store: DrawStore) -> None:
        files = self.files + (store.count > self.saved_draws)
        self.due_at = time.monotonic() + _PERIOD_SECONDS
        if files > self.files:
            write_tree(self._draws_file(self.files), "draws", store.filled(self.saved_draws))
        state = {
            "identity": self.identity,
            "reference": self.reference,
            "first_file": self.first_file,
            "files": files,
            "draws": store.count,
            "run": run,
        }
        write_tree(self.folder / "state.npz", "checkpoint", state)
        self.files, self.saved_draws = files, store.count
        for index in range(self.removed_files, self.first_file):
            self._draws_file(index).unlink(missing_ok=True)
        self.removed_files = self.first_file

"""Checkpoints: a folder with one file of sampler state and append-only files of draws."""

import hashlib
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...parameters.target import Target
from ...posterior.storage import read_tree, write_tree
from .draws import DrawStore

_PERIOD_SECONDS = 3.0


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
    """What must match for a run to resume. The density at a fixed point stands for the model's code."""
    layout = [
        f"{s.name} {s.kind} {type(s.chart).__name__} {tuple(s.start.shape)} {s.trainable}"
        for s in target.sites.values()
    ]
    return {
        "data": _digest(list(target.data)),
        "model": _digest([type(target.module).__name__, *layout]),
        **settings,
    }


class Checkpoint:
    """The state file names the files of draws that belong to it, and is replaced only after they are whole."""

    def __init__(self, path: str | Path, identity: dict[str, Any], reference: Tensor) -> None:
        self.folder, self.identity, self.reference = Path(path), identity, reference
        if self.folder.is_file():
            raise ValueError(
                f"checkpoint must be a folder, but {self.folder} is a file. Choose another path."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        self.files = self.saved_draws = 0
        self.due_at = time.monotonic() + _PERIOD_SECONDS

    def _draws_file(self, index: int) -> Path:
        return self.folder / f"draws-{index:06d}.npz"

    def load(self, store: DrawStore, device: torch.device) -> Any:
        if not (self.folder / "state.npz").exists():
            return None
        saved = read_tree(self.folder / "state.npz", "checkpoint", device)
        different = [key for key, value in self.identity.items() if saved["identity"].get(key) != value]
        if not different and not torch.allclose(saved["reference"], self.reference, rtol=1e-5, atol=1e-8):
            different = ["model (its density or start differs)"]
        if different:
            raise ValueError(
                f"The checkpoint in {self.folder} was made with other {', '.join(different)}. Repeat the original "
                "call, or choose a new checkpoint path."
            )
        self.files, self.saved_draws = saved["files"], saved["draws"]
        store.reserve(self.saved_draws)
        for index in range(self.files):
            store.append(read_tree(self._draws_file(index), "draws"))
        return saved["run"]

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
            "files": files,
            "draws": store.count,
            "run": run,
        }
        write_tree(self.folder / "state.npz", "checkpoint", state)
        self.files, self.saved_draws = files, store.count

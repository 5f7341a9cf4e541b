"""Checkpoints: a folder with one file of sampler state and append-only files of draws."""

import contextlib
import functools
import hashlib
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...._checks import warn
from ...._torch_private import tree_map
from ....parameters.batched import Values
from ....parameters.target import Target
from ....posterior.storage import DamagedFile, as_damage, checksum, read_tree, write_tree
from ...distributed import Pool
from ...modes.laplace import Mass
from ...modes.peaks import Peak
from .draws import DrawStore
from .migrations import MIGRATIONS

_STATE, _PREVIOUS = "state.npz", "previous-state.npz"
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
        f"{s.name} {s.manifold.name} {type(s.chart).__name__} {tuple(s.start.shape)} {s.trainable}"
        for s in target.sites.values()
    ]
    digests = target.ranks.join([_digest(list(target.data))])
    return {
        "data": digests[0] if len(digests) == 1 else _digest(digests),
        "model": _digest([type(target.module).__name__, *layout]),
        **settings,
    }


def _density_at(target: Target, point: Values) -> Tensor:
    try:
        return target.shadow.call(lambda module: target.evaluate(module, target.data), point)
    except (torch.linalg.LinAlgError, ValueError):
        return torch.tensor(torch.nan, dtype=target.dtype, device=target.device)


def _draws_file(folder: Path, index: int) -> Path:
    return folder / f"draws-{index:06d}.npz"


def _checked_seal(folder: Path, state: dict[str, Any]) -> int:
    """The checksum of the state's files of draws, once they are seen to be its own. The first releases saved none."""
    seal = count = 0
    paths = [_draws_file(folder, index) for index in range(state["first_file"], state["files"])]
    for path in paths:
        with as_damage(path, "draws"):
            draws = read_tree(path, "draws")
            ((chains, size),) = {value.shape[:2] for value in draws.values()}
            seal, count = checksum(draws, seal), count + size * (chains == state["identity"]["chains"])
    if count != state["draws"] or state.get("seal", seal) != seal:
        raise DamagedFile(
            f"The draws in {folder} are damaged, or are those of another run. Restore them from a copy."
        )
    return seal


def last_whole_state(folder: Path, checks_draws: bool = True) -> dict[str, Any] | None:
    """The state, or else the one before it. "damage" then says what was wrong with the first."""
    damage = None
    for path in (folder / _STATE, folder / _PREVIOUS):
        if not path.is_file():
            continue
        try:
            state = read_tree(path, "checkpoint", "cpu", MIGRATIONS)
            with as_damage(path, "checkpoint"):
                seal = _checked_seal(folder, state) if checks_draws else None
                return state | {
                    "identity": dict(state["identity"]),
                    "seal": seal,
                    "damage": damage and str(damage),
                }
        except DamagedFile as error:
            damage = damage or error
    if damage is not None:
        raise DamagedFile(
            f"{damage} No whole state is left in this checkpoint; or else choose a new checkpoint path."
        )
    return None


def remembered_settings(path: str | Path | None) -> dict[str, Any]:
    """What a checkpoint was started with. It stands in for the defaults, which may since have changed."""
    state = None if path is None else last_whole_state(Path(path), checks_draws=False)
    return state["identity"] if state else {}


def on_device(tree: Any, device: torch.device | str) -> Any:
    return tree_map(lambda item: item.to(device) if isinstance(item, Tensor) else item, tree)


def _searched(target: Target) -> str:
    return _digest([*target.data, *(f"{s.name} {tuple(s.start.shape)}" for s in target.unknowns)])


def write_peaks(folder: str | Path, target: Target, peaks: list[Peak]) -> None:
    """Without them a checkpoint still resumes, by searching again."""
    with contextlib.suppress(OSError):
        write_tree(Path(folder, "peaks.npz"), "peaks", {"target": _searched(target), "peaks": peaks})


def read_peaks(folder: str | Path | None, target: Target) -> list[Peak] | None:
    """None if there are none for these data and unknowns."""
    path = Path(folder or "", "peaks.npz")
    if folder is None or not path.is_file():
        return None
    try:
        saved = read_tree(path, "peaks")
    except DamagedFile:
        warn(f"{path} is damaged, so the search for modes is made again.")
        return None
    if saved["target"] != _searched(target):
        return None
    return [Peak(values, height, Mass(*mass), is_first) for values, height, mass, is_first in saved["peaks"]]


class Checkpoint:
    """The state file names the files of draws that belong to it, and is replaced only after they are whole. The one before
    it is kept.

    Under several ranks the first alone touches the folder, so that all their states are of one moment. `pool` is the ranks
    if they share out the chains.
    """

    def __init__(self, path: str | Path, identity: dict[str, Any], target: Target, pool: Pool) -> None:
        self.folder, self.identity, self.target = Path(path), identity, target
        self.pool, self.ranks = pool, target.ranks
        point = target.near_start()
        self.reference: dict[str, Any] = {"point": point, "density": _density_at(target, point)}
        self.ranks.from_first(self._prepare_folder)
        self.first_file = self.files = self.saved_draws = self.removed_files = self.named_from = self.seal = 0
        self.is_state_whole = True
        self.due_at = time.monotonic() + _PERIOD_SECONDS

    def _prepare_folder(self) -> None:
        if self.folder.is_file():
            raise ValueError(
                f"checkpoint must be a folder, but {self.folder} is a file. Choose another path."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        for leftover in self.folder.glob(".*.npz.*.partial"):
            leftover.unlink()

    def _has_same_density(self) -> bool:
        density = _density_at(self.target, self.reference["point"])
        tolerance = 200 * torch.finfo(density.dtype).eps
        return all(
            self.ranks.join([torch.allclose(density, self.reference["density"], tolerance, 1e-9, True)])
        )

    def load(self, store: DrawStore, device: torch.device) -> Any:
        if (saved := self.ranks.from_first(lambda: last_whole_state(self.folder))) is None:
            return None
        known = {key: value for key, value in self.identity.items() if key not in saved.get("unknown", ())}
        different = [key for key, value in known.items() if saved["identity"].get(key) != value]
        if not different:
            own = on_device(
                [saved, *saved.get("other_ranks", ())][self.ranks.rank] | {"other_ranks": None}, device
            )
            self.reference = own["reference"]
            different = [] if self._has_same_density() else ["model (its density differs)"]
        if different:
            raise ValueError(
                f"The checkpoint in {self.folder} was made with other {', '.join(different)}. Repeat the original "
                "call, or choose a new checkpoint path."
            )
        self.files, self.saved_draws = saved["files"], saved["draws"]
        self.first_file = self.named_from = saved["first_file"]
        self.seal, self.is_state_whole = saved["seal"], not saved["damage"]
        if saved["damage"]:
            warn(
                f"The checkpoint goes on from its last whole state, with {self.saved_draws} draws: {saved['damage']}"
            )
        store.reserve(self.saved_draws)
        for index in range(self.first_file, self.files):
            draws = self.ranks.from_first(
                functools.partial(read_tree, _draws_file(self.folder, index), "draws")
            )
            store.append({name: value.chunk(self.pool.size)[self.pool.rank] for name, value in draws.items()})
        return own["run"]

    def discard_draws(self) -> None:
        """Their files stay until a state that does not name them is saved."""
        self.first_file, self.saved_draws, self.seal = self.files, 0, 0

    @property
    def due(self) -> bool:
        is_due = time.monotonic() >= self.due_at
        return (
            is_due
            if self.ranks.size == 1
            else bool(self.ranks.total(torch.full((), int(is_due), device="cpu")))
        )

    def save(self, run: Any, store: DrawStore) -> None:
        files = self.files + (store.count > self.saved_draws)
        self.due_at = time.monotonic() + _PERIOD_SECONDS
        new = store.filled(self.saved_draws) if files > self.files else {}
        draws = {name: self.pool.gather(value) for name, value in new.items()}
        first, *others = self.ranks.join([on_device({"reference": self.reference, "run": run}, "cpu")])
        state: dict[str, Any] = {
            "identity": self.identity,
            "first_file": self.first_file,
            "files": files,
            "draws": store.count,
            "seal": checksum(draws, self.seal) if draws else self.seal,
        }
        state |= first | ({"other_ranks": others} if others else {})
        self.ranks.from_first(functools.partial(self._write, draws, state))
        self.files, self.saved_draws, self.seal, self.is_state_whole = files, store.count, state["seal"], True
        self.removed_files, self.named_from = self.named_from, self.first_file

    def _write(self, draws: Values, state: dict[str, Any]) -> None:
        if draws:
            write_tree(_draws_file(self.folder, self.files), "draws", draws)
        write_tree(
            self.folder / _STATE,
            "checkpoint",
            state,
            self.folder / _PREVIOUS if self.is_state_whole else None,
        )
        # The previous state may still name files that this one has given up.
        for index in range(self.removed_files, self.named_from):
            with contextlib.suppress(OSError):
                _draws_file(self.folder, index).unlink()

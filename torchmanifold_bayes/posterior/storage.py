"""The file format: a zip of NumPy arrays and one JSON header, written atomically and read without pickle."""

import contextlib
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

VERSIONS = {"posterior": 1, "draws": 1, "peaks": 1, "checkpoint": 3}


def _encode(item: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(item, Tensor):
        # Memory order is kept because it decides the rounding of matrix products after a resume.
        order = sorted(range(item.ndim), key=item.stride().__getitem__, reverse=True)
        key = f"array{len(arrays)}"
        arrays[key] = item.detach().cpu().permute(order).contiguous().numpy()
        return {"tensor": key, "order": order}
    if isinstance(item, dict):
        return {"dict": {key: _encode(value, arrays) for key, value in item.items()}}
    return [_encode(part, arrays) for part in item] if isinstance(item, list | tuple) else item


def _decode(item: Any, arrays: dict[str, Any], device: torch.device | str) -> Any:
    """Each array is taken out as it is used, so a header cannot name one twice."""
    if isinstance(item, list):
        return [_decode(part, arrays, device) for part in item]
    if not isinstance(item, dict):
        return item
    if "dict" in item:
        return {key: _decode(value, arrays, device) for key, value in item["dict"].items()}
    tensor = torch.from_numpy(arrays.pop(item["tensor"]).copy()).to(device)
    return tensor.permute([item["order"].index(dim) for dim in range(tensor.ndim)])


def _checksum(tree: Any, arrays: dict[str, Any]) -> int:
    total = zlib.crc32(json.dumps(tree).encode())
    for key in sorted(arrays):
        total = zlib.crc32(f"{arrays[key].dtype.str}{arrays[key].shape}".encode(), total)
        total = zlib.crc32(arrays[key].reshape(-1).view(np.uint8).data, total)
    return total


def checksum(tensors: dict[str, Tensor], start: int) -> int:
    """Of the values, however they lie in memory, and of the checksum before."""
    return _checksum(start, {name: value.cpu().contiguous().numpy() for name, value in tensors.items()})


def write_tree(path: str | Path, kind: str, tree: Any, backup: Path | None = None) -> None:
    """A file that is there already is replaced, or with `backup` renamed to that."""
    path = Path(path)
    arrays: dict[str, Any] = {}
    encoded = json.loads(json.dumps(_encode(tree, arrays)))
    header = {"format": f"torchmanifold_bayes.{kind}", "version": VERSIONS[kind], "tree": encoded}
    header["crc32"] = _checksum(encoded, arrays)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        if backup is not None and path.exists():
            path.replace(backup)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class DamagedFile(ValueError):
    """The one error for every kind of damage."""


@contextlib.contextmanager
def as_damage(path: str | Path, kind: str) -> Iterator[None]:
    """zipfile, NumPy and json each have many errors for bytes that they do not expect."""
    try:
        yield
    except (MemoryError, DamagedFile):
        raise
    except Exception as error:
        message = (
            f"{path} is truncated, damaged or not a {kind} file of this library. Restore it from a copy."
        )
        raise DamagedFile(message) from error


def _array(content: bytes) -> np.ndarray:
    """A view of the bytes, which must be just as many as its shape says."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an unknown version of .npy")
    shape, is_by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    if min(shape, default=0) < 0:
        raise ValueError("a negative size")
    return flat.reshape(shape, order="F" if is_by_columns else "C")


def _arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """Each member is read to its end, where zipfile checks it. Together they are no larger than the file."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        is_plain = all(
            m.compress_type == zipfile.ZIP_STORED and m.compress_size == m.file_size for m in members
        )
        if not is_plain or sum(member.file_size for member in members) > os.fstat(file.fileno()).st_size:
            raise ValueError("compressed or overlapping members")
        return {member.filename.removesuffix(".npy"): _array(archive.read(member)) for member in members}


def read_tree(
    path: str | Path,
    kind: str,
    device: torch.device | str = "cpu",
    migrations: Sequence[Callable[[Any], Any]] = (),
) -> Any:
    """`migrations` lead from version 1 to version 2, and so on."""
    with Path(path).open("rb") as file, as_damage(path, kind):
        arrays = _arrays(file)
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != f"torchmanifold_bayes.{kind}" or (version := int(header["version"])) < 1:
            raise ValueError("another format")
        if version <= VERSIONS[kind]:
            # The first releases wrote no checksum of the whole.
            if "crc32" in header and header["crc32"] != _checksum(header["tree"], arrays):
                raise ValueError("a wrong checksum")
            tree = _decode(header["tree"], arrays, device)
            if arrays:
                raise ValueError("arrays that the header does not name")
            for migrate in migrations[version - 1 :]:
                tree = migrate(tree)
            return tree
    raise ValueError(
        f"{path} has format version {version}, newer than this release's {VERSIONS[kind]}. Upgrade torchmanifold_bayes."
    )

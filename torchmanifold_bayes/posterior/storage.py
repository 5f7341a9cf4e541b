"""The file format: a zip of NumPy arrays and one JSON header, written atomically and read without pickle."""

import json
import os
import uuid
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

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


def _decode(item: Any, arrays: Any, device: torch.device | str) -> Any:
    if isinstance(item, list):
        return [_decode(part, arrays, device) for part in item]
    if not isinstance(item, dict):
        return item
    if "dict" in item:
        return {key: _decode(value, arrays, device) for key, value in item["dict"].items()}
    tensor = torch.from_numpy(arrays[item["tensor"]]).to(device, copy=True)
    return tensor.permute([item["order"].index(dim) for dim in range(tensor.ndim)])


def write_tree(path: str | Path, kind: str, tree: Any) -> None:
    path = Path(path)
    arrays: dict[str, Any] = {}
    header = {
        "format": f"torchmanifold_bayes.{kind}",
        "version": VERSIONS[kind],
        "tree": _encode(tree, arrays),
    }
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_tree(
    path: str | Path,
    kind: str,
    device: torch.device | str = "cpu",
    migrations: Sequence[Callable[[Any], Any]] = (),
) -> Any:
    """`migrations` lead from version 1 to version 2, and so on."""
    damaged = f"{path} is truncated, damaged or not a {kind} file of this library. Restore it from a copy."
    with Path(path).open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                version = int(header["version"])
                if header["format"] == f"torchmanifold_bayes.{kind}" and version <= VERSIONS[kind]:
                    tree = _decode(header["tree"], arrays, device)
                    for migrate in migrations[version - 1 :]:
                        tree = migrate(tree)
                    return tree
        except (
            zipfile.BadZipFile,
            EOFError,
            KeyError,
            ValueError,
            TypeError,
            OSError,
            NotImplementedError,
        ) as error:
            raise ValueError(damaged) from error
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {VERSIONS[kind]}. Upgrade torchmanifold_bayes."
        )
    raise ValueError(damaged)

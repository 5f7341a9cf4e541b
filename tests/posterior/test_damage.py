"""A damaged file gives the saved values, or the one error."""

import copy
import io
import json
import random
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import QUIET, spiked
from torchmanifold_bayes.posterior.storage import DamagedFile, read_tree, write_tree

DATA = Path(__file__).parents[1] / "data"


def damaged(content, rng):
    content, kind, at = bytearray(content), rng.randrange(6), rng.randrange(len(content))
    # Half of the damage falls on the directory at the end, and on the headers.
    at = rng.choice(
        [
            at,
            at,
            len(content) - 1 - at % 900 % len(content),
            (content.find(b"'shape'", at) + at % 20) % len(content),
        ]
    )
    size = rng.choice([1, 2, 4, 64])
    if kind < 2:
        content[at] ^= 1 << rng.randrange(8)
    elif kind == 2:
        del content[at:]
    else:
        content[at : at + size * (kind != 5)] = [rng.randbytes(size), b"", b"\xff" * size][kind - 3]
    return bytes(content)


def flat(tree):
    if isinstance(tree, dict | list):
        return [(key, flat(tree[key])) for key in (tree if isinstance(tree, dict) else range(len(tree)))]
    return (tree.shape, tree.dtype, tree.numpy().tobytes()) if isinstance(tree, torch.Tensor) else repr(tree)


def run(folder, draws, seed=0):
    return tmb.sample(
        tmb.models.PPCA(6, 2),
        spiked(),
        chains=2,
        warmup=5,
        draws=draws,
        thin=1,
        checkpoint=folder,
        **QUIET | {"seed": seed},
    )


def readers(kind, folder):
    """The files of that kind, and what reads them."""
    if kind == "adapter":
        base = torch.nn.Sequential(torch.nn.Linear(4, 4))
        tmb.nn.save_adapter(tmb.nn.adapt(copy.deepcopy(base), "0", 2), folder)
        return sorted(folder.iterdir()), lambda: dict(
            tmb.nn.load_adapter(copy.deepcopy(base), folder).state_dict()
        )
    path = folder / "file.npz"
    if kind == "posterior":
        run(None, 5).save(path)
    elif kind == "peaks":
        write_tree(path, kind, {"target": "", "peaks": [[{"x": torch.ones(3)}, 1.0, [0.0, 1.0], True]]})
    elif kind == "released posterior":
        shutil.copy(DATA / "posterior-v1.npz", path)
    else:
        shutil.copy(
            DATA / "checkpoint-v1" / {"checkpoint": "state.npz", "draws": "draws-000000.npz"}[kind], path
        )
    return [path], lambda: read_tree(path, kind.removeprefix("released "))


KINDS = ["posterior", "released posterior", "checkpoint", "draws", "peaks", "adapter"]


@pytest.mark.parametrize("copies", [150, pytest.param(10_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_damaged_copies(kind, copies, tmp_path):
    (paths, read), rng, refused = readers(kind, tmp_path), random.Random(0), 0
    expected = flat(read())
    for _ in range(copies):
        whole = (path := rng.choice(paths)).read_bytes()
        path.write_bytes(damaged(whole, rng))
        try:
            assert flat(read()) == expected
        except DamagedFile:
            refused += 1
        path.write_bytes(whole)
    assert refused > copies / 2


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def many_times(members):
    header, buffer = json.loads(np.load(io.BytesIO(members["header.npy"])).tobytes()), io.BytesIO()
    header["tree"]["dict"]["more"] = [{"tensor": "array0", "order": [0, 1, 2, 3]}] * 1000
    np.save(buffer, np.frombuffer(json.dumps(header).encode(), np.uint8))
    members["header.npy"] = buffer.getvalue()


def shorter(members):
    members["array0.npy"] = members["array0.npy"].replace(b"'shape': (2", b"'shape': (1")


@pytest.mark.parametrize("change", [many_times, shorter, lambda members: members.pop("array1.npy")])
def test_a_well_formed_zip_with_wrong_contents(change, tmp_path):
    path = shutil.copy(DATA / "posterior-v1.npz", tmp_path)
    rewritten(path, change)
    with pytest.raises(DamagedFile):
        tmb.Posterior.load(path)


@pytest.mark.parametrize("harm", ["state", "draws", "missing", "foreign"])
def test_a_checkpoint_falls_back_to_its_last_whole_state(harm, tmp_path):
    for folder, seed in (("run", 0), ("other", 1)):
        for draws in (100, 200):
            run(tmp_path / folder, draws, seed)
    last = max((tmp_path / "run").glob("draws-*"))
    path = tmp_path / "run" / "state.npz" if harm == "state" else last
    path.write_bytes(
        (tmp_path / "other" / last.name).read_bytes() if harm == "foreign" else path.read_bytes()[:-40]
    )
    path.unlink() if harm == "missing" else None
    with pytest.warns(tmb.InferenceWarning, match="last whole state, with 100 draws"):
        resumed = run(tmp_path / "run", 300)
    assert torch.equal(resumed["noise"], run(None, 300)["noise"])
    shutil.copy(tmp_path / "other" / "draws-000000.npz", tmp_path / "run")
    with pytest.raises(DamagedFile, match="another run.*No whole state"):
        run(tmp_path / "run", 300)

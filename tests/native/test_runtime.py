"""Threads, interrupts and the disk cache."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch

import torchmanifold_bayes as tmb
from tests.support import QUIET, Direction, spiked
from torchmanifold_bayes import native
from torchmanifold_bayes.native.runtime import cache, compiler

pytestmark = pytest.mark.usefixtures("compiled")


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (tmb.models.PPCA(300, 3), spiked(15_000, 300)),
        lambda: (tmb.models.PPCA(3000, 3), spiked(60, 3000)),
        lambda: (tmb.models.KarhunenLoeve(500, 2), spiked(40, 500)),
        lambda: (Direction(), Direction.data(20)),
    ],
    ids=["tall", "wide", "kle", "hmc"],
)
def test_a_seed_gives_the_same_draws_for_any_number_of_threads(make, threads):
    arguments, runs = make(), []
    for count in (1, 2, 3):
        threads(count)
        runs.append(dict(tmb.sample(*arguments, chains=9, warmup=20, draws=30, **QUIET)))
        assert torch.get_num_threads() == count
    torch.testing.assert_close(runs[1:], [runs[0]] * 2, atol=0, rtol=0)


@pytest.mark.parametrize("count", [1, 3])
def test_tasks_get_as_many_threads_as_torch_is_set_to(count, threads):
    threads(count)
    together = threading.Barrier(count, timeout=30)

    def task(index, stop):
        together.wait()
        return threading.get_ident(), torch.get_num_threads()

    with native.single_threaded_torch():
        workers, inner = zip(*native.in_threads(task, 6, 1e7), strict=True)
    assert len(set(workers)) == count and set(inner) == {1}


def test_a_loan_keeps_its_threads_for_nested_calls_and_ends_them(threads):
    threads(2)
    before, meeting = threading.active_count(), threading.Barrier(2, timeout=30)

    def task(index, stop):
        meeting.wait()
        assert native.in_threads(lambda inner, _: inner, 3, 1e7) == [0, 1, 2]
        return threading.current_thread()

    with native.single_threaded_torch():
        workers = {worker for _ in range(6) for worker in native.in_threads(task, 2, 1e7)}
    assert 2 <= len(workers) <= 3 and threading.active_count() == before


def test_threads_work_under_inference_mode(threads):
    threads(2)
    with torch.inference_mode():
        assert tmb.sample(tmb.models.PPCA(600, 2), spiked(20, 600), **QUIET).diagnose().converged


@pytest.mark.skipif(sys.platform == "win32", reason="the signal would end the process")
def test_an_interrupt_reaches_a_long_task():
    def task(index, stop):
        time.sleep(0.2)
        os.kill(os.getpid(), signal.SIGINT)
        for _ in range(3000):
            if stop[0]:
                return told.append(index)
            time.sleep(0.01)

    told = []
    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # A shell starts background jobs with it ignored.
    with pytest.raises(KeyboardInterrupt):
        native.in_threads(task, 5, 1e12)
    assert told == [0]


PROGRAM = """
import torch
from torchmanifold_bayes import native
from torchmanifold_bayes.native.runtime.streams import normals
with native.announcing_compilation(lambda: print("compiling")):
    print(native.__file__, float(normals((1,), torch.Generator().manual_seed(0))))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache by XDG_CACHE_HOME")
def test_the_cache_is_the_users_or_nowhere(tmp_path):
    """A file stands where the folder would go, since permissions do not stop root."""
    package = tmp_path / "torchmanifold_bayes"
    shutil.copytree(
        Path(native.__file__).parent, package / "native", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (package / "__init__.py", tmp_path / "closed"):
        blocked.touch()

    def run(home):
        settings = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        settings["XDG_CACHE_HOME"] = str(tmp_path / home)
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.run(
            command, cwd=tmp_path, env=settings, check=True, capture_output=True, text=True
        ).stdout

    cold, warm, nowhere = run("open"), run("open"), run("closed")
    assert str(package) in warm and cold == nowhere == "compiling\n" + warm
    assert not list(package.rglob("*.nb?"))
    # Of Windows' 260 characters, this leaves 100 for the path of the user's folder.
    assert max(len(str(path.relative_to(tmp_path))) for path in tmp_path.rglob("*.nbc")) < 160


def test_the_progress_line_says_when_it_compiles(tmp_path, monkeypatch, capsys):
    from torchmanifold_bayes.native.runtime import streams

    def fill(stream, out):
        out[0] = 0.0

    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path)
    cold, warm = compiler.entry_point("void(u8[::1], f8[::1])")(fill), streams._fill_with_normals
    monkeypatch.setattr(streams, "_fill_with_normals", lambda: cold() and warm())
    tmb.sample(tmb.models.PPCA(6, 2), spiked(), draws=10, seed=0)
    assert "compiling" in capsys.readouterr().err


def test_each_version_has_its_own_cache_and_old_ones_go(tmp_path, monkeypatch):
    shutil.copytree(
        Path(native.__file__).parent, tmp_path / "native", ignore=shutil.ignore_patterns("__pycache__")
    )
    monkeypatch.setattr(cache, "__file__", str(tmp_path / "native" / "runtime" / "cache.py"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    sources, folders = sorted((tmp_path / "native").rglob("__init__.py")), []
    for source in sources:
        source.write_bytes(b"# changed")
        assert cache.cache_folder() is None
        monkeypatch.setattr(cache, "_AT_IMPORT", cache._sources())
        folders.append(cache.cache_folder())
    assert len(set(folders)) == len(sources) > 6 == len(list(tmp_path.glob("compiled-*")))
    assert folders[-1].exists() and (tmp_path / "native").exists()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:200] + b[200:][::-1]]
)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_rebuilt(damage, pattern, tmp_path, monkeypatch):
    def double(x):
        return 2 * x

    def compiles():
        with native.announcing_compilation(lambda: said.append(1)):
            assert compiler.entry_point("f8(f8)")(double)()(2.0) == 4
        return len(said)

    said = []
    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path)
    assert compiles() == compiles() == 1
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() == compiles() == 2


def test_processes_that_start_together_compile_once(tmp_path):
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.Popen([sys.executable, "-c", PROGRAM], env=settings, stdout=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    warm, cold = sorted((run.communicate()[0] for run in runs), key=len)
    assert warm and cold == "compiling\n" + warm


def test_without_numba_the_torch_path_runs(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert (
        tmb.sample(tmb.models.PPCA(6, 2), spiked(), warmup=2, draws=4, **QUIET).info["route"] == "eigenbasis"
    )

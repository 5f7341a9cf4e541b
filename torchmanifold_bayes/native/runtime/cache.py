"""Where compiled code is kept: a folder for each version of the sources, and in it one for each entry point."""

import contextlib
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

_KEPT_VERSIONS = 6
"""Each takes about 5 MB. Several environments may be in use side by side."""
_WAIT_SECONDS = 120
"""For another process, which is compiling the same routine."""


def _digest(paths: list[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(paths))).hexdigest()[:16]


def _sources() -> str:
    """Numba does not notice a change in a callee's file, so a version is named after all the sources."""
    return _digest(list(Path(__file__).parents[1].rglob("*.py")))


_AT_IMPORT = _sources()


def _prune(root: Path) -> None:
    versions = [path for path in root.iterdir() if re.fullmatch("compiled-[0-9a-f]{16}", path.name)]
    for path in sorted(versions, key=os.path.getmtime)[:-_KEPT_VERSIONS]:
        shutil.rmtree(path, ignore_errors=True)


def cache_folder() -> Path | None:
    """The first place that can be written to. None also if the sources have changed since they were imported."""
    import platformdirs

    if _sources() != _AT_IMPORT:
        return None
    roots = (
        os.environ.get("NUMBA_CACHE_DIR"),
        platformdirs.user_cache_dir("torchmanifold_bayes", False, opinion=False),
    )
    for root in filter(None, roots):
        with contextlib.suppress(OSError):
            (folder := Path(root, f"compiled-{_AT_IMPORT}")).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.utime(folder)
            with contextlib.suppress(OSError):
                _prune(Path(root))
            return folder
    return None


@contextlib.contextmanager
def sealed(folder: Path) -> Iterator[None]:
    """Hold the folder for this process alone, emptied unless it is as it was left. Numba would run damaged code."""
    import filelock

    def contents() -> bytes:
        return _digest(list(folder.rglob("*.nb?"))).encode()

    seal = folder.with_suffix(".seal")
    with filelock.FileLock(folder.with_suffix(".lock"), timeout=_WAIT_SECONDS):
        if folder.exists() and not (seal.exists() and seal.read_bytes() == contents()):
            shutil.rmtree(folder)
        yield
        if not (seal.exists() and seal.read_bytes() == contents()):
            seal.write_bytes(contents())

"""The progress line of a run."""

from tqdm.auto import tqdm

_COMPILING = "compiling for this machine (once; up to 20 s)"


class Progress(tqdm):
    def __init__(self, shown: bool) -> None:
        super().__init__(disable=not shown, leave=False)

    def compiling(self) -> None:
        self.set_description(_COMPILING)

    def reach(self, phase: str, done: int, total: int) -> None:
        if self.disable:
            return
        self.total = total
        self.update(done - self.n)
        if not self.desc.startswith(phase):
            self.set_description(phase)

"""A real CUDA device whose waits are noted, as the pretend one's are. Torch reports them as warnings."""

import contextlib
import traceback
import warnings

import torch


class WatchedCuda(contextlib.ExitStack):
    """`waits` lists the package's functions that made the host wait."""

    def __enter__(self):
        super().__enter__()
        self.waits = []
        self.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("always", "called a synchronizing")
        self.show, warnings.showwarning = warnings.showwarning, self._note
        torch.cuda.set_sync_debug_mode("warn")
        self.callback(torch.cuda.set_sync_debug_mode, "default")
        return self

    def _note(self, message, *place):
        if "called a synchronizing" not in str(message):
            return self.show(message, *place)
        frames = (frame for frame, _ in traceback.walk_stack(None))
        own = (frame for frame in frames if frame.f_globals["__name__"].startswith("torchmanifold_bayes"))
        self.waits.append(next((frame.f_code.co_qualname for frame in own), "the test"))

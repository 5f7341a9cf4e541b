"""Recording a function of tensors once, and replaying only the operations that depend on its inputs."""

from .cholesky import with_blocked_gradients
from .leaks import ErrorWatch, is_authors, line_of
from .recorder import Recording, Unrecordable, collecting_later, fused, is_recorded, is_secret, record
from .replay import Replay, Replayed, agree
from .subroutine import Subroutine
from .sufficient import on_sufficient_rows

__all__ = [
    "ErrorWatch",
    "Recording",
    "Replay",
    "Replayed",
    "Subroutine",
    "Unrecordable",
    "agree",
    "collecting_later",
    "fused",
    "is_authors",
    "is_recorded",
    "is_secret",
    "line_of",
    "on_sufficient_rows",
    "record",
    "with_blocked_gradients",
]

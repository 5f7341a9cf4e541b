"""Recording a function of tensors once, and replaying only the operations that depend on its inputs."""

from .leaks import ErrorWatch, is_authors, line_of
from .recorder import Recording, Unrecordable, fused, is_recorded, record
from .replay import Replay, Replayed, agree
from .subroutine import Subroutine

__all__ = [
    "ErrorWatch",
    "Recording",
    "Replay",
    "Replayed",
    "Subroutine",
    "Unrecordable",
    "agree",
    "fused",
    "is_authors",
    "is_recorded",
    "line_of",
    "record",
]

"""Recording a function of tensors once, and replaying only the operations that depend on its inputs."""

from .leaks import ErrorWatch
from .recorder import Recording, Unrecordable, fused, is_recorded, record
from .replay import Replay, Replayed, agree

__all__ = [
    "ErrorWatch",
    "Recording",
    "Replay",
    "Replayed",
    "Unrecordable",
    "agree",
    "fused",
    "is_recorded",
    "record",
]

"""A fit as one page of HTML."""

from .page import Report, report

__all__ = ["Report", "report"]

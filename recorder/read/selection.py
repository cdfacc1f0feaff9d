"""Moved."""

from recorder.read.select import Selection

__all__ = ["Selection"]

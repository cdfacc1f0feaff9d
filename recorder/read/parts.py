"""Moved."""

from recorder.read.scan.parts import FilePart

__all__ = ["FilePart"]

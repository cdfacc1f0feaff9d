"""Moved."""

from recorder.read.scan.columns import by_stream, codes, frame_bounds

__all__ = ["by_stream", "codes", "frame_bounds"]

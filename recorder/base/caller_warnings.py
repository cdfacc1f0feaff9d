"""Warnings of the Python interface."""

import sys
import warnings


def warn_caller(message: str) -> None:
    """Points at the caller's own line, since Python shows a warning once for each place."""
    if not message:
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("recorder."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)

"""Moved."""

from recorder.read.present.schemas import describe_tables

__all__ = ["describe_tables"]

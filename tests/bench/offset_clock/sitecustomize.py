"""Moves the wall clock of each Python process that has this folder on its path, to bring midnight near."""

import os
import runpy
import time

runpy.run_path(os.path.join(os.path.dirname(__file__), "../../guard/sitecustomize.py"))

_OFFSET, _real_ns = int(os.environ["RECORDER_CLOCK_OFFSET_NS"]), time.time_ns
time.time_ns = lambda: _real_ns() + _OFFSET
time.time = lambda: time.time_ns() / 1e9

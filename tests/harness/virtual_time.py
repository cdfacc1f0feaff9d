"""Puts the wall clock, and so the journals' times, on Trio's mock clock."""

import time
from contextlib import contextmanager
from functools import partial
from unittest import mock

from recorder.journal.clock import Clock


@contextmanager
def wall_clock_following(mock_clock, start_ns):
    """Unlike `trio.current_time`, the clock that this gives can be read from any thread."""
    origin = mock_clock.current_time()

    def now():
        return start_ns + round((mock_clock.current_time() - origin) * 1e9)

    with (
        mock.patch.object(time, "time_ns", now),
        mock.patch("recorder.capture.capture.Clock", partial(Clock, wall=now, steady=now)),
    ):
        yield now

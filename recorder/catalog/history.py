"""What a day's history depends on beyond its own day.

History gives way to every recorded copy of a trade. That can lie in the day before, where our clock was
behind; in the first moments of the next day; or, if it was fetched later, in any day after.
"""

import zlib
from collections.abc import Sequence

from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, MINUTE, day_of, day_start
from recorder.journal.segments import Segment, list_segments

LOOK_AHEAD = MINUTE  # into the next day's journal


def segments_after_midnight(folder: Folder, journal: str, day: str) -> list[Segment]:
    """The sealed ones that may hold the last trades of `day`."""
    midnight = day_start(day) + DAY
    return [
        segment
        for segment in list_segments(folder, journal, day_of(midnight))
        if segment.first < midnight + LOOK_AHEAD and not (segment.is_open or segment.is_history)
    ]


def neighbour_fingerprint(folder: Folder, journal: str, day: str, later_days: Sequence[str]) -> int:
    """Changes when a recorded copy can have come just after midnight, or gone from one of `later_days`."""
    segments = segments_after_midnight(folder, journal, day)
    for later in later_days:
        segments += [segment for segment in list_segments(folder, journal, later) if segment.is_import]
    return zlib.crc32(" ".join(segment.name for segment in segments).encode())

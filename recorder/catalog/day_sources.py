"""Decides where a day's rows are read from: its Parquet where that is sound, and else its journal."""

from collections.abc import Callable
from dataclasses import dataclass

from recorder.base.errors import RecorderError
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.catalog.bare_parquet import survey_day
from recorder.catalog.checkpoint import Checkpoint
from recorder.catalog.days import Day
from recorder.journal.segments import Segment, list_segments, successions
from recorder.journal.tail import Tail


@dataclass
class DaySources:
    day: Day
    rolled: list[Checkpoint]  # none if the day must be read from its journal

    def lacks(self, until: int) -> bool:
        """Whether the journal has to add to what is rolled, up to that time."""
        through = max((checkpoint.through for checkpoint in self.rolled), default=0)
        has_unrolled = any(segment.last > through for segment in self.day.segments)
        return has_unrolled and through < until and len(self.rolled) < 2


def choose_sources(
    folder: Folder,
    journal: str,
    name: str,
    numbers: Numbers,
    read_checkpoints: Callable[[], list[Checkpoint]],
) -> DaySources:
    # The checkpoints are read before the journal is listed, so that they never know of more.
    checkpoints = read_checkpoints()
    segments = [_as_it_ended(folder, segment) for segment in list_segments(folder, journal, name)]
    day = Day(journal, name, successions(folder, segments), checkpoints, [])
    if not checkpoints:
        is_bare = not segments or day.unexplained_files(folder)
        return DaySources(day, [survey_day(folder, journal, name, numbers)] if is_bare else [])
    lost = day.missing_files(folder)
    if lost and read_checkpoints() != checkpoints:  # a roll has replaced them meanwhile
        return choose_sources(folder, journal, name, numbers, read_checkpoints)
    if day.missing_segments():
        if lost:
            raise RecorderError(f"{folder.location}/{lost[0]} is missing, and so is its journal")
        return DaySources(day, checkpoints)
    is_unusable = any(checkpoint.expired or checkpoint.numbers != numbers for checkpoint in checkpoints)
    if any(segment.is_history for segment in segments):  # it is made against the whole day's recording
        is_unusable = is_unusable or bool(day.unrolled()) or day.has_outdated_history(folder)
    if lost or is_unusable or day.late_arrival() or day.doubled():
        return DaySources(day, [])
    return DaySources(day, checkpoints)


def _as_it_ended(folder: Folder, segment: Segment) -> Segment:
    """A dead process's open segment reads as recovery will leave it."""
    if not segment.is_open or folder.is_being_written(segment.path):
        return segment
    return segment._replace(last=max(Tail(folder).last(segment), segment.first))

"""The few ways in which an import changes a journal. The caller holds the journal's roll lock."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path

from recorder.base import durable
from recorder.base.errors import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import day_of
from recorder.catalog.checkpoint import read_checkpoints
from recorder.catalog.days import read_day
from recorder.journal import events
from recorder.journal.blocks import FORMAT, Kind, Run, encode_block, fast_compressor
from recorder.journal.segments import HISTORY_ROLE, IMPORT_ROLE, Segment, new_source
from recorder.roll.settled import forget_settled_days

UNDO = "undo"  # in the source of a marker


def move_in(folder: LocalFolder, staging: Path, segment: Segment) -> None:
    target = folder.root / segment.path
    durable.make_folder(target.parent)
    (staging / segment.path).replace(target)
    durable.sync(target.parent)


def write_empty(folder: LocalFolder, segments: Iterable[Segment]) -> None:
    """Empties the segments but keeps their names, which checkpoints and other hosts' copies refer to."""
    for segment in segments:
        header = events.encode_event(events.Header(FORMAT, segment.source))
        runs: list[Run] = [
            (segment.first, 0, Kind.EVENT, [header]),
            (segment.last, 0, Kind.EVENT, [events.encode_event(events.Sealed())]),
        ]
        folder.write(segment.path, fast_compressor().compress(encode_block(runs, segment.first - 1, 1, {})))


def mark_changed(folder: LocalFolder, segments: Sequence[Segment], of_source: str = "") -> None:
    """Add an empty segment beside those that are about to change, so that any roll does their days again."""
    for _, same_day in groupby(sorted(segments), lambda segment: day_of(segment.first)):
        own = list(same_day)
        role = HISTORY_ROLE if own[0].is_history else IMPORT_ROLE
        source = new_source("-".join(filter(None, (role, UNDO, of_source))))
        forget_settled_days(folder, own[0].journal)  # history of an earlier day may have given way to them
        write_empty(folder, [own[0]._replace(last=max(segment.last for segment in own), source=source)])


def require_journal(folder: LocalFolder, segments: Sequence[Segment]) -> None:
    """Raises RecorderError unless every row that depends on the segments can be made again without them."""
    days = {day_of(segment.first) for segment in segments}
    if not segments:
        return
    for checkpoint in read_checkpoints(folder, segments[0].journal, skip_damaged=True):
        relied_on = set(checkpoint.gave_way_to)
        if checkpoint.history and checkpoint.frozen and not segments[0].is_history:
            relied_on.update(checkpoint.history.later_days)
        if relied_on & days and not checkpoint.expired:
            raise RecorderError(
                f"{checkpoint.journal} {checkpoint.day} left trades out because {min(relied_on & days)} "
                "has them, and after retention it cannot take them back; so the import has to stay"
            )
    for name, journal in sorted({(day_of(segment.first), segment.journal) for segment in segments}):
        day = read_day(folder, journal, name, skip_damaged=True)
        in_frozen = any(segment.name in frozen.segments for frozen in day.frozen for segment in segments)
        if in_frozen or (day.late_part() if day.is_late else day).missing_segments():
            raise RecorderError(
                f"{journal} {name} has lost part of its journal, so its rows cannot be changed"
            )

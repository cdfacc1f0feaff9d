"""Puts staged history segments into the journal, and removes earlier imports of the same rows."""

import zlib
from collections.abc import Iterator
from pathlib import Path

from recorder.base.errors import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, day_of
from recorder.journal.history import HistoryLayout, HistoryWriter, layout_of, read_history
from recorder.journal.reader import Damage
from recorder.journal.segments import HISTORY_ROLE, Segment, list_segments, rolls_held
from recorder.operate.importer.history_files import WHOLE_PERIOD, StagedDay, StagedFile, history_source
from recorder.operate.importer.request import Imported
from recorder.operate.importer.segment_changes import mark_changed, move_in, require_journal, write_empty
from recorder.operate.importer.survey import Survey


def add_history(folder: LocalFolder, staging: Path, staged: StagedFile, result: Imported) -> None:
    """Adds the days that are new. An earlier import of the same rows under another name is corrected."""
    with rolls_held(folder, staged.exchange):
        for day, earlier in _with_earlier_imports(folder, staged):
            same = [segment for segment, layout in earlier if layout.stream == day.layout.stream]
            wrong = {segment: layout for segment, layout in earlier if layout.stream != day.layout.stream}
            result.count += day.rows
            if same:
                result.known += day.rows
            if wrong:
                require_journal(folder, list(wrong))
                mark_changed(folder, list(wrong))
                write_empty(folder, list(wrong))
                remarks = [
                    f"it was imported as {old.stream} before, and that is corrected" for old in wrong.values()
                ]
                result.warnings = list(dict.fromkeys([*result.warnings, *remarks]))
            if not same or (is_whole(day.segment) and not any(map(is_whole, same))):
                move_in(folder, staging, day.segment)
                if any(isinstance(item, Damage) for item in read_history(folder, day.segment)):
                    raise RecorderError(
                        f"{folder.location}/{day.segment.path} came back damaged from the disk"
                    )


def remove_history(folder: LocalFolder, staged: StagedFile) -> int:
    """Returns how many rows went."""
    with rolls_held(folder, staged.exchange):
        found = [(day, [segment for segment, _ in own]) for day, own in _with_earlier_imports(folder, staged)]
        segments = [segment for _, own in found for segment in own]
        require_journal(folder, segments)
        mark_changed(folder, segments)
        write_empty(folder, segments)
    return sum(day.rows for day, own in found if own)


def is_whole(segment: Segment) -> bool:
    return f"-{WHOLE_PERIOD}-" in segment.source


def _with_earlier_imports(
    folder: LocalFolder, staged: StagedFile
) -> list[tuple[StagedDay, list[tuple[Segment, HistoryLayout]]]]:
    """Days without rows are all alike, so one matches another stream's only if a day with rows does."""
    found = [(day, list(_earlier_imports(folder, day))) for day in staged.days]
    same_rows = {(day.layout.stream, layout.stream) for day, own in found if day.rows for _, layout in own}
    same_rows |= {(day.layout.stream, day.layout.stream) for day in staged.days}
    return [
        (
            day,
            [(segment, layout) for segment, layout in own if (day.layout.stream, layout.stream) in same_rows],
        )
        for day, own in found
    ]


def _earlier_imports(folder: LocalFolder, day: StagedDay) -> Iterator[tuple[Segment, HistoryLayout]]:
    """Those of the same rows, and of the same symbol or file name."""
    for segment in list_segments(folder, day.segment.journal, day_of(day.segment.first)):
        if segment.source.startswith(f"{HISTORY_ROLE}-{day.digest}-"):
            layout = layout_of(folder, segment)
            if not isinstance(layout, HistoryLayout):
                continue
            is_same_symbol = day.layout.stream.symbol in ("", layout.stream.symbol)
            is_same_file = layout.file == day.layout.file != "stdin"
            if is_same_file or is_same_symbol or layout.stream == day.layout.stream:
                yield segment, layout


def stage_book_spans(staging: Path, found: Survey) -> StagedFile:
    """A book download is imported as frames. These segments say that those have no receive time."""
    days = []
    for stream in sorted(found.streams):
        for midnight in range(found.start - found.start % DAY, found.end + 1, DAY):
            start = max(found.start, midnight)
            end = min(found.end + 1, midnight + DAY)
            layout = HistoryLayout(stream, found.file.name.name, "books")
            digest = f"{zlib.crc32(repr((stream.symbol, stream.channel, start, end)).encode()):08x}"
            writer = HistoryWriter(staging / "span", found.venue.name, layout, start)
            segment = writer.finish(staging, history_source(digest, "rows"), start, end)
            days.append(StagedDay(segment, layout, digest, len(found.hashes)))
    return StagedFile(found.venue.name, "books", days, [])

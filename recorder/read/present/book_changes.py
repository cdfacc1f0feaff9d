"""An instrument's book as an export shows it: the sound frames of its sources, or its best levels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from recorder.arrays.groups import lengths, offsets
from recorder.arrays.types import Flags, Indices
from recorder.base.times import HOUR
from recorder.book import array_book
from recorder.book.array_book import SIZE, Levels
from recorder.read.present.book_frames import BookFrames
from recorder.read.present.book_state import frames_from_opening
from recorder.read.present.sources import book_sources
from recorder.read.present.symbol_days import SymbolDay


@dataclass
class BookChanges:
    """Sound book frames. Frame `i` has the rows `bounds[i] : bounds[i + 1]` of `levels`."""

    ts: Indices
    event: Indices
    is_snapshot: Flags
    bounds: Indices
    levels: Levels


def day_frames(day: SymbolDay, time_column: str = "ts_event") -> Iterator[BookFrames]:
    """Each source opens with its book as it then stood. `time_column` gives the frames' venue time."""
    if "books" not in day.streams:
        return
    day.start_counting_outliers("books")
    columns = list(dict.fromkeys(["ts_event", time_column]))
    for sources in book_sources(day.index, day.selection):
        for span in sources.spans:
            opened = frames_from_opening(day.index, day.exchange, span.stream, span.start, span.end, columns)
            for number, frames in enumerate(opened):
                heads = frames.heads
                if time_column in heads.column_names:
                    times = pc.coalesce(heads[time_column], heads["ts_event"])
                    heads = heads.set_column(heads.column_names.index("ts_event"), "ts_event", times)
                yield replace(frames, heads=day.without_outliers("books", heads), opens_source=number == 0)


def book_changes(day: SymbolDay, time_column: str = "ts_event") -> Iterator[BookChanges]:
    """Without the updates in gaps, and without the keyframes that only repeat the book."""
    was_known = False
    for frames in day_frames(day, time_column):
        positions = np.arange(len(frames))
        last_turn = np.maximum.accumulate(np.where(frames.is_snapshot | frames.in_gap, positions, -1))
        is_known = np.where(last_turn >= 0, ~frames.in_gap[last_turn], was_known)
        follows_known = np.concatenate(([was_known], is_known[:-1]))
        kept = np.flatnonzero(is_known & ~(follows_known & repeats_book(frames)))
        was_known = bool(is_known[-1])
        if len(kept):
            bounds, levels = frames.levels_of(kept)
            yield BookChanges(frames.ts[kept], frames.event[kept], frames.is_snapshot[kept], bounds, levels)


def repeats_book(frames: BookFrames) -> Flags:
    """The keyframes that are made for seeking: on the hour, and just before an update of a busy book."""
    is_before_update = np.diff(frames.ts, append=-1) == 0
    repeats: Flags = frames.is_keyframe & (is_before_update | (frames.ts % HOUR == 0))
    if frames.opens_source:
        repeats[0] = False
    return repeats


def as_differences(day: SymbolDay, time_column: str = "ts_event") -> Iterator[BookChanges]:
    """As `book_changes`, but a snapshot straight after another becomes an update, deletions included.

    Readers disagree about two snapshots in a row: some start afresh, and some join them.
    """
    before: Levels | None = None  # the book, if the last frame was a snapshot
    for changes in book_changes(day, time_column):
        if not changes.is_snapshot.any():
            before = None
            yield changes
            continue
        frames = np.split(changes.levels, changes.bounds[1:-1])
        for at, is_snapshot in enumerate(changes.is_snapshot.tolist()):
            if not is_snapshot:
                before = None
                continue
            book = frames[at][frames[at][:, SIZE] != 0]
            if before is not None:
                frames[at] = array_book.difference(before, book)
                changes.is_snapshot[at] = False
            elif len(book):
                frames[at] = book
            before = book
        yield replace(changes, bounds=offsets(lengths(frames)), levels=np.concatenate(frames))

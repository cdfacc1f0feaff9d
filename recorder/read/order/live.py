"""Follows a daemon on this host through its ring, for as long as that has everything that is selected."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import python_values
from recorder.base.times import FOREVER, HOUR, SECOND, day_of
from recorder.journal.ring import FAREWELL, Overtaken, RingEntry, RingReader
from recorder.journal.segments import Segment, exchange_of
from recorder.read.order.time_merge import Key, Slice, by_time, in_replay_order, slices
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.live_rows import LiveRows, NeedsArchive
from recorder.read.scan.working_rows import WorkingRows
from recorder.read.select import Selection
from recorder.venues import decoder_of
from recorder.venues.schema import BOOK_REACH

POLL_SECONDS = 0.2  # the longest time between two slices, which may be empty
LONGEST_HOLD = 10 * SECOND  # of all rows, behind a book frame that waits for an earlier one
_RING_POLL_SECONDS = 0.002
_DISK_LOOKS = 30  # for what the daemon had received before the ring began


class LiveFollower:
    """`cursors` says, per journal, from when on rows are still to be handed out. It is kept up to date."""

    def __init__(
        self,
        index: ArchiveIndex,
        tables: Sequence[str],
        selection: Selection,
        cursors: dict[str, int],
        ring: RingReader,
    ) -> None:
        self._index = index
        self._tables = list(tables)
        if "books" in tables and BOOK_REACH.name not in tables:
            self._tables.append(BOOK_REACH.name)
        self._selection = selection
        self._cursors = cursors
        self._ring = ring
        self._live: dict[str, LiveRows] = {}
        self._pending: dict[Key, list[pa.Table]] = defaultdict(list)
        self._newest: list[WorkingRows] = []  # since the last slice
        self._began = time.time_ns()
        self._listings: dict[str, list[str]] = {}
        self._journals: list[str] = []
        self._listed_at = 0.0

    def run(self) -> Iterator[Slice]:
        """Ends when only the journal can go on, which may be at once."""
        if self._has_other_writers() or not self._join():
            return
        yielded_at = time.monotonic()
        while time.time_ns() < self._selection.end + SECOND:
            last_word = self._ring.last_word()
            try:
                entries = self._ring.read()
                if self._has_other_writers():
                    return
                self._take(entries)
            except (Overtaken, NeedsArchive):
                return
            if last_word is not None and last_word != FAREWELL:
                for live in self._live.values():
                    self._newest += live.take_crash()
            piece = self._release()
            if piece.tables or piece.working or time.monotonic() > yielded_at + POLL_SECONDS:
                yield piece
                yielded_at = time.monotonic()
            if last_word is not None or piece.end >= self._selection.end:
                return
            if not entries:
                time.sleep(_RING_POLL_SECONDS)

    def _join(self) -> bool:
        """Reads the journals up to where the ring begins."""
        folder = self._index.folder
        for name, place in self._ring.journals.items():
            if not self._is_selected(name):
                continue
            journal = self._index.journal(name)
            for _ in range(_DISK_LOOKS):
                live = LiveRows(folder, journal, place.source, self._tables, self._selection)
                if live.through >= place.after:
                    break
                time.sleep(5 * _RING_POLL_SECONDS)
            else:
                return False
            if live.waiting_since() < FOREVER:  # the journal could give that frame too, a moment later
                return False
            self._live[name] = live
        for name, live in self._live.items():
            start = self._cursors.get(name, self._selection.start)
            if start > live.through:
                continue
            span = self._selection.only(live.exchange).during(start, live.through + 1)
            for piece in slices(self._index, self._tables, span):
                for key, rows in piece.tables.items():
                    self._pending[key].append(rows)
        return bool(self._live)

    def _is_selected(self, journal: str) -> bool:
        exchange = exchange_of(journal)
        if exchange not in self._selection.exchanges:
            return False
        tables = decoder_of(exchange).tables.values()
        return any(table.name in self._tables and table.journal(exchange) == journal for table in tables)

    def _has_other_writers(self) -> bool:
        """Whether a selected journal grows by records that are not in the ring, such as a backfill's."""
        if time.monotonic() > self._listed_at + POLL_SECONDS:
            self._listed_at = time.monotonic()
            self._journals = [own.name for own in self._index.journals(self._selection, self._tables)]
        folder = self._index.folder
        today = day_of(time.time_ns())
        for journal in self._journals:
            names = folder.names(f"journal/{journal}/{today}")
            if names == self._listings.get(journal):
                continue
            self._listings[journal] = names
            place = self._ring.journals.get(journal)
            for segment in filter(None, (Segment.parse(journal, name) for name in names)):
                is_foreign = place is None or segment.source != place.source
                is_growing = segment.is_open and folder.is_being_written(segment.path)
                if is_foreign and (is_growing or self._began <= segment.last < FOREVER):
                    return True
        return False

    def _take(self, entries: list[RingEntry]) -> None:
        for name, live in self._live.items():
            self._newest += live.take([entry for entry in entries if entry.journal == name])

    def _horizon(self) -> int:
        """No row stamped before this is still to come."""
        newest = max(live.through for live in self._live.values())
        horizon = min(newest + 1, self._selection.end)
        hour = newest - newest % HOUR
        for live in self._live.values():
            if (waiting_since := live.waiting_since()) > newest - LONGEST_HOLD:
                horizon = min(horizon, waiting_since)
            if live.through < hour and newest < hour + SECOND:  # its keyframes of the hour are due
                horizon = min(horizon, hour)
        return horizon

    def _release(self) -> Slice:
        horizon = self._horizon()
        for name, live in self._live.items():
            reached = min(horizon, live.through + 1)
            self._cursors[name] = max(self._cursors.get(name, self._selection.start), reached)
        newest = self._newest
        self._newest = []
        by_key = {rows.key: rows for rows in newest}
        is_all_due = all(_lie_within(rows, self._selection.start, horizon) for rows in newest)
        if is_all_due and len(by_key) == len(newest) and not self._pending:
            return Slice(horizon, {}, [by_key[key] for key in in_replay_order(by_key)])
        for rows in newest:
            self._pending[rows.key].append(rows.published())
        return Slice(horizon, self._take_due(horizon))

    def _take_due(self, horizon: int) -> dict[Key, pa.Table]:
        due = {}
        for key in in_replay_order(self._pending):
            ts, rows = by_time(pa.concat_tables(self._pending.pop(key)))
            start, stop = np.searchsorted(ts, [self._selection.start, horizon]).tolist()
            if start < stop:
                due[key] = rows.slice(start, stop - start)
            if max(start, stop) < len(rows):
                self._pending[key].append(rows.slice(max(start, stop)))
        return due


def _lie_within(working: WorkingRows, start: int, end: int) -> bool:
    times = python_values(working.rows, "ts_recv")
    return bool(start <= min(times) and max(times) < end)

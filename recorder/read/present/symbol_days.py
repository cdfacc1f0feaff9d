"""An archive as one symbol and day at a time, and the sound changes of such a book."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from recorder.arrays.groups import ranges
from recorder.arrays.types import Flags, Indices
from recorder.base.streams import Stream
from recorder.base.symbols import Kind
from recorder.base.times import DAY, MINUTE, SECOND, day_start
from recorder.book import array_book
from recorder.read.order.time_merge import slices
from recorder.read.present.aggregates import ID_COLUMNS, fill_ids, sums_up
from recorder.read.present.book_state import BOOK_COLUMNS, BookFrames, fullest, known_books
from recorder.read.present.outliers import without_outliers
from recorder.read.scan.archive_index import ArchiveIndex, days_of
from recorder.read.scan.columns import flags
from recorder.read.select import Selection
from recorder.venues import venue_of


@dataclass
class SymbolDay:
    """One symbol of one market, for a day or the selected part of it."""

    index: ArchiveIndex
    exchange: str
    market: str
    symbol: str
    day: str
    start: int
    end: int
    streams: dict[str, list[Stream]]  # by table
    outliers: Counter[str] | None = None  # per table, if venue times that are far off are to be replaced

    @property
    def kind(self) -> Kind:
        return venue_of(self.exchange).kinds.get(self.market, "spot")

    def rows(self, table: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        if streams := self.streams.get(table):
            streams = [fullest(self.exchange, streams)] if table == "books" else streams
            selection = Selection.of(self.exchange, streams).during(self.start, self.end)
            if self.outliers is not None:
                self.outliers[table] = 0
            fills = self._doubled_fills(streams, selection) if table == "trades" else None
            if fills is not None and columns is not None:
                columns = list(dict.fromkeys([*columns, *ID_COLUMNS]))
            for piece in slices(self.index, [table], selection, columns):
                rows = piece.tables[self.exchange, table]
                if fills is not None and not len(rows := rows.filter(~sums_up(self.exchange, rows, fills))):
                    continue
                if self.outliers is not None:
                    rows, count = without_outliers(rows, SECOND)
                    self.outliers[table] += count
                yield rows

    def _doubled_fills(self, streams: list[Stream], selection: Selection) -> Indices | None:
        """The ids of the single fills that came live, if aggregates of them may be here too."""
        if len({venue_of(self.exchange).aggregates_trades(stream.channel) for stream in streams}) < 2:
            return None
        found = [np.empty(0, np.int64)]
        for piece in slices(self.index, ["trades"], selection, ["channel", "trade_id", "is_history"]):
            rows = piece.tables[self.exchange, "trades"]
            found.append(fill_ids(self.exchange, rows.filter(~flags(rows["is_history"]))))
        return np.sort(np.concatenate(found))


def symbol_days(
    index: ArchiveIndex, tables: Sequence[str], selection: Selection, *, quiet: bool = False
) -> list[SymbolDay]:
    """With `quiet`, also those whose rows of that day all came before the selection's start."""
    found: dict[tuple[str, ...], SymbolDay] = {}
    for day in sorted({day for journal in index.journals(selection) for day in days_of(journal, selection)}):
        start, end = max(selection.start, day_start(day)), min(selection.end, day_start(day) + DAY)
        for exchange, extent in index.extents(selection.during(start, end), tables):
            if (quiet or extent.last >= start) and extent.first < end:
                key = exchange, extent.stream.market, extent.stream.symbol, day
                own = found.setdefault(key, SymbolDay(index, *key, start, end, {}))
                own.streams.setdefault(extent.table, []).append(extent.stream)
    return list(found.values())


@dataclass
class Changes:
    """Sound book frames. Frame i has the rows `bounds[i]:bounds[i + 1]` of `levels`."""

    ts: Indices
    event: Indices
    is_snapshot: Flags
    bounds: Indices
    levels: array_book.Levels


def book_changes(day: SymbolDay) -> Iterator[Changes]:
    """The book as it stood at the start, and then the venue's frames, without keyframes and gaps' updates."""
    if "books" not in day.streams:
        return
    stream = fullest(day.exchange, day.streams["books"])
    book = known_books(day.index, day.exchange, [stream], day.start).get(stream)
    is_open = book is not None
    if book and book.levels is not None:
        levels = book.levels if len(book.levels) else np.zeros((1, book.levels.shape[1]))
        times = (
            np.array([day.start]),
            np.array([book.event * (book.event < day.start + MINUTE)]),
        )
        yield Changes(*times, np.array([True]), np.array([0, len(levels)]), levels)
    for table in day.rows("books", BOOK_COLUMNS):
        frames = BookFrames(table)
        snapshots = np.cumsum(frames.is_snapshot) + is_open
        is_repeat = flags(frames.heads["is_keyframe"]) & (snapshots > 1)
        kept = np.flatnonzero((snapshots > 0) & ~frames.in_gap & ~is_repeat)
        is_open = bool(snapshots[-1])
        counts = np.diff(frames.bounds)[kept]
        if len(kept):
            levels = frames.levels[ranges(frames.bounds[kept], counts)]
            bounds = np.concatenate(([0], np.cumsum(counts)))
            yield Changes(frames.ts[kept], frames.event[kept], frames.is_snapshot[kept], bounds, levels)


def as_differences(day: SymbolDay) -> Iterator[Changes]:
    """As `book_changes`, but a snapshot straight after another becomes an update, deletions included.

    Readers disagree about two snapshots in a row: some start afresh, and some join them.
    """
    before: array_book.Levels | None = None  # the book, if the last frame was a snapshot
    for changes in book_changes(day):
        if not changes.is_snapshot.any():
            before = None
            yield changes
            continue
        parts = np.split(changes.levels, changes.bounds[1:-1])
        for at, whole in enumerate(changes.is_snapshot.tolist()):
            book = parts[at][parts[at][:, 1] != 0] if whole else None
            if book is not None and before is not None:
                parts[at], changes.is_snapshot[at] = _difference(before, book), False
            elif book is not None and len(book):
                parts[at] = book
            before = book
        bounds = np.concatenate(([0], np.cumsum(list(map(len, parts)))))
        yield Changes(changes.ts, changes.event, changes.is_snapshot, bounds, np.concatenate(parts))


def _difference(old: array_book.Levels, new: array_book.Levels) -> array_book.Levels:
    sizes = dict(old[:, :2].tolist())
    changed = [sizes.pop(key, None) != size for key, size in new[:, :2].tolist()]
    gone = old[[key in sizes for key in old[:, 0].tolist()]]
    gone[:, 1] = gone[:, 4:] = 0
    return np.concatenate((gone, new[changed]))

"""The reach of each snapshot and keyframe of a fetched book. `book.reach` says what that is."""

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import column, integers
from recorder.arrays.types import Indices
from recorder.base.streams import Stream
from recorder.base.times import DAY
from recorder.book import array_book
from recorder.book.array_book import SIZE, Levels
from recorder.book.edges import edges_of
from recorder.read.present.tables import load_table
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import codes, flags, frame_bounds, is_word
from recorder.read.scan.snapshots import last_snapshot
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.schema import BOOK_REACH

_OLDEST_SNAPSHOT = 7 * DAY  # a venue that has such books ends each connection after a day


def is_fetched(exchange: str, stream: Stream) -> bool:
    venue = venue_of(exchange)
    return venue.chain_rule.fetches_snapshot and venue.is_incremental(stream.channel)


def row_levels(rows: pa.Table) -> Levels:
    """Rows of the books table as levels. The row of an empty snapshot becomes a level of size 0."""
    price = column(rows, "price")
    size = column(rows, "size")
    if price.null_count:
        price = price.fill_null(0)
        size = size.fill_null(0)
    return array_book.to_levels(price, size, is_word(rows["side"], "bid"))


class ReachFinder:
    """For one exchange's book rows, which it must be shown in order of time.

    The table book_reach has the answer. Days that an earlier release rolled lack it. There, the reach of
    a snapshot follows from its own levels, and a keyframe has that of the snapshot before it.
    """

    def __init__(self, index: ArchiveIndex, exchange: str) -> None:
        self._index = index
        self._exchange = exchange
        self._latest: dict[Stream, Levels] = {}
        self._recorded: dict[tuple[Stream, int], Levels | None] = {}  # by time; None where there is no row

    def expect(self, snapshots: dict[tuple[Stream, int], Levels | None]) -> None:
        """The edges of keyframes that the reader has made itself, by stream and time."""
        self._recorded = snapshots

    def expect_rows(self, rows: pa.Table) -> None:
        """Rows of book_reach that may not be on the disk yet."""
        self._recorded = {}
        self._take(rows)

    def look_up(self, rows: pa.Table) -> None:
        """One read for the rows of many streams, ahead of a call of `edges` for each."""
        if venue_of(self._exchange).chain_rule.fetches_snapshot and flags(rows["is_snapshot"]).any():
            bounds = frame_bounds(rows)
            streams = self._fetched_snapshots(rows, bounds, None)
            times = integers(rows, "ts_recv")[bounds[list(streams)]].tolist()
            self._read(list(zip(streams.values(), times, strict=True)))

    def edges(self, rows: pa.Table, bounds: Indices, only: Stream | None = None) -> dict[int, Levels]:
        """By frame, for each fetched book's snapshots. `only` is the stream of rows that do not name it."""
        streams = self._fetched_snapshots(rows, bounds, only)
        if not streams:
            return {}
        heads = rows.select(["ts_recv", "is_keyframe"]).take(bounds[list(streams)])
        times = integers(heads, "ts_recv").tolist()
        snapshots = list(zip(streams.values(), times, strict=True))
        self._read(snapshots)
        found = {}
        for frame, (stream, ts), is_keyframe in zip(
            streams, snapshots, flags(heads["is_keyframe"]), strict=True
        ):
            if (recorded := self._recorded[stream, ts]) is not None:
                self._latest[stream] = recorded
            elif not is_keyframe:
                self._latest[stream] = edges_of(row_levels(rows[bounds[frame] : bounds[frame + 1]]), None)
            elif stream not in self._latest:
                self._latest[stream] = self._of_last_snapshot(stream, ts)
            found[frame] = self._latest[stream]
        return found

    def _fetched_snapshots(self, rows: pa.Table, bounds: Indices, only: Stream | None) -> dict[int, Stream]:
        """The stream of each such frame."""
        venue = venue_of(self._exchange)
        if not venue.chain_rule.fetches_snapshot:
            return {}
        frames = np.flatnonzero(flags(rows["is_snapshot"])[bounds[:-1]])
        if only:
            return dict.fromkeys(frames.tolist(), only) if is_fetched(self._exchange, only) else {}
        if not len(frames):
            return {}
        names = rows.select(Stream._fields).take(bounds[frames])
        channel, channels = codes(names["channel"])
        is_incremental = np.array([venue.is_incremental(name or "") for name in channels])[channel]
        streams = (Stream(**row) for row in names.filter(is_incremental).to_pylist())
        return dict(zip(frames[is_incremental].tolist(), streams, strict=True))

    def _read(self, snapshots: list[tuple[Stream, int]]) -> None:
        if all(snapshot in self._recorded for snapshot in snapshots):
            return
        streams, times = zip(*snapshots, strict=True)
        selection = Selection.of(self._exchange, streams).during(min(times), max(times) + 1)
        self._recorded = dict.fromkeys(snapshots)
        self._take(load_table(self._index, BOOK_REACH.name, selection))

    def _take(self, rows: pa.Table) -> None:
        sides = []
        for name, is_bid in (("bid_reach", True), ("ask_reach", False)):
            price = column(rows, name).fill_null(0)
            sides.append(array_book.to_levels(price, price, np.full(len(rows), is_bid)))  # size 0 for a null
        names = (Stream(**row) for row in rows.select(Stream._fields).to_pylist())
        keys = zip(names, integers(rows, "ts_recv").tolist(), strict=True)
        for key, pair in zip(keys, np.stack(sides, axis=1), strict=True):
            self._recorded[key] = pair[pair[:, SIZE] != 0]

    def _of_last_snapshot(self, stream: Stream, before: int) -> Levels:
        index = self._index
        ts = last_snapshot(index, self._exchange, stream, before - _OLDEST_SNAPSHOT, before, keyframes=False)
        selection = Selection.of(self._exchange, [stream]).during(ts or 0, (ts or 0) + 1)
        rows = load_table(index, "books", selection, ["is_keyframe", "side", "price", "size"])
        return edges_of(row_levels(rows.filter(~flags(rows["is_keyframe"]))), None)

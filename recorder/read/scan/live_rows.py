"""One journal's rows, made from the daemon's ring by the roll's own stitcher, ahead of the disk."""

from collections.abc import Collection, Iterator, Sequence
from typing import NoReturn

import numpy as np

from recorder.arrays.columns import kept_rows, python_values
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.catalog.checkpoint import Extent
from recorder.journal.blocks import DraftRun, encode_block, fast_compressor
from recorder.journal.ring import RingEntry
from recorder.journal.segments import Segment
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.scan.working_rows import WorkingRows
from recorder.read.select import Selection
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Batch, Decoding, Ended, batches
from recorder.roll.stitch.trades import NeedsArchive as NeedsArchive
from recorder.venues import decoder_of, venue_of
from recorder.venues.schema import BOOK_REACH, GAP_TABLES, OFF_BOOK_TRADES
from recorder.venues.shapes import Route

# A symbol's frames of these tables are stitched together, whatever their channels.
_SHARING_IDS = ("trades", OFF_BOOK_TRADES.name)


def _look_up(series: Stream, first: int, last: int, *, history_only: bool) -> NoReturn:
    raise NeedsArchive


class LiveRows:
    def __init__(
        self,
        folder: Folder,
        journal: JournalIndex,
        source: str,
        tables: Collection[str],
        selection: Selection,
    ) -> None:
        """It goes on from what the journal holds on the disk now."""
        state, extents = journal.newest_state()
        self._folder = folder
        self._segment = Segment(0, FOREVER, source, journal.name)
        self._stitcher = Stitcher(journal.name, journal.numbers, state, _look_up)
        self._tables = tables
        self._selection = selection
        self._compressor = fast_compressor()
        self._is_selected: list[bool] = []  # by stream
        self._is_wanted: dict[tuple[Stream, str], bool] = {}  # by stream and table
        self._trade_streams = _trade_streams(extents)
        self._stand_ins = selection.filter.stand_ins(self.exchange, self._trade_streams)

    @property
    def exchange(self) -> str:
        return self._stitcher.exchange

    @property
    def through(self) -> int:
        return self._stitcher.state.through

    def waiting_since(self) -> int:
        """When the oldest frame came that a selected book holds back, or FOREVER."""
        if "books" not in self._tables:
            return FOREVER
        state = self._stitcher.state
        if not state.held:
            return FOREVER
        books = (book for at, book in state.books.items() if self._selects(state.streams[at]))
        waiting = (
            update.ts for book in books for copy in book.copies.values() for update in copy.chain.early
        )
        return min(waiting, default=FOREVER)

    def take(self, entries: Sequence[RingEntry]) -> Iterator[WorkingRows]:
        """The selected rows. Raises NeedsArchive."""
        after = self.through
        new = [entry for entry in entries if entry.ts > after]
        if not new:
            return
        after = after or new[0].ts - 1  # a new journal has no hours to go through before its first record
        runs: list[DraftRun] = [(entry.ts, entry.conn, entry.kind, entry.payloads) for entry in new]
        origins = {entry.conn: entry.origin for entry in new if entry.origin}
        block = self._compressor.compress(encode_block(runs, after, venue_of(self.exchange).spacing, origins))
        decoding = Decoding(self._stitcher.numbers, is_wanted=self._bears_on_selection)
        segment = self._segment
        stream_id = self._stitcher.stream_id
        for batch in batches(
            self._folder, [segment], {segment: True}, after, FOREVER, decoding, stream_id, lambda _: block
        ):
            yield from self._rows(batch)

    def take_crash(self) -> Iterator[WorkingRows]:
        """The daemon has gone without closing its connections."""
        ts = self.through + 1
        return self._rows(Batch(ts, notes=[(ts, self._segment.source, Ended())]))

    def _rows(self, batch: Batch) -> Iterator[WorkingRows]:
        streams = self._stitcher.state.streams
        for name, working in self._stitcher.stitch(batch).items():
            if name not in self._tables:
                continue
            ids = python_values(working, "stream")
            if name == "trades":
                self._note_trade_streams({streams[at] for at in set(ids)})
            self._is_selected += map(self._selects, streams[len(self._is_selected) :])
            keep = [self._is_selected[at] for at in ids]
            if any(keep):
                selected = working if all(keep) else kept_rows(working, np.array(keep))
                table = decoder_of(self.exchange).tables[name]
                yield WorkingRows(self.exchange, table, self._stitcher.numbers, selected, streams)

    def _bears_on_selection(self, route: Route) -> bool:
        """Whether a frame can make or change a selected row. The others are not decoded."""
        if not route.stream.symbol or "symbol" in route.shape.keys:  # its rows name their own symbols
            return True
        key = route.stream, route.shape.table.name
        if key not in self._is_wanted:
            self._is_wanted[key] = self._needs(*key)
        return self._is_wanted[key]

    def _needs(self, stream: Stream, table: str) -> bool:
        affected = {table, *GAP_TABLES}
        is_selected = self._selects(stream)
        if table == "books":
            affected.add(BOOK_REACH.name)
        if table in _SHARING_IDS:
            affected.update(_SHARING_IDS)
            words = self._selection.filter
            is_selected = words.matches_instrument(self.exchange, stream.market, stream.symbol)
        return is_selected and not affected.isdisjoint(self._tables)

    def _note_trade_streams(self, streams: set[Stream]) -> None:
        if not streams <= self._trade_streams:
            self._trade_streams |= streams
            self._stand_ins = self._selection.filter.stand_ins(self.exchange, self._trade_streams)
            self._is_selected = []

    def _selects(self, stream: Stream) -> bool:
        return self._selection.may_concern(self.exchange, stream) or stream in self._stand_ins


def _trade_streams(extents: Sequence[Extent]) -> set[Stream]:
    return {extent.stream for extent in extents if extent.table == "trades"}

"""Takes decoded batches in order and returns the rows that belong in the archive."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, kept_rows, with_column, with_schema
from recorder.arrays.groups import Groups
from recorder.arrays.ipc import encode_rows
from recorder.arrays.levels import taken
from recorder.arrays.quotes import without_empty_quotes
from recorder.arrays.types import Flags, Indices
from recorder.base.settings import Numbers
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, HOUR, SECOND
from recorder.journal.segments import exchange_of, is_private
from recorder.roll.stitch.book_batch import BookBatch
from recorder.roll.stitch.book_levels import CROSSED
from recorder.roll.stitch.books import IncrementalBooks
from recorder.roll.stitch.carry import CarriedValues
from recorder.roll.stitch.coverage import BegunGap, EndedGap, GapNews, GapStart
from recorder.roll.stitch.forgetting import forget_unrecorded
from recorder.roll.stitch.keyframes import WholeBook, hourly_keyframes, keyframe_rows, reach_rows
from recorder.roll.stitch.outages import Change, StreamChanges, forget_connections
from recorder.roll.stitch.repeats import CopySelector
from recorder.roll.stitch.state import State, held_frames
from recorder.roll.stitch.timeline import Batch
from recorder.roll.stitch.trades import Lookup, NewTrades
from recorder.venues import decoder_of, venue_of
from recorder.venues.decoding import working_schema
from recorder.venues.schema import BOOK_REACH, LIQUIDATIONS, LOSSES, OFF_BOOK_TRADES

_NO_ROWS = np.empty(0, np.int64)


class Stitcher:
    def __init__(self, journal: str, numbers: Numbers, state: State, lookup: Lookup) -> None:
        self.state = state
        self.numbers = numbers
        self.exchange = exchange_of(journal)
        self._venue = venue_of(self.exchange)
        self._decoder = decoder_of(self.exchange)
        self._gaps_table = "private_gaps" if is_private(journal) else "gaps"
        self._ids = {stream: at for at, stream in enumerate(state.streams)}
        self._gaps: list[tuple[int, GapNews]] = []
        self._is_incremental: list[bool] = []  # by stream
        self._new_trades = NewTrades(state, self._decoder, self.stream_id, lookup)
        for book in state.books.values():
            for copy in book.copies.values():
                copy.chain = self._venue.chain_rule.resumed(copy.chain)

    def stream_id(self, stream: Stream) -> int:
        if stream not in self._ids:
            self._ids[stream] = len(self.state.streams)
            self.state.streams.append(stream)
        return self._ids[stream]

    def settled(self) -> int:
        """No later batch brings a row stamped at or before this."""
        copies = (copy for book in self.state.books.values() for copy in book.copies.values())
        before_waiting = [update.ts - 1 for copy in copies for update in copy.chain.early]
        return min([self.state.through, *before_waiting])

    def stitch(self, batch: Batch) -> dict[str, pa.Table]:
        """Tables in working layout. The rows of a frame are in order; frames need not be."""
        state = self.state
        hour = batch.end - batch.end % HOUR
        opening: list[WholeBook] = []
        if state.through < hour:
            opening = hourly_keyframes(state.books, hour, self._schema("books"))
            if state.through < hour - hour % DAY:
                self._split_gaps(hour)
        first = max(state.through + 1, hour)
        outages = StreamChanges(state, self.stream_id, batch)
        self._gaps += outages.gaps

        tables = self._book_tables(batch, outages.changes, opening)
        carried = CarriedValues(state, outages.changes, batch.notes)
        for name, table in batch.tables.items():
            if carried_columns := self._decoder.tables[name].carried:
                table = carried.fill(table, carried_columns)
            tables[name] = self._unique_rows(name, table)
        carried.finish()
        if "tickers" in tables:
            tables["tickers"] = without_empty_quotes(tables["tickers"])
        self._track_coverage(outages, batch.tables.get("trades"))
        self._gaps += self._new_trades.finish_batch(batch.end, self._ended())
        tables |= self._begun_gaps(first, batch.end)
        tables |= self._ended_gaps(first, batch.end, outages.shed)
        state.through = batch.end
        forget_connections(state)
        return {name: table for name, table in tables.items() if table.num_rows}

    def _schema(self, table: str) -> pa.Schema:
        return working_schema(self._decoder.tables[table], self.numbers)

    def _unique_rows(self, name: str, table: pa.Table) -> pa.Table:
        """One copy of each event, however many connections or replies brought it."""
        if name == "trades":
            return self._new_trades.trades(table)
        if name == OFF_BOOK_TRADES.name:
            return self._new_trades.off_book_trades(table)
        if self._decoder.tables[name].extends(LIQUIDATIONS):
            return self._new_trades.liquidations(table)
        return kept_rows(table, self._unrepeated(table, np.arange(table.num_rows)))

    def _unrepeated(self, table: pa.Table, rows: Indices) -> Flags:
        keep = np.zeros(table.num_rows, bool)
        if len(rows):
            selector = CopySelector(self.state, table, stamps_each_send=self._decoder.stamps_each_send)
            keep[rows] = True
            keep[selector.repeats(rows)] = False
        return keep

    def _book_tables(
        self, batch: Batch, changes: dict[int, list[Change]], opening: list[WholeBook]
    ) -> dict[str, pa.Table]:
        """It takes the books out of `batch`, and the incremental ones out of `changes`."""
        state = self.state
        schema = self._schema("books")
        for stream in state.streams[len(self._is_incremental) :]:
            self._is_incremental.append(self._venue.is_incremental(stream.channel))
        book_changes = {
            stream: changes.pop(stream) for stream in list(changes) if self._is_incremental[stream]
        }
        table = batch.tables.pop("books") if "books" in batch.tables else _empty(schema)
        held_count = 0
        if state.held:
            waiting = with_schema(held_frames(state), schema)  # an earlier release held fewer columns
            table = pa.concat_tables([waiting, table])
            held_count = waiting.num_rows
        if not (table.num_rows or book_changes):
            return self._with_keyframes(table, opening, [], [])

        table = table.combine_chunks()
        streams = integers(table, "stream")
        for stream_id in streams[:held_count].tolist():
            book_changes.setdefault(stream_id, [])
        is_incremental = np.array(self._is_incremental, bool)[streams]
        frames = BookBatch(table, self._venue.chain_rule)
        books = IncrementalBooks(state, frames, batch.end)
        new_frames = held_count + np.flatnonzero(is_incremental[held_count:])
        books.stitch(Groups.of(streams, new_frames), book_changes)
        self._gaps += books.notes.gaps
        state.held = encode_rows(table.take(books.held)) if books.held else b""

        keep = frames.landed | self._unrepeated(table, np.flatnonzero(~is_incremental))
        table = with_column(table, "ts_recv", frames.ts)
        table = with_column(table, "in_gap", frames.in_gap)
        return self._with_keyframes(
            kept_rows(table, keep), opening, books.notes.keyframes, books.notes.snapshots
        )

    def _with_keyframes(
        self,
        frames: pa.Table,
        opening: Sequence[WholeBook],
        within: Sequence[WholeBook],
        snapshots: Sequence[WholeBook],
    ) -> dict[str, pa.Table]:
        """A keyframe goes before an update of the same instant."""
        keyframes = [*opening, *within]
        if keyframes:
            frames = pa.concat_tables([keyframe_rows(keyframes, frames.schema), frames])
        if within:
            frames = taken(frames, np.argsort(integers(frames, "ts_recv"), kind="stable"))
        tables = {"books": frames}
        if fetched := [book for book in (*keyframes, *snapshots) if book.edges is not None]:
            fetched.sort(key=lambda book: book.ts)
            tables[BOOK_REACH.name] = reach_rows(fetched, self._schema(BOOK_REACH.name))
        return tables

    def _track_coverage(self, outages: StreamChanges, trades: pa.Table | None) -> None:
        state = self.state
        trade_times: dict[int, Indices] = {}  # of the streams that have changes
        last_trades: dict[int, int] = {}
        if trades is not None:
            by_stream = Groups.of(integers(trades, "stream"))
            received = integers(trades, "ts_recv")[by_stream.rows]
            for stream, start, end in by_stream.spans():
                if stream in outages.changes:
                    trade_times[stream] = received[start:end]
            last_trades = dict(
                zip(by_stream.keys.tolist(), received[by_stream.ends - 1].tolist(), strict=True)
            )
        for stream, changes in outages.changes.items():
            for change in changes:
                self._add_gaps(stream, self._take_change(stream, change, trade_times.get(stream, _NO_ROWS)))
        state.last_trade |= last_trades
        for ts, source in outages.ended:
            stop = GapStart(ts, Reason.NOT_RUNNING, "the recorder did not stop cleanly", source)
            for stream, coverage in state.coverage.items():
                if coverage.gap and coverage.gap.source == source and not coverage.live:
                    self._add_gaps(stream, coverage.down(0, ts, stop))

    def _take_change(self, stream: int, change: Change, trade_times: Indices) -> Sequence[GapNews]:
        ts, conn, loss = change
        coverage = self.state.coverage_of(stream)
        if loss is None:
            return coverage.up(conn, ts)
        if loss.reason == Reason.UNDECODABLE:
            return [EndedGap(ts, ts, loss.reason, loss.detail)]
        if self._venue.table(self.state.streams[stream].channel) != "trades":
            return coverage.down(conn, ts, loss)
        # A trade made just before the last read may have been on its way behind other frames.
        last_trade = int(trade_times[trade_times <= ts].max(initial=self.state.last_trade.get(stream, 0)))
        return coverage.down(conn, ts, loss, doubt_from=max(last_trade, loss.since - SECOND))

    def _add_gaps(self, stream: int, gaps: Sequence[GapNews]) -> None:
        self._gaps += [(stream, gap) for gap in gaps]

    def _split_gaps(self, midnight: int) -> None:
        """A gap that never ends, such as a refused symbol's, still gets a row every day."""
        self._gaps += forget_unrecorded(self.state, midnight)
        for stream, coverage in self.state.coverage.items():
            if (gap := coverage.gap) and gap.reason != Reason.NOT_RUNNING:
                self._add_gaps(stream, coverage.end_gap(midnight))
                coverage.gap = gap._replace(since=midnight)
        for stream, book in self.state.books.items():
            if book.crossed_since:
                self._add_gaps(stream, [EndedGap(book.crossed_since, midnight, Reason.CROSSED_BOOK, CROSSED)])
                book.crossed_since = midnight

    def _begun_gaps(self, first: int, last: int) -> dict[str, pa.Table]:
        begun = sorted((stream, gap) for stream, gap in self._gaps if isinstance(gap, BegunGap))
        if not begun or self._gaps_table != "gaps":
            return {}
        rows = [_gap_row(stream, gap, min(max(gap.known_at, first), last)) for stream, gap in begun]
        return {LOSSES.name: pa.Table.from_pylist(rows, self._schema(LOSSES.name))}

    def _ended(self) -> list[tuple[int, EndedGap]]:
        return [(stream, gap) for stream, gap in self._gaps if isinstance(gap, EndedGap)]

    def _ended_gaps(self, first: int, last: int, shed: dict[str, str]) -> dict[str, pa.Table]:
        """`shed` says, per source, what an overflow of its journal's buffer cost."""
        ended = self._ended()
        self._gaps = []
        if shed:
            for coverage in self.state.coverage.values():
                if coverage.gap and coverage.gap.reason == Reason.OVERFLOW and coverage.gap.source in shed:
                    coverage.gap = coverage.gap._replace(detail=shed[coverage.gap.source])
            for at, (stream, gap) in enumerate(ended):
                if gap.reason == Reason.OVERFLOW:
                    ended[at] = stream, gap._replace(detail="; ".join(shed.values()))
        return self.gap_rows(ended, first, last)

    def gap_rows(self, gaps: list[tuple[int, EndedGap]], first: int, last: int) -> dict[str, pa.Table]:
        """Each is stamped with its end, or as near to that as [first, last] allows."""
        if not gaps:
            return {}
        rows = [
            _gap_row(stream, gap, min(max(gap.end, first), last)) | {"ts_end": gap.end}
            for stream, gap in sorted(gaps)
        ]
        return {self._gaps_table: pa.Table.from_pylist(rows, self._schema(self._gaps_table))}


def _gap_row(stream: int, gap: GapNews, stamp: int) -> dict[str, object]:
    return {
        "ts_recv": stamp,
        "conn": 0,
        "stream": stream,
        "ts_start": gap.start,
        "reason": str(gap.reason),
        "detail": gap.detail,
    }


@cache
def _empty(schema: pa.Schema) -> pa.Table:
    return schema.empty_table()

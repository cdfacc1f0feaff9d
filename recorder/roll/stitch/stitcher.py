"""Takes decoded batches in order and returns the rows that belong in the archive."""

from typing import Any

import numpy as np
import pyarrow as pa

from recorder.base.settings import Numbers
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, HOUR, SECOND
from recorder.journal.segments import exchange_of, is_private
from recorder.roll.stitch.books import IncrementalBooks, keyframes
from recorder.roll.stitch.carry import CarriedValues
from recorder.roll.stitch.coverage import Gap, Loss
from recorder.roll.stitch.groups import groups, integers
from recorder.roll.stitch.liquidations import unique_liquidations
from recorder.roll.stitch.outages import Change, Outages, forget_connections
from recorder.roll.stitch.repeats import Arbiter, Lookup, unique_trades
from recorder.roll.stitch.state import State
from recorder.roll.stitch.timeline import Batch
from recorder.venues import decoder_of, venue_of
from recorder.venues.decoding import working_schema
from recorder.venues.schema import LIQUIDATIONS

_NO_ROWS = np.empty(0, np.int64)
# Gaps in a book that only a new snapshot ends, and that capture may not know about.
_NEEDS_SNAPSHOT = (Reason.CROSSED_BOOK, Reason.UNDECODABLE, Reason.SEQUENCE_GAP, Reason.CORRUPT_JOURNAL)


class Stitcher:
    def __init__(self, journal: str, numbers: Numbers, state: State, lookup: Lookup) -> None:
        self.state, self.numbers, self._lookup = state, numbers, lookup
        self.exchange = exchange_of(journal)
        self._venue, self._decoder = venue_of(self.exchange), decoder_of(self.exchange)
        self._gaps_table = "private_gaps" if is_private(journal) else "gaps"
        self._ids = {stream: at for at, stream in enumerate(state.streams)}
        self._gaps: list[tuple[int, Gap]] = []

    def stream_id(self, stream: Stream) -> int:
        at = self._ids.get(stream)
        if at is None:
            at = self._ids[stream] = len(self.state.streams)
            self.state.streams.append(stream)
        return at

    def _series_id(self, stream: Stream) -> int:
        return self.stream_id(self._venue.trade_series(stream))

    def open_gaps(self) -> list[tuple[Stream, Loss]]:
        return [
            (self.state.streams[at], coverage.gap)
            for at, coverage in self.state.coverage.items()
            if coverage.gap
        ]

    def broken_books(self) -> list[tuple[Stream, str]]:
        return [
            (self.state.streams[at], coverage.gap.reason)
            for at, coverage in self.state.coverage.items()
            if coverage.gap
            and coverage.wanted
            and at in self.state.books
            and coverage.gap.reason in _NEEDS_SNAPSHOT
        ]

    def settled(self) -> int:
        """No later batch brings a row stamped at or before this."""
        books = self.state.books.values()
        held = [link.ts - 1 for book in books for copy in book.copies.values() for link in copy.chain.early]
        return min([self.state.through, *held])

    def stitch(self, batch: Batch) -> dict[str, Any]:
        """Tables in working layout. The rows of a frame are in order; frames need not be."""
        state, hour = self.state, batch.end - batch.end % HOUR
        opening = None
        if state.through < hour:
            opening = keyframes(state, self._schema("books"), hour)
            if state.through < hour - hour % DAY:
                self._split_gaps(hour)
        first = max(state.through + 1, hour)
        outages = Outages(state, self.stream_id, batch)
        self._gaps += outages.gaps

        tables = {"books": self._books(batch, outages.changes)}
        if opening is not None:
            tables["books"] = pa.concat_tables([opening, tables["books"]])
        carried = CarriedValues(state, outages.changes, batch.notes)
        for name, table in batch.tables.items():
            if names := self._decoder.tables[name].carried:
                table = carried.fill(table, names)
            if name == "trades":
                windows = self._decoder.repeats_trades
                tables[name], gaps = unique_trades(
                    state, table, self._series_id, self._lookup, windows=windows
                )
                self._gaps += gaps
            elif self._decoder.tables[name].extends(LIQUIDATIONS):
                tables[name] = unique_liquidations(state, table)
            elif name != "books":
                tables[name] = self._arbitrate(table, np.arange(table.num_rows))
        carried.finish()
        self._track_coverage(outages, batch.tables.get("trades"))
        tables |= self._ended_gaps(first, batch.end, outages.shed)
        state.through = batch.end
        forget_connections(state)
        return {name: table for name, table in tables.items() if table.num_rows}

    def _schema(self, table: str) -> Any:
        return working_schema(self._decoder.tables[table], self.numbers)

    def _is_incremental(self, stream: int) -> bool:
        return self._venue.is_incremental(self.state.streams[stream].channel)

    def _arbitrate(self, table: Any, rows: Any) -> Any:
        arbiter = Arbiter(self.state, table, stamps_each_send=self._decoder.stamps_each_send)
        keep = np.zeros(table.num_rows, bool)
        keep[rows] = True
        for stream, own in groups(integers(table, "stream"), rows):
            keep[arbiter.repeats(stream, own)] = False
        return table if keep.all() else table.filter(keep)

    def _books(self, batch: Batch, changes: dict[int, list[Change]]) -> Any:
        state = self.state
        table = batch.tables.get("books", self._schema("books").empty_table())
        held = pa.ipc.open_stream(state.held).read_all() if state.held else table.slice(0, 0)
        table = pa.concat_tables([held, table]).combine_chunks()
        streams = integers(table, "stream")
        by_stream = dict(groups(streams, np.arange(held.num_rows, table.num_rows)))
        hour_ends = (batch.end + 1) % HOUR == 0
        increments = IncrementalBooks(state, self._venue.chain_rule, table, batch.end, hour_ends=hour_ends)
        for stream in sorted({*by_stream, *changes, *streams[: held.num_rows].tolist()}):
            if self._is_incremental(stream):
                increments.merge(stream, by_stream.pop(stream, _NO_ROWS), changes.pop(stream, []))
        self._gaps += increments.gaps
        state.held = _serialise(table.take(increments.held)) if increments.held else b""

        landed = np.array(increments.landed, np.int64)
        stamped = table.set_column(0, "ts_recv", pa.array(increments.ts))
        stamped = stamped.set_column(
            table.column_names.index("in_gap"), "in_gap", pa.array(increments.in_gap)
        )
        if len(landed) < table.num_rows:
            stamped = stamped.take(landed)
        if not by_stream:
            return stamped
        return pa.concat_tables([stamped, self._arbitrate(table, np.concatenate(list(by_stream.values())))])

    def _track_coverage(self, outages: Outages, trades: Any) -> None:
        state = self.state
        times = {}
        if trades is not None:
            received = integers(trades, "ts_recv")
            times = {stream: received[rows] for stream, rows in groups(integers(trades, "stream"))}
        for stream, changes in outages.changes.items():
            coverage = state.coverage_of(stream)
            is_trades = self._venue.table(state.streams[stream].channel) == "trades"
            for ts, conn, loss in changes:
                if loss is None:
                    gaps = coverage.up(conn, ts)
                elif loss.reason == Reason.UNDECODABLE:
                    gaps = [Gap(ts, ts, loss.reason, loss.detail)]
                else:
                    # A trade made just before the last read may have been on its way behind other frames.
                    own = times.get(stream, _NO_ROWS)
                    last = int(own[own <= ts].max(initial=state.last_trade.get(stream, 0)))
                    gaps = coverage.down(
                        conn, ts, loss, max(last, loss.since - SECOND) if is_trades else None
                    )
                self._gaps += [(stream, each) for each in gaps]
        state.last_trade |= {stream: int(own[-1]) for stream, own in times.items()}
        for ts, source in outages.ended:
            for stream, coverage in state.coverage.items():
                if coverage.gap and coverage.gap.source == source and not coverage.live:
                    stop = Loss(ts, Reason.NOT_RUNNING, "the recorder did not stop cleanly", source)
                    self._gaps += [(stream, each) for each in coverage.down(0, ts, stop)]

    def _split_gaps(self, midnight: int) -> None:
        """A gap that never ends, such as a refused symbol's, still gets a row every day."""
        for stream, coverage in self.state.coverage.items():
            if (gap := coverage.gap) and gap.reason != Reason.NOT_RUNNING:
                self._gaps += [(stream, each) for each in coverage.end_gap(midnight)]
                coverage.gap = gap._replace(since=midnight)

    def _ended_gaps(self, first: int, last: int, shed: dict[str, str]) -> dict[str, pa.Table]:
        ended, self._gaps = self._gaps, []
        cost = "; ".join(shed.values())
        for coverage in self.state.coverage.values() if shed else ():
            if coverage.gap and coverage.gap.reason == Reason.OVERFLOW and coverage.gap.source in shed:
                coverage.gap = coverage.gap._replace(detail=shed[coverage.gap.source])
        if cost:
            ended = [(s, g._replace(detail=cost) if g.reason == Reason.OVERFLOW else g) for s, g in ended]
        return self.gap_rows(ended, first, last)

    def gap_rows(self, gaps: list[tuple[int, Gap]], first: int, last: int) -> dict[str, pa.Table]:
        """Each is stamped with its end, or as near to that as [first, last] allows."""
        rows = [
            {
                "ts_recv": min(max(gap.end, first), last),
                "conn": 0,
                "stream": stream,
                "ts_start": gap.start,
                "ts_end": gap.end,
                "reason": str(gap.reason),
                "detail": gap.detail,
            }
            for stream, gap in sorted(gaps)
        ]
        return {self._gaps_table: pa.Table.from_pylist(rows, self._schema(self._gaps_table))}


def _serialise(table: Any) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())

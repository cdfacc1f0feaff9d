"""Takes decoded batches in order and returns the rows that belong in the archive."""

from functools import cache

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, to_arrow, with_column
from recorder.arrays.groups import Groups
from recorder.arrays.types import Flags, Indices
from recorder.base.settings import Numbers
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, HOUR, SECOND
from recorder.journal.segments import exchange_of, is_private
from recorder.roll.stitch.books import IncrementalBooks, keyframes
from recorder.roll.stitch.carry import CarriedValues
from recorder.roll.stitch.coverage import EndedGap, Loss
from recorder.roll.stitch.liquidations import unique_liquidations
from recorder.roll.stitch.outages import Change, StreamChanges, forget_connections
from recorder.roll.stitch.repeats import CopySelector, Lookup, unique_trades
from recorder.roll.stitch.state import State, encode_held, held_frames
from recorder.roll.stitch.timeline import Batch
from recorder.venues import decoder_of, venue_of
from recorder.venues.decoding import working_schema
from recorder.venues.schema import LIQUIDATIONS

_NO_ROWS = np.empty(0, np.int64)


class Stitcher:
    def __init__(self, journal: str, numbers: Numbers, state: State, lookup: Lookup) -> None:
        self.state, self.numbers, self._lookup = state, numbers, lookup
        self.exchange = exchange_of(journal)
        self._venue, self._decoder = venue_of(self.exchange), decoder_of(self.exchange)
        self._gaps_table = "private_gaps" if is_private(journal) else "gaps"
        self._ids = {stream: at for at, stream in enumerate(state.streams)}
        self._gaps: list[tuple[int, EndedGap]] = []
        self._incremental: list[bool] = []  # by stream
        self._series: dict[int, int] = {}
        for book in state.books.values():
            for copy in book.copies.values():
                copy.chain = self._venue.chain_rule.resumed(copy.chain)

    def stream_id(self, stream: Stream) -> int:
        at = self._ids.get(stream)
        if at is None:
            at = self._ids[stream] = len(self.state.streams)
            self.state.streams.append(stream)
        return at

    def _series_id(self, stream: int) -> int:
        if stream not in self._series:
            self._series[stream] = self.stream_id(self._venue.trade_series(self.state.streams[stream]))
        return self._series[stream]

    def settled(self) -> int:
        """No later batch brings a row stamped at or before this."""
        books = self.state.books.values()
        held = [link.ts - 1 for book in books for copy in book.copies.values() for link in copy.chain.early]
        return min([self.state.through, *held])

    def stitch(self, batch: Batch) -> dict[str, pa.Table]:
        """Tables in working layout. The rows of a frame are in order; frames need not be."""
        state, hour = self.state, batch.end - batch.end % HOUR
        opening = None
        if state.through < hour:
            opening = keyframes(state, self._schema("books"), hour)
            if state.through < hour - hour % DAY:
                self._split_gaps(hour)
        first = max(state.through + 1, hour)
        outages = StreamChanges(state, self.stream_id, batch)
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
            else:
                tables[name] = self._arbitrate(table, np.arange(table.num_rows))
        carried.finish()
        self._track_coverage(outages, batch.tables.get("trades"))
        tables |= self._ended_gaps(first, batch.end, outages.shed)
        state.through = batch.end
        forget_connections(state)
        return {name: table for name, table in tables.items() if table.num_rows}

    def _schema(self, table: str) -> pa.Schema:
        return working_schema(self._decoder.tables[table], self.numbers)

    def _arbitrate(self, table: pa.Table, rows: Indices) -> pa.Table:
        keep = self._unrepeated(table, rows)
        return table if keep.all() else table.filter(to_arrow(keep))

    def _unrepeated(self, table: pa.Table, rows: Indices) -> Flags:
        keep = np.zeros(table.num_rows, bool)
        if len(rows):
            keep[rows] = True
            keep[
                CopySelector(self.state, table, stamps_each_send=self._decoder.stamps_each_send).repeats(rows)
            ] = False
        return keep

    def _books(self, batch: Batch, changes: dict[int, list[Change]]) -> pa.Table:
        """It takes the books out of `batch`, and the incremental ones out of `changes`."""
        state, incremental = self.state, self._incremental
        incremental += [self._venue.is_incremental(s.channel) for s in state.streams[len(incremental) :]]
        own = {stream: changes.pop(stream) for stream in list(changes) if incremental[stream]}
        table = batch.tables.pop("books") if "books" in batch.tables else _empty(self._schema("books"))
        held = 0
        if state.held:
            waiting = held_frames(state)
            table, held = pa.concat_tables([waiting, table]), waiting.num_rows
        if not (table.num_rows or own):
            return table
        table, streams = table.combine_chunks(), integers(table, "stream")
        own = {stream: [] for stream in streams[:held].tolist()} | own
        is_incremental = np.array(incremental, bool)[streams]
        books = IncrementalBooks(
            state, self._venue.chain_rule, table, batch.end, hour_ends=(batch.end + 1) % HOUR == 0
        )
        books.stitch(Groups.of(streams, held + np.flatnonzero(is_incremental[held:])), own)
        self._gaps += books.gaps
        state.held = encode_held(table.take(books.held)) if books.held else b""
        keep = books.landed | self._unrepeated(table, np.flatnonzero(~is_incremental))
        table = with_column(with_column(table, "ts_recv", books.ts), "in_gap", books.in_gap)
        return table if keep.all() else table.filter(to_arrow(keep))

    def _track_coverage(self, outages: StreamChanges, trades: pa.Table | None) -> None:
        state, times, latest = self.state, {}, {}
        if trades is not None:
            received, by_stream = integers(trades, "ts_recv"), Groups.of(integers(trades, "stream"))
            received = received[by_stream.rows]
            times = {
                key: received[start:end] for key, start, end in by_stream.spans() if key in outages.changes
            }
            latest = dict(zip(by_stream.keys.tolist(), received[by_stream.ends - 1].tolist(), strict=True))
        for stream, changes in outages.changes.items():
            coverage = state.coverage_of(stream)
            is_trades = self._venue.table(state.streams[stream].channel) == "trades"
            for ts, conn, loss in changes:
                if loss is None:
                    gaps = coverage.up(conn, ts)
                elif loss.reason == Reason.UNDECODABLE:
                    gaps = [EndedGap(ts, ts, loss.reason, loss.detail)]
                else:
                    # A trade made just before the last read may have been on its way behind other frames.
                    own = times.get(stream, _NO_ROWS)
                    last = int(own[own <= ts].max(initial=state.last_trade.get(stream, 0)))
                    gaps = coverage.down(
                        conn, ts, loss, max(last, loss.since - SECOND) if is_trades else None
                    )
                self._gaps += [(stream, each) for each in gaps]
        state.last_trade |= latest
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

    def gap_rows(self, gaps: list[tuple[int, EndedGap]], first: int, last: int) -> dict[str, pa.Table]:
        """Each is stamped with its end, or as near to that as [first, last] allows."""
        if not gaps:
            return {}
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


@cache
def _empty(schema: pa.Schema) -> pa.Table:
    return schema.empty_table()

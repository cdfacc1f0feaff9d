"""A replay as a run of slices: the books as they stood at its start, the past, and then the present."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, with_schema
from recorder.arrays.types import Array
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER
from recorder.book import array_book
from recorder.book.array_book import Levels
from recorder.book.edges import reach_prices
from recorder.read.order.follow import followed_slices, until_start_is_written
from recorder.read.order.time_merge import Slice, slices
from recorder.read.present.best_frames import BestFrames
from recorder.read.present.book_reach import ReachFinder, is_fetched
from recorder.read.present.book_state import BookState, known_books
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import flags, frame_bounds
from recorder.read.scan.lasting_gaps import lasting_gaps
from recorder.read.scan.parts import Columns
from recorder.read.scan.working_rows import WorkingRows
from recorder.read.select import Selection
from recorder.venues import decoder_of, venue_of
from recorder.venues.schema import BOOK_REACH


def replay_slices(
    index: ArchiveIndex,
    tables: Sequence[str],
    selection: Selection,
    columns: Columns = None,
    *,
    follow: bool = False,
    best: BestFrames | None = None,
    as_events: bool = False,
) -> Iterator[Slice]:
    """With `best`, books come as their best levels. With `as_events`, the slices are for `events_of`:
    snapshots have their reach, and a follower's rows may be in working layout.

    With `follow`, empty slices come while there is nothing new.
    """
    reaches = {exchange: ReachFinder(index, exchange) for exchange in selection.exchanges}
    for piece in _stored_slices(index, tables, selection, None if best else columns, reaches, follow):
        if piece.working and as_events and not best and not any(map(_needs_reach, piece.working)):
            yield piece
            continue
        piece = piece.published()
        for exchange, name in list(piece.tables):
            if name == BOOK_REACH.name:
                reaches[exchange].expect_rows(piece.tables[exchange, name])
        for (exchange, name), rows in list(piece.tables.items()):
            if name == "books" and best:
                piece.tables[exchange, name] = best.rows(exchange, rows, reaches[exchange])
            elif name == "books" and as_events:
                piece.tables[exchange, name] = _with_reach(exchange, rows, reaches[exchange])
        filled = {key: rows for key, rows in piece.tables.items() if len(rows) and key[1] in tables}
        if filled or follow:
            yield Slice(piece.end, filled)
    if len(tables) == 1 and not follow:  # among other events, a gap comes only when it ends
        (table,) = tables
        if lasting := lasting_gaps(index, table, selection):
            yield Slice(FOREVER, {(exchange, table): rows for exchange, rows in lasting.items()})


def _needs_reach(working: WorkingRows) -> bool:
    """Whether the rows have a fetched book's snapshot, or the reach of one."""
    if working.table.name != "books" or not venue_of(working.exchange).chain_rule.fetches_snapshot:
        return working.table.name == BOOK_REACH.name
    snapshots = integers(working.rows, "stream")[flags(working.rows["is_snapshot"])]
    return any(is_fetched(working.exchange, working.streams[stream]) for stream in set(snapshots.tolist()))


def _stored_slices(
    index: ArchiveIndex,
    tables: Sequence[str],
    selection: Selection,
    columns: Columns,
    reaches: dict[str, ReachFinder],
    follow: bool,
) -> Iterator[Slice]:
    if "books" in tables and 0 < selection.start < selection.end:
        if follow:
            yield from until_start_is_written(index, selection)
        opening = {}
        for exchange in sorted(index.exchanges(selection)):
            if books := _opening_books(index, exchange, selection):
                reaches[exchange].expect(
                    {(stream, selection.start): book.edges for stream, book in books.items()}
                )
                opening[exchange, "books"] = _keyframe_rows(index, exchange, books, selection.start)
        yield Slice(selection.start, opening)
    if follow:
        yield from followed_slices(index, tables, selection)
    else:
        yield from slices(index, tables, selection, columns)


def _opening_books(index: ArchiveIndex, exchange: str, selection: Selection) -> dict[Stream, BookState]:
    at = selection.start
    before = selection.only(exchange).during(at - DAY, at)
    streams = [extent.stream for _, extent in index.extents(before, ["books"])]
    return known_books(index, exchange, streams, at) if streams else {}


def _keyframe_rows(index: ArchiveIndex, exchange: str, books: dict[Stream, BookState], ts: int) -> pa.Table:
    schema = decoder_of(exchange).tables["books"].arrow(index.numbers)
    parts = []
    for stream, book in sorted(books.items()):
        assert book.levels is not None
        constants = stream._asdict() | {
            "ts_recv": ts,
            "ts_event": book.event or None,
            "exchange": exchange,
            "is_snapshot": True,
            "is_keyframe": True,
            "in_gap": False,
            "sequence": book.sequence,
        }
        count = max(1, len(book.levels))  # an empty snapshot is one row
        columns: dict[str, Array] = {
            name: pa.repeat(pa.scalar(value, schema.field(name).type), count)
            for name, value in constants.items()
        }
        if len(book.levels):
            columns["price"], columns["size"] = array_book.from_levels(book.levels)
            columns["side"] = pa.array(np.where(array_book.are_bids(book.levels), "bid", "ask"))
        parts.append(with_schema(pa.table(columns), schema))
    return pa.concat_tables(parts)


def _with_reach(exchange: str, rows: pa.Table, reaches: ReachFinder) -> pa.Table:
    """The reach stands on a snapshot's first row, which is the one that its event is made of."""
    if not (venue_of(exchange).chain_rule.fetches_snapshot and flags(rows["is_snapshot"]).any()):
        return rows
    bounds = frame_bounds(rows)
    cut_off: dict[int, Levels] = {
        frame: own for frame, own in reaches.edges(rows, bounds).items() if len(own)
    }
    if not cut_off:
        return rows
    snapshot = np.full(len(rows), -1)
    snapshot[bounds[list(cut_off)]] = np.arange(len(cut_off))
    for name, prices in zip(("bid_reach", "ask_reach"), reach_prices(list(cut_off.values())), strict=True):
        rows = rows.append_column(name, prices.take(pa.array(snapshot, mask=snapshot < 0)))
    return rows

"""Instruments and their changes, from the lists that were fetched."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import integers
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_of, day_start
from recorder.read.present.tables import changed_rows, conformed, table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, InstrumentName, by_instrument, differs, flags, whole
from recorder.read.select import Selection
from recorder.venues.instruments import INSTRUMENTS

DELISTED = "delisted"


def _schema(index: ArchiveIndex, selection: Selection) -> tuple[pa.Schema, list[str]]:
    """The columns, and the names of those that describe an instrument."""
    fields = [f for f in index.schema(INSTRUMENTS, selection) if f.name not in ("ts_event", "channel")]
    return pa.schema(fields), [f.name for f in fields if f.name not in ("ts_recv", *INSTRUMENT)]


def instrument_changes(index: ArchiveIndex, selection: Selection) -> pa.Table:
    """A row for each listing, change and delisting in the selection's span."""
    schema, terms = _schema(index, selection)
    # Only a whole list shows what it lacks, and only the lists before show what is new.
    markets = selection.of_whole_markets()
    lists = table_pieces(
        index, INSTRUMENTS, markets.during(_day_of_lists_before(index, markets), markets.end), schema
    )
    table = changed_rows(_with_delistings(lists, schema), schema, terms)
    names = zip(*(table[name].to_pylist() for name in INSTRUMENT), strict=True)
    wanted = np.array(
        [
            selection.matches(exchange, Stream(market or "", symbol or "", INSTRUMENTS))
            for exchange, market, symbol in names
        ],
        bool,
    )
    return table.filter(wanted & (integers(table, "ts_recv") >= selection.start))


def _list_days(index: ArchiveIndex, exchange: str, before: int) -> list[int]:
    """The starts of the earlier days that have a rolled list, latest first."""
    days = (name.removeprefix("date=") for name in index.folder.names(f"parquet/{exchange}/{INSTRUMENTS}"))
    own_day = day_of(max(before, 0))
    return [day_start(day) for day in sorted(days, reverse=True) if day < own_day]


def _day_of_lists_before(index: ArchiveIndex, selection: Selection) -> int:
    """A time from which on each market that has a list in the span has an earlier one, if it has any."""
    since = selection.start - selection.start % DAY
    for exchange in index.exchanges(selection):
        own = selection.only(exchange)
        lacking = {extent.stream.market for _, extent in index.extents(own, [INSTRUMENTS])}
        for day in _list_days(index, exchange, selection.start):
            if not lacking:
                break
            lacking -= {
                extent.stream.market for _, extent in index.extents(own.during(day, day + DAY), [INSTRUMENTS])
            }
            since = min(since, day)
    return since


def latest_rows(table: pa.Table) -> pa.Table:
    last = [rows[-1] for _, rows in sorted(dict(by_instrument(table)).items())]
    return table.take(np.array(last, np.int64))


def _with_delistings(pieces: Iterable[pa.Table], schema: pa.Schema) -> Iterator[pa.Table]:
    before: dict[tuple[str, str], pa.Table] = {}
    for piece in pieces:
        parts = [piece]
        starts = np.flatnonzero(differs(piece, ["ts_recv", "exchange", "market"])).tolist()
        for start, end in zip(starts, [*starts[1:], len(piece)], strict=True):
            now = piece.slice(start, end - start)
            key = now["exchange"][0].as_py(), now["market"][0].as_py()
            old = before.get(key, now)
            before[key] = now
            gone = old.filter(~flags(pc.is_in(old["symbol"], whole(now["symbol"]))))
            if len(gone):
                changes = {
                    "ts_recv": now["ts_recv"][0],
                    "status": pa.scalar(DELISTED),
                    "is_trading": pa.scalar(False),
                }
                for name, value in changes.items():
                    gone = gone.set_column(schema.names.index(name), name, pa.repeat(value, len(gone)))
                parts.append(gone)
        yield conformed(parts, schema)


def listed_terms(
    index: ArchiveIndex, names: Iterable[InstrumentName], start: int, end: int
) -> dict[InstrumentName, pa.Table]:
    """Each instrument's list entries that were in force from `start` to `end`, oldest first.

    A list is fetched a moment after recording begins, so one from up to a day later counts too.
    """
    found: dict[InstrumentName, pa.Table] = {}
    names = set(names)
    for exchange in {name.exchange for name in names}:
        streams = [
            Stream(name.market, name.symbol, INSTRUMENTS) for name in names if name.exchange == exchange
        ]
        selection = Selection.of(exchange, streams)
        since = _day_of_lists_before(index, selection.of_whole_markets().during(start, end + DAY))
        listed = {
            extent.stream for _, extent in index.extents(selection.during(since, end + DAY), [INSTRUMENTS])
        }
        if not listed.issuperset(streams):  # as when lists were fetched once, and then no more
            since = min([since, *_list_days(index, exchange, since)[:1]])
        schema, terms = _schema(index, selection)
        pieces = table_pieces(index, INSTRUMENTS, selection.during(since, end + DAY), schema)
        table = changed_rows(pieces, schema, terms)
        found |= {name: table.take(rows) for name, rows in by_instrument(table)}
    return found

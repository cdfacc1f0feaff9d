"""Instruments and their changes, from the lists that were fetched; and sizes in base and quote."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import integers
from recorder.arrays.types import Floats
from recorder.base.errors import UsageError, choose
from recorder.base.streams import Stream
from recorder.base.times import DAY
from recorder.read.present.tables import changed_rows, conformed, load_table, table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, by_instrument, differs, flags, whole
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.instruments import INSTRUMENTS

DELISTED = "delisted"
SIZE_COLUMNS = ("base_size", "quote_size")


def _schema(index: ArchiveIndex, selection: Selection) -> tuple[pa.Schema, list[str]]:
    """The columns, and the names of those that describe an instrument."""
    fields = [f for f in index.schema(INSTRUMENTS, selection) if f.name not in ("ts_event", "channel")]
    return pa.schema(fields), [f.name for f in fields if f.name not in ("ts_recv", *INSTRUMENT)]


def instrument_changes(index: ArchiveIndex, selection: Selection) -> pa.Table:
    """A row for each listing, change and delisting in the selection's span."""
    schema, terms = _schema(index, selection)
    # Only a whole list shows what it lacks, and only the lists before show what is new.
    lists = table_pieces(index, INSTRUMENTS, selection.of_whole_markets().during(0, selection.end), schema)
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


def latest_rows(table: pa.Table) -> pa.Table:
    last = [rows[-1] for _, rows in sorted(by_instrument(table), key=lambda each: each[0])]
    return table.take(np.array(last, np.int64))


def _with_delistings(pieces: Iterable[pa.Table], schema: pa.Schema) -> Iterator[pa.Table]:
    before: dict[tuple[str, str], pa.Table] = {}
    for piece in pieces:
        parts, starts = [piece], np.flatnonzero(differs(piece, ["ts_recv", "exchange", "market"])).tolist()
        for start, end in zip(starts, [*starts[1:], len(piece)], strict=True):
            now = piece.slice(start, end - start)
            key = now["exchange"][0].as_py(), now["market"][0].as_py()
            old, before[key] = before.get(key, now), now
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


def contract_terms(
    index: ArchiveIndex, names: Iterable[tuple[str, ...]], start: int, end: int
) -> dict[tuple[str, ...], pa.Table]:
    """Per exchange, market and symbol, its list entries in force from `start` to `end`, oldest first.

    A list is fetched a moment after recording begins, so one from up to a day later counts too.
    """
    found: dict[tuple[str, ...], pa.Table] = {}
    wanted = set(names)
    for since in (start - DAY, 0):
        unknown = {
            name for name in wanted if name not in found or integers(found[name], "ts_recv")[0] > start
        }
        for exchange in {name[0] for name in unknown}:
            streams = [Stream(name[1], name[2], INSTRUMENTS) for name in unknown if name[0] == exchange]
            selection = Selection.of(exchange, streams).during(since, end + DAY)
            schema, terms = _schema(index, selection)
            table = changed_rows(table_pieces(index, INSTRUMENTS, selection, schema), schema, terms)
            found |= {name: table.take(rows) for name, rows in by_instrument(table) if name in unknown}
    return found


def load_normalized(
    index: ArchiveIndex, table: str, selection: Selection, columns: Sequence[str] | None
) -> pa.Table:
    names = index.schema(table, selection).names
    if not {"price", "size"} <= set(names):
        raise UsageError(
            f"`normalize` needs a table with price and size, such as trades or books, not {table}"
        )
    if columns is not None:
        names = [choose(f"{table} column", word, [*names, *SIZE_COLUMNS]) for word in columns]
    needed = dict.fromkeys([*names, "ts_recv", *INSTRUMENT, "price", "size"])
    rows = load_table(index, table, selection, [name for name in needed if name not in SIZE_COLUMNS])
    return _with_sizes(index, rows).select(list(dict.fromkeys([*names, *SIZE_COLUMNS])))


def _with_sizes(index: ArchiveIndex, table: pa.Table) -> pa.Table:
    """Adds `base_size` and `quote_size`, by the contract as it stood at each row's time."""
    ts, price, size = integers(table, "ts_recv"), _numbers(table, "price"), _numbers(table, "size")
    unit, is_inverse = np.ones(len(table)), np.zeros(len(table), np.bool_)
    contracts = {
        name: rows for name, rows in by_instrument(table) if venue_of(name[0]).kinds.get(name[1]) != "spot"
    }
    terms = contract_terms(index, contracts, int(ts.min()), int(ts.max())) if contracts else {}
    for name, rows in contracts.items():
        unit[rows] = np.nan
        if name in terms:
            since = integers(terms[name], "ts_recv")
            known = rows[ts[rows] >= since[0] - DAY]
            entry = np.maximum(np.searchsorted(since, ts[known], "right") - 1, 0)
            unit[known] = _numbers(terms[name], "contract_size")[entry]
            is_inverse[known] = flags(terms[name]["is_inverse"])[entry]
    amount = size * unit
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.where(is_inverse, amount / price, amount), np.where(is_inverse, amount, amount * price)
    for column, values in zip(SIZE_COLUMNS, sizes, strict=True):
        table = table.append_column(column, pa.array(values, mask=~np.isfinite(values)))
    return table


def _numbers(table: pa.Table, name: str) -> Floats:
    """NaN for null. Decimals go by way of text, since Arrow's own cast can be off in the last digit."""
    column = table[name].cast(pa.string()) if pa.types.is_decimal(table[name].type) else table[name]
    return np.asarray(column.cast(pa.float64()).to_numpy(), np.float64)

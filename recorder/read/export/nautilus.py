"""A NautilusTrader `ParquetDataCatalog`: instruments, trade ticks and order book deltas."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from recorder.arrays.columns import floats, integers
from recorder.arrays.types import Array, Floats, Indices
from recorder.base.errors import RecorderError, UsageError
from recorder.base.times import SECOND
from recorder.read.export.files import replacing, safe_name
from recorder.read.present.instruments import contract_terms
from recorder.read.present.symbol_days import SymbolDay, book_changes
from recorder.read.scan.columns import flags, is_word
from recorder.venues import venue_of
from recorder.venues.names import join_pair

# NautilusTrader's enumerations, and the places of its 128-bit numbers.
ADD, UPDATE, DELETE, CLEAR = 1, 2, 3, 4
BUY, SELL = 1, 2
F_SNAPSHOT, F_LAST = 32, 128
PLACES = 16
_LONGEST_TRADE_ID = 36


def _schema(**types: pa.DataType) -> pa.Schema:
    types |= {"ts_event": pa.uint64(), "ts_init": pa.uint64()}
    return pa.schema(pa.field(name, kind, nullable=False) for name, kind in types.items())


_NUMBER, _BYTE = pa.binary(16), pa.uint8()
_TRADES = _schema(price=_NUMBER, size=_NUMBER, aggressor_side=_BYTE, trade_id=pa.string())
_DELTAS = _schema(
    action=_BYTE,
    side=_BYTE,
    price=_NUMBER,
    size=_NUMBER,
    order_id=pa.uint64(),
    flags=_BYTE,
    sequence=pa.uint64(),
)


class Unsupported(Exception):
    """Says why an instrument cannot be described to NautilusTrader."""


@dataclass
class ContractTerms:
    base: str
    quote: str
    settlement: str
    is_inverse: bool = False
    multiplier: str = "1"
    tick: float | None = None
    lot: float | None = None
    is_assumed: bool = False  # a contract that no list describes


def instrument_id(day: SymbolDay) -> str:
    """`BTCUSDT.X` and `BTCUSDT-PERP.X`. A venue's further markets of a kind add their own name."""
    kinds = venue_of(day.exchange).kinds
    is_first = day.market == next((market for market in kinds if kinds[market] == day.kind), None)
    suffix = ("" if day.kind == "spot" else "-PERP") if is_first else f"-{day.market}"
    return f"{safe_name(day.symbol + suffix)}.{day.exchange}".upper()


def find_terms(days: Sequence[SymbolDay]) -> ContractTerms:
    """From the venue's list, or else from the symbol."""
    day, name = days[0], (days[0].exchange, days[0].market, days[0].symbol)
    if not day.symbol.isascii():
        raise Unsupported("NautilusTrader takes only ASCII names")
    if (listed := contract_terms(day.index, [name], day.start, days[-1].end).get(name)) is None:
        try:
            base, quote = join_pair(day.symbol.replace("_", "/"), "/").split("/")
        except (UsageError, ValueError):
            raise Unsupported("no instrument list names its base and quote") from None
        if day.kind != "spot" and quote == "USD":
            raise Unsupported("no instrument list gives its contract size")
        return ContractTerms(base, quote, quote, is_assumed=day.kind != "spot")
    entries = listed.drop_columns("ts_recv").to_pylist()
    entry = entries[max(0, int(np.searchsorted(integers(listed, "ts_recv"), day.start, "right")) - 1)]
    if entry["kind"] == "future":
        raise Unsupported("the expiry of a dated future is not recorded")
    if entry["contract_size"] is None:
        raise Unsupported("its contract size is unknown")
    tick, lot = (
        min((float(e[key]) for e in entries if e[key]), default=None) for key in ("tick_size", "lot_size")
    )
    base, quote = entry["base"].upper(), entry["quote"].upper()
    multiplier = f"{Decimal(str(entry['contract_size'])).normalize():f}"
    return ContractTerms(
        base, quote, (entry["settlement"] or quote).upper(), entry["is_inverse"], multiplier, tick, lot
    )


def write_instrument(days: Sequence[SymbolDay], terms: ContractTerms, catalog: Path) -> int:
    """Writes the definition, and a file a day of trades and of deltas. Returns the number of rows."""
    name, (price_places, size_places) = instrument_id(days[0]), _precisions(days, terms)
    metadata = {
        "instrument_id": name,
        "price_precision": str(price_places),
        "size_precision": str(size_places),
    }
    rows, deltas = 0, _deltas_folder(catalog / "data")
    for day in days:
        for folder, schema, make in (
            ("trade_tick", _TRADES, _trades),
            (deltas, _DELTAS, _deltas),
        ):
            tables = (pa.table(columns).cast(schema) for columns in make(day, price_places, size_places))
            rows += _write(catalog / "data" / folder / name, schema.with_metadata(metadata), tables)
    if rows:
        folder, definition = _definition(days[0], terms, price_places, size_places)
        _write(catalog / "data" / folder / name, definition.schema, iter([definition]))
    return rows


def _deltas_folder(data: Path) -> str:
    """Older releases look for the singular, and newer ones for the plural. One is a link to the other."""
    real, link = "order_book_deltas", "order_book_delta"
    if (data / link).is_dir() and not (data / link).is_symlink():
        real, link = link, real
    (data / real).mkdir(parents=True, exist_ok=True)
    with suppress(OSError):  # it exists, or the file system has no links
        (data / link).symlink_to(real, target_is_directory=True)
    return real


def _precisions(days: Sequence[SymbolDay], terms: ContractTerms) -> tuple[int, int]:
    """The fewest decimal places that hold every price, and every size. An instrument has one of each."""
    places, largest = [0, 0], [1.0, 1.0]

    def include(at: int, values: Floats) -> None:
        largest[at] = max(largest[at], float(values.max(initial=0)))
        # Decimals that became floats by Arrow's cast can be off in the last bit.
        while places[at] < PLACES and not np.allclose(values.round(places[at]), values, rtol=1e-15, atol=0):
            places[at] += 1

    for at, step in enumerate((terms.tick, terms.lot)):
        include(at, np.array([step or 0.0]))
    for day in days:
        for table in day.rows("trades", ["ts_event", "is_history", "price", "size"]):
            include(0, floats(table, "price"))
            include(1, floats(table, "size"))
        for changes in book_changes(day):
            include(0, np.abs(changes.levels[:, 0]))
            include(1, changes.levels[:, 1])
    price, size = (min(p, 18 - len(str(int(most)))) for p, most in zip(places, largest, strict=True))
    return price, size


def _fixed(values: Floats, places: int) -> Array:
    units = pa.array(np.rint(values * 10.0**places).astype(np.int64))
    scaled = units.cast(pa.decimal128(38, PLACES - places))
    return pa.Array.from_buffers(_NUMBER, len(scaled), scaled.buffers())


def _times(event: Indices, ts: Indices) -> dict[str, Array]:
    return {"ts_event": pa.array(np.where(event > 0, event, ts)), "ts_init": pa.array(ts)}


def _trades(day: SymbolDay, price_places: int, size_places: int) -> Iterator[dict[str, Array]]:
    for table in day.rows("trades", ["ts_event", "trade_id", "price", "size", "side", "is_history"]):
        ts = integers(table, "ts_recv")
        places = np.arange(len(ts)) - np.searchsorted(ts, ts)  # in the frame, which its time identifies
        live = ~flags(table["is_history"]) & (floats(table, "size") > 0)
        table, ts = table.filter(live), ts[live]
        ids = [
            own if own and len(own) <= _LONGEST_TRADE_ID else f"{time}-{place}"
            for own, time, place in zip(
                table["trade_id"].to_pylist(), ts.tolist(), places[live].tolist(), strict=True
            )
        ]
        yield {
            "price": _fixed(floats(table, "price"), price_places),
            "size": _fixed(floats(table, "size"), size_places),
            "aggressor_side": pa.array(np.where(is_word(table["side"], "buy"), BUY, SELL)),
            "trade_id": pa.array(ids, pa.string()),
            **_times(integers(table, "ts_event"), ts),
        }


def _deltas(day: SymbolDay, price_places: int, size_places: int) -> Iterator[dict[str, Array]]:
    for changes in book_changes(day):
        snapshots = np.flatnonzero(changes.is_snapshot)
        frame = np.repeat(np.arange(len(changes.ts)), np.diff(changes.bounds))
        at = changes.bounds[snapshots]  # each gets a CLEAR in front
        keys, size = np.insert(changes.levels[:, :2], at, 0, axis=0).T
        frame, is_clear = np.insert(frame, at, snapshots), np.insert(np.zeros(len(frame), np.bool_), at, True)
        kept = is_clear | (size > 0) | ~changes.is_snapshot[frame]
        keys, size, frame, is_clear = keys[kept], size[kept], frame[kept], is_clear[kept]
        in_snapshot, zeros = changes.is_snapshot[frame], pa.array(np.zeros(len(frame), np.uint64))
        yield {
            "action": pa.array(np.select([is_clear, in_snapshot, size > 0], [CLEAR, ADD, UPDATE], DELETE)),
            "side": pa.array(np.select([is_clear, np.signbit(keys)], [0, BUY], SELL)),
            "price": _fixed(np.abs(keys), price_places),
            "size": _fixed(size, size_places),
            "order_id": zeros,
            "flags": pa.array(F_SNAPSHOT * in_snapshot + F_LAST * (np.diff(frame, append=-1) != 0)),
            "sequence": zeros,
            **_times(changes.event[frame], changes.ts[frame]),
        }


def _definition(
    day: SymbolDay, terms: ContractTerms, price_places: int, size_places: int
) -> tuple[str, pa.Table]:
    """Fees and margins are 0: the archive does not know them."""
    texts: dict[str, str | None] = {
        "id": instrument_id(day),
        "raw_symbol": day.symbol,
        "base_currency": terms.base,
        "quote_currency": terms.quote,
        "price_increment": f"{terms.tick or 10**-price_places:.{price_places}f}",
        "size_increment": f"{terms.lot or 10**-size_places:.{size_places}f}",
        "multiplier": terms.multiplier,
        "lot_size": None,
        **{f"{end}_{what}": None for what in ("quantity", "notional", "price") for end in ("max", "min")},
        **dict.fromkeys(("margin_init", "margin_maint", "maker_fee", "taker_fee"), "0"),
    }
    columns: dict[str, Array] = {name: pa.array([text], pa.string()) for name, text in texts.items()}
    columns["price_precision"] = pa.array([price_places], _BYTE)
    columns["size_precision"] = pa.array([size_places], _BYTE)
    columns["info"] = pa.array([b"null"])
    columns["ts_event"] = columns["ts_init"] = pa.array([day.start], pa.uint64())
    if day.kind == "spot":
        return "currency_pair", pa.table(columns, metadata={"class": "CurrencyPair"})
    columns["settlement_currency"], columns["is_inverse"] = (
        pa.array([terms.settlement]),
        pa.array([terms.is_inverse]),
    )
    return "crypto_perpetual", pa.table(columns, metadata={"class": "CryptoPerpetual"})


def _write(folder: Path, schema: pa.Schema, tables: Iterator[pa.Table]) -> int:
    """The catalog finds a file by the span of `ts_init` in its name, and the spans must not overlap."""
    rows, times, draft = 0, list[int](), folder / ".draft"
    with replacing(draft) as temporary, pq.ParquetWriter(temporary, schema, compression="zstd") as writer:
        for table in filter(len, tables):
            writer.write_table(table)
            rows, times = rows + len(table), [*times[:1], *integers(table, "ts_init")[[0, -1]].tolist()]
    try:
        if rows:
            first, last = _stamp(times[0]), _stamp(times[-1])
            for other in folder.glob("*_*.parquet"):
                begins, _, ends = other.stem.partition("_")
                if begins <= last and ends >= first and not (first <= begins and ends <= last):
                    raise RecorderError(
                        f"{other} already holds part of that time; delete it, or use another --out"
                    )
                if first <= begins and ends <= last:
                    other.unlink()
            draft.replace(folder / f"{first}_{last}.parquet")
    finally:
        draft.unlink(missing_ok=True)
        if not any(folder.iterdir()):
            folder.rmdir()
    return rows


def _stamp(ts: int) -> str:
    return f"{datetime.fromtimestamp(ts // SECOND, UTC):%Y-%m-%dT%H-%M-%S}-{ts % SECOND:09}Z"

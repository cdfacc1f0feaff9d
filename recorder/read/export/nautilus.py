"""A NautilusTrader `ParquetDataCatalog`: instruments, trade ticks and order book deltas."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers
from recorder.arrays.types import Array, Floats, Indices
from recorder.book.array_book import KEY, SIZE
from recorder.read.export.files import safe_name
from recorder.read.export.nautilus_catalog import (
    TRADES_FOLDER,
    Precision,
    catalog_precision,
    deltas_folder,
    files_within,
    write_file,
)
from recorder.read.present.book_changes import book_changes
from recorder.read.present.instruments import listed_terms
from recorder.read.present.symbol_days import SymbolDay, is_in_its_place
from recorder.read.scan.columns import InstrumentName, is_word
from recorder.venues import venue_of

# NautilusTrader's enumerations, and the places of its 128-bit numbers.
ADD = 1
UPDATE = 2
DELETE = 3
CLEAR = 4
BUY = 1
SELL = 2
F_SNAPSHOT = 32
F_LAST = 128
PLACES = 16
_DIGITS = 18  # that a 64-bit integer holds
_LONGEST_TRADE_ID = 36


def _schema(**types: pa.DataType) -> pa.Schema:
    types |= {"ts_event": pa.uint64(), "ts_init": pa.uint64()}
    return pa.schema(pa.field(name, kind, nullable=False) for name, kind in types.items())


_NUMBER = pa.binary(16)
_BYTE = pa.uint8()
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
    is_assumed: bool = False  # no list describes it, and its name leaves room for doubt


def instrument_id(day: SymbolDay) -> str:
    """`BTCUSDT.X` and `BTCUSDT-PERP.X`. A venue's further markets of a kind add their own name."""
    kinds = venue_of(day.exchange).kinds
    is_first = day.market == next((market for market in kinds if kinds[market] == day.kind), None)
    suffix = ("" if day.kind == "spot" else "-PERP") if is_first else f"-{day.market}"
    return f"{safe_name(day.symbol + suffix)}.{day.exchange}".upper()


def find_terms(days: Sequence[SymbolDay]) -> ContractTerms:
    """From the venue's list, or else by its rules for such a symbol."""
    day = days[0]
    name = InstrumentName(day.exchange, day.market, day.symbol)
    if not day.symbol.isascii():
        raise Unsupported("NautilusTrader takes only ASCII names")
    if (listed := listed_terms(day.index, [name], day.start, days[-1].end).get(name)) is None:
        return _terms_by_name(name)
    entries = listed.drop_columns("ts_recv").to_pylist()
    entry = entries[max(0, int(np.searchsorted(integers(listed, "ts_recv"), day.start, "right")) - 1)]
    if entry["kind"] == "future":
        raise Unsupported("the expiry of a dated future is not recorded")
    if entry["contract_size"] is None:
        raise Unsupported("its contract size is unknown")
    tick, lot = (
        min((float(e[key]) for e in entries if e[key]), default=None) for key in ("tick_size", "lot_size")
    )
    base = entry["base"].upper()
    quote = entry["quote"].upper()
    multiplier = f"{Decimal(str(entry['contract_size'])).normalize():f}"
    return ContractTerms(
        base, quote, (entry["settlement"] or quote).upper(), entry["is_inverse"], multiplier, tick, lot
    )


def _terms_by_name(name: InstrumentName) -> ContractTerms:
    terms = venue_of(name.exchange).terms(name.market, name.symbol)
    if not terms.base:
        raise Unsupported("no instrument list names its base and quote")
    if terms.kind == "future":
        raise Unsupported("the expiry of a dated future is not recorded")
    if terms.contract_size is None:
        raise Unsupported("no instrument list gives its contract size")
    settlement = terms.settlement or terms.quote
    is_assumed = terms.kind != "spot" or name.symbol.isalnum()  # with no separator, the split is a guess
    return ContractTerms(
        terms.base, terms.quote, settlement, terms.is_inverse, terms.contract_size, is_assumed=is_assumed
    )


def write_instrument(days: Sequence[SymbolDay], terms: ContractTerms, catalog: Path) -> int:
    """Writes the definition, and a file a day of trades and of deltas. Returns the number of rows."""
    name = instrument_id(days[0])
    price_places, size_places = catalog_precision(catalog, name, days, _precisions(days, terms))
    metadata = {
        "instrument_id": name,
        "price_precision": str(price_places),
        "size_precision": str(size_places),
    }
    rows = 0
    makers = (TRADES_FOLDER, _TRADES, _trades), (deltas_folder(catalog / "data"), _DELTAS, _deltas)
    for day in days:
        for folder, schema, make in makers:
            tables = (pa.table(columns).cast(schema) for columns in make(day, price_places, size_places))
            rows += write_file(catalog / "data" / folder / name, schema.with_metadata(metadata), tables)
    if rows:
        folder, definition = _definition(days[0], terms, price_places, size_places)
        for replaced in files_within(catalog / "data" / folder / name, days):
            replaced.unlink()
        write_file(catalog / "data" / folder / name, definition.schema, iter([definition]))
    return rows


class _Places:
    """The fewest decimal places that hold all the numbers that it is shown."""

    def __init__(self, step: float | None) -> None:
        self._places = 0
        self._largest = 1.0
        self.include(np.array([step or 0.0]))

    def include(self, values: Floats) -> None:
        self._largest = max(self._largest, float(values.max(initial=0)))
        # Decimals that became floats by Arrow's cast can be off in the last bit.
        while self._places < PLACES and not np.allclose(
            values.round(self._places), values, rtol=1e-15, atol=0
        ):
            self._places += 1

    def count(self) -> int:
        return min(self._places, _DIGITS - len(str(int(self._largest))))


def _precisions(days: Sequence[SymbolDay], terms: ContractTerms) -> Precision:
    prices = _Places(terms.tick)
    sizes = _Places(terms.lot)
    for day in days:
        for table in day.rows("trades", ["ts_event", "is_history", "price", "size"]):
            prices.include(floats(table, "price"))
            sizes.include(floats(table, "size"))
        for changes in book_changes(day):
            prices.include(np.abs(changes.levels[:, KEY]))
            sizes.include(changes.levels[:, SIZE])
    return Precision(prices.count(), sizes.count())


def _fixed(values: Floats, places: int) -> Array:
    needed = min(places, _DIGITS - len(str(int(values.max(initial=0)))))  # a catalog may have more
    units = pa.array(np.rint(values * 10.0**needed).astype(np.int64))
    scaled = units.cast(pa.decimal128(38, PLACES - needed))
    return pa.Array.from_buffers(_NUMBER, len(scaled), scaled.buffers())


def _times(event: Indices, ts: Indices) -> dict[str, Array]:
    return {"ts_event": pa.array(np.where(event > 0, event, ts)), "ts_init": pa.array(ts)}


def _trades(day: SymbolDay, price_places: int, size_places: int) -> Iterator[dict[str, Array]]:
    for table in day.rows("trades", ["ts_event", "trade_id", "price", "size", "side", "is_history"]):
        ts = integers(table, "ts_recv")
        places = np.arange(len(ts)) - np.searchsorted(ts, ts)  # in the frame, which its time identifies
        live = is_in_its_place(table) & (floats(table, "size") > 0)
        table = table.filter(live)
        ts = ts[live]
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
        # Each snapshot gets a CLEAR in front.
        snapshots = np.flatnonzero(changes.is_snapshot)
        starts = changes.bounds[snapshots]
        levels = np.insert(changes.levels, starts, 0, axis=0)
        is_clear = np.insert(np.zeros(len(changes.levels), bool), starts, True)
        frame = np.insert(np.repeat(np.arange(len(changes.ts)), np.diff(changes.bounds)), starts, snapshots)

        kept = is_clear | (levels[:, SIZE] > 0) | ~changes.is_snapshot[frame]
        keys = levels[kept, KEY]
        size = levels[kept, SIZE]
        frame = frame[kept]
        is_clear = is_clear[kept]
        in_snapshot = changes.is_snapshot[frame]
        ends_frame = np.diff(frame, append=-1) != 0
        zeros = pa.array(np.zeros(len(frame), np.uint64))
        yield {
            "action": pa.array(np.select([is_clear, in_snapshot, size > 0], [CLEAR, ADD, UPDATE], DELETE)),
            "side": pa.array(np.select([is_clear, np.signbit(keys)], [0, BUY], SELL)),
            "price": _fixed(np.abs(keys), price_places),
            "size": _fixed(size, size_places),
            "order_id": zeros,
            "flags": pa.array(np.where(in_snapshot, F_SNAPSHOT, 0) | np.where(ends_frame, F_LAST, 0)),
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
    columns["settlement_currency"] = pa.array([terms.settlement])
    columns["is_inverse"] = pa.array([terms.is_inverse])
    return "crypto_perpetual", pa.table(columns, metadata={"class": "CryptoPerpetual"})

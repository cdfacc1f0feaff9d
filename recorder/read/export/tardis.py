"""Tardis's CSV data types."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import integers
from recorder.arrays.types import Array, Column, Floats, Indices
from recorder.base.errors import choose
from recorder.book import array_book
from recorder.read.export.files import safe_name
from recorder.read.present.books import level_columns, top_levels
from recorder.read.present.symbol_days import SymbolDay, as_differences, book_changes
from recorder.read.scan.columns import differs, whole
from recorder.venues import venue_of
from recorder.venues.schema import OPEN_INTEREST_CONTRACTS

TYPES = (
    "trades",
    "incremental_book_L2",
    "book_snapshot_5",
    "book_snapshot_25",
    "quotes",
    "derivative_ticker",
    "liquidations",
)
_TICKER = {
    "funding_timestamp": "ts_next_funding",
    "funding_rate": "funding_rate",
    "predicted_funding_rate": "predicted_funding_rate",
    "open_interest": "open_interest",
    "last_price": "last",
    "index_price": "index_price",
    "mark_price": "mark_price",
}
_CONTRACTS = OPEN_INTEREST_CONTRACTS.name  # Tardis keeps the venue's own unit
_SIDES = pa.array(["ask", "bid"])
_FRAMES_AT_ONCE = 2**13

Rows: TypeAlias = tuple[
    Indices, Indices, Mapping[str, Column]
]  # venue time in ns, local time in µs, the rest


def choose_type(word: str) -> str:
    sized = re.fullmatch(r"book_snapshot_[1-9]\d{0,2}", word.strip().lower())
    return sized[0] if sized else choose("Tardis data type", word, TYPES)


def source_table(kind: str) -> str:
    return (
        kind if kind in ("trades", "liquidations") else "tickers" if kind == "derivative_ticker" else "books"
    )


def _exchange_id(day: SymbolDay) -> str:
    usual = day.exchange + ("" if day.market == "spot" else "-futures")
    return venue_of(day.exchange).tardis_ids.get(day.market, usual)


def file_path(day: SymbolDay, kind: str) -> Path:
    """Tardis's layout. Where it is we who put markets under one id, all but the first add their name."""
    own, venue = _exchange_id(day), venue_of(day.exchange)
    first = next((m for m in venue.markets if _exchange_id(replace(day, market=m)) == own), None)
    usual = day.market in (first, *venue.tardis_ids)
    name = safe_name(day.symbol.upper()) + ("" if usual else f".{safe_name(day.market)}")
    return Path(_exchange_id(day), kind, *day.day.split("-"), f"{name}.csv.gz")


def tardis_rows(day: SymbolDay, kind: str) -> Iterator[pa.Table]:
    makers: dict[str, Callable[[SymbolDay], Iterator[Rows]]] = {
        "trades": _trades,
        "incremental_book_L2": _increments,
        "quotes": _quotes,
        "derivative_ticker": _tickers,
        "liquidations": _liquidations,
    }
    make = makers.get(kind) or partial(_snapshots, count=int(kind.rpartition("_")[2]))
    for event, local, columns in make(day):
        if len(local):
            names = {"exchange": _exchange_id(day), "symbol": day.symbol.upper()}
            zeros = np.zeros(len(local), np.int32)
            common = {
                key: pa.DictionaryArray.from_arrays(zeros, pa.array([word])) for key, word in names.items()
            }
            times = {"timestamp": np.where(event > 0, event // 1000, local), "local_timestamp": local}
            yield pa.table(
                [*common.values(), *map(pa.array, times.values()), *columns.values()],
                [*common, *times, *columns],
            )


def _distinct_micros(ts: Indices, after: int) -> Indices:
    """Readers take rows of one microsecond for one frame, so frames that came together are spread out."""
    steps = np.arange(1, len(ts) + 1)
    micros: Indices = np.maximum.accumulate(np.maximum(ts // 1000 - steps, after)) + steps
    return micros


def _trades(day: SymbolDay) -> Iterator[Rows]:
    for table in day.rows("trades"):
        live = table.filter(pc.invert(table["is_history"]))  # Tardis has only what came as it happened
        columns = {
            "id": live["trade_id"],
            "side": live["side"],
            "price": live["price"],
            "amount": live["size"],
        }
        yield integers(live, "ts_event"), integers(live, "ts_recv") // 1000, columns


def _liquidations(day: SymbolDay) -> Iterator[Rows]:
    for table in day.rows("liquidations"):
        columns: dict[str, Column] = {
            "id": pa.nulls(len(table), pa.string()),
            "side": table["side"],
            "price": table["price"],
            "amount": table["size"],
        }
        yield integers(table, "ts_event"), integers(table, "ts_recv") // 1000, columns


def _increments(day: SymbolDay) -> Iterator[Rows]:
    last = 0
    for changes in as_differences(day):
        micros, counts = _distinct_micros(changes.ts, last), np.diff(changes.bounds)
        price, amount = array_book.from_levels(changes.levels)
        columns: dict[str, Column] = {
            "is_snapshot": pa.array(np.repeat(changes.is_snapshot, counts)),
            "side": pa.DictionaryArray.from_arrays(np.signbit(changes.levels[:, 0]).astype(np.int32), _SIDES),
            "price": price,
            "amount": amount,
        }
        last = int(micros[-1])
        yield np.repeat(changes.event, counts), np.repeat(micros, counts), columns


def _tops(day: SymbolDay, count: int) -> Iterator[tuple[Indices, Indices, Floats]]:
    """The best levels after each frame that changed them."""
    last, shown, book = 0, b"", np.empty(0)
    for changes in book_changes(day):
        micros, bounds = _distinct_micros(changes.ts, last), changes.bounds.tolist()
        last = int(micros[-1])
        for first in range(0, len(micros), _FRAMES_AT_ONCE):
            frames = range(first, min(first + _FRAMES_AT_ONCE, len(micros)))
            tops, changed = np.zeros((len(frames), 2, count, changes.levels.shape[1])), []
            for at, top in zip(frames, tops, strict=True):
                rows = changes.levels[bounds[at] : bounds[at + 1]]
                book = array_book.fold(rows if changes.is_snapshot[at] else np.concatenate((book, rows)))
                top_levels(book, top)
                if top.tobytes() != shown:
                    shown = top.tobytes()
                    changed.append(at)
            yield changes.event[changed], micros[changed], tops[np.array(changed, np.int64) - first]


def _snapshots(day: SymbolDay, count: int) -> Iterator[Rows]:
    for event, micros, tops in _tops(day, count):
        columns = {}
        for rank in range(count):
            for side, name in ((1, "asks"), (0, "bids")):
                columns[f"{name}[{rank}].price"], columns[f"{name}[{rank}].amount"] = level_columns(
                    tops, side, rank
                )
        yield event, micros, columns


def _quotes(day: SymbolDay) -> Iterator[Rows]:
    for event, micros, tops in _tops(day, 1):
        (bid, bid_size), (ask, ask_size) = level_columns(tops, 0, 0), level_columns(tops, 1, 0)
        yield (
            event,
            micros,
            {"ask_amount": ask_size, "ask_price": ask, "bid_price": bid, "bid_amount": bid_size},
        )


def _tickers(day: SymbolDay) -> Iterator[Rows]:
    """One running state of all the symbol's ticker channels, with a row whenever it changes."""
    state: dict[str, Array] = {}
    for table in day.rows("tickers"):
        filled: dict[str, Array] = {}
        for name, source in _TICKER.items():
            values = (
                whole(table[source]) if source in table.column_names else pa.nulls(len(table), pa.int64())
            )
            if name == "open_interest" and _CONTRACTS in table.column_names:
                values = pc.coalesce(whole(table[_CONTRACTS]), values)
            if pa.types.is_timestamp(values.type):
                micros = integers(table, source) // 1000
                values = pa.array(micros, mask=micros == 0)
            filled[name] = pc.fill_null_forward(
                pa.concat_arrays([state.get(name, pa.nulls(1, values.type)), values])
            )
            state[name] = filled[name][-1:]
        changed = differs(pa.table(filled), filled)[1:]
        kept = {name: column[1:].filter(changed) for name, column in filled.items()}
        yield integers(table, "ts_event")[changed], integers(table, "ts_recv")[changed] // 1000, kept

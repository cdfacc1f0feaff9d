"""Tardis's CSV data types."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import integers
from recorder.arrays.types import Array, Column, Indices
from recorder.base.errors import choose
from recorder.book import array_book
from recorder.book.best_levels import ASK, BID
from recorder.read.export.files import safe_name
from recorder.read.present.book_changes import as_differences, day_frames
from recorder.read.present.book_steps import BookFollower, ChangeFilter, Steps
from recorder.read.present.symbol_days import SymbolDay, is_in_its_place
from recorder.read.scan.columns import differs, is_word, whole
from recorder.venues import decoder_of, venue_of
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


class TardisRows(NamedTuple):
    event: Indices  # the venue's time, in ns
    local: Indices  # in µs
    columns: Mapping[str, Column]


def choose_type(word: str) -> str:
    sized = re.fullmatch(r"book_snapshot_[1-9]\d{0,2}", word.strip().lower())
    return sized[0] if sized else choose("Tardis data type", word, TYPES)


def source_table(kind: str) -> str:
    if kind in ("trades", "liquidations"):
        return kind
    return "tickers" if kind == "derivative_ticker" else "books"


def shown_levels(kind: str) -> int:
    """How many levels a side a data type of books presents as the best."""
    return int(kind.rpartition("_")[2]) if kind.startswith("book_snapshot_") else 1


def _exchange_id(day: SymbolDay) -> str:
    usual = day.exchange + ("" if day.market == "spot" else "-futures")
    return venue_of(day.exchange).tardis_ids.get(day.market, usual)


def file_path(day: SymbolDay, kind: str) -> Path:
    """Tardis's layout. Where it is we who put markets under one id, all but the first add their name."""
    own = _exchange_id(day)
    venue = venue_of(day.exchange)
    first = next((m for m in venue.markets if _exchange_id(replace(day, market=m)) == own), None)
    usual = day.market in (first, *venue.tardis_ids)
    name = safe_name(day.symbol.upper()) + ("" if usual else f".{safe_name(day.market)}")
    return Path(_exchange_id(day), kind, *day.day.split("-"), f"{name}.csv.gz")


def tardis_rows(day: SymbolDay, kind: str) -> Iterator[pa.Table]:
    makers: dict[str, Callable[[SymbolDay], Iterator[TardisRows]]] = {
        "trades": _trades,
        "incremental_book_L2": _increments,
        "quotes": _quotes,
        "derivative_ticker": _tickers,
        "liquidations": _liquidations,
    }
    make = makers.get(kind) or partial(_snapshots, count=shown_levels(kind))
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


def _trades(day: SymbolDay) -> Iterator[TardisRows]:
    for table in day.rows("trades"):
        live = table.filter(is_in_its_place(table))  # Tardis has only what came as it happened
        columns = {
            "id": live["trade_id"],
            "side": live["side"],
            "price": live["price"],
            "amount": live["size"],
        }
        yield TardisRows(integers(live, "ts_event"), integers(live, "ts_recv") // 1000, columns)


def _liquidations(day: SymbolDay) -> Iterator[TardisRows]:
    """Where the venue says how much of an order was filled, Tardis has only the filled ones, at that size."""
    for table in day.rows("liquidations"):
        amount = "size"
        if "filled_size" in table.column_names:
            table = table.filter(is_word(table["status"], "FILLED"))
            amount = "filled_size"
        columns: dict[str, Column] = {
            "id": pa.nulls(len(table), pa.string()),
            "side": table["side"],
            "price": table["price"],
            "amount": table[amount],
        }
        yield TardisRows(integers(table, "ts_event"), integers(table, "ts_recv") // 1000, columns)


def _increments(day: SymbolDay) -> Iterator[TardisRows]:
    last = 0
    for changes in as_differences(day, decoder_of(day.exchange).tardis_book_time):
        micros = _distinct_micros(changes.ts, last)
        counts = np.diff(changes.bounds)
        price, amount = array_book.from_levels(changes.levels)
        columns: dict[str, Column] = {
            "is_snapshot": pa.array(np.repeat(changes.is_snapshot, counts)),
            "side": pa.DictionaryArray.from_arrays(
                array_book.are_bids(changes.levels).astype(np.int32), _SIDES
            ),
            "price": price,
            "amount": amount,
        }
        last = int(micros[-1])
        yield TardisRows(np.repeat(changes.event, counts), np.repeat(micros, counts), columns)


def _best_changes(day: SymbolDay, count: int) -> Iterator[tuple[Steps, Indices]]:
    """The best levels after each frame that changed them, and its local time."""
    follower = BookFollower(count)
    changes = ChangeFilter()
    last = 0
    for frames in day_frames(day, decoder_of(day.exchange).tardis_book_time):
        for steps in follower.follow(frames):
            steps = steps.take(np.flatnonzero(steps.is_known))
            steps = steps.take(np.flatnonzero(changes.changes(steps)))
            if len(steps):
                micros = _distinct_micros(steps.ts, last)
                last = int(micros[-1])
                yield steps, micros


def _snapshots(day: SymbolDay, count: int) -> Iterator[TardisRows]:
    for steps, micros in _best_changes(day, count):
        columns = {}
        for rank in range(count):
            for side, name in ((ASK, f"asks[{rank}]"), (BID, f"bids[{rank}]")):
                columns[f"{name}.price"], columns[f"{name}.amount"] = steps.level_columns(side, rank)
        yield TardisRows(steps.event, micros, columns)


def _quotes(day: SymbolDay) -> Iterator[TardisRows]:
    for steps, micros in _best_changes(day, 1):
        bid, bid_size = steps.level_columns(BID, 0)
        ask, ask_size = steps.level_columns(ASK, 0)
        columns = {"ask_amount": ask_size, "ask_price": ask, "bid_price": bid, "bid_amount": bid_size}
        yield TardisRows(steps.event, micros, columns)


def _tickers(day: SymbolDay) -> Iterator[TardisRows]:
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
        yield TardisRows(
            integers(table, "ts_event")[changed], integers(table, "ts_recv")[changed] // 1000, kept
        )

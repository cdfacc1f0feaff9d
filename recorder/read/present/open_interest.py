"""Open interest at each change, in the base coin and in the quote."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import exact_floats, integers, table_of, to_arrow
from recorder.arrays.types import Column, Floats
from recorder.base.caller_warnings import warn_caller
from recorder.base.text import some_of
from recorder.base.times import MINUTE
from recorder.read.present.contracts import contracts_of
from recorder.read.present.tables import changed_rows, table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, InstrumentName, by_instrument
from recorder.read.select import Selection
from recorder.venues import decoder_of
from recorder.venues.schema import OPEN_INTEREST, OPEN_INTEREST_CONTRACTS

NO_OPEN_INTEREST = "no open interest"
_OLDEST_PRICE = 5 * MINUTE
_HEAD = ("ts_recv", "ts_event", *INSTRUMENT)
_PRICES = ("mark_price", "last")  # the first that a row has counts
_QUOTE_VALUES = ("open_interest_value", "open_interest_usd")  # as some venues send it
_ONE_SIDE = "single_open_interest"  # of a venue whose usual figure counts longs and shorts both
_FIGURES = ("coins", "contracts", "quote", "price", "own_unit")


def open_interest(index: ArchiveIndex, selection: Selection) -> pa.Table:
    """What the venue does not send is worked out from the contract, and the last mark or trade price."""
    tickers = index.schema("tickers", selection)
    schema = pa.schema([*map(tickers.field, _HEAD), *(pa.field(name, pa.float64()) for name in _FIGURES)])
    rows = changed_rows(_with_prices(index, selection, tickers), schema, ["own_unit"])
    coins, counted, quote, price = (
        exact_floats(rows, name) for name in ("coins", "contracts", "quote", "price")
    )
    contracts = contracts_of(index, rows)
    coins_by_contract, quote_by_contract = contracts.values(price, counted)
    coins = _first_known(coins, coins_by_contract)
    quote = _first_known(quote, quote_by_contract, coins * price)

    lacking = {str(name) for name, _ in by_instrument(rows.filter(np.isnan(coins) | np.isnan(quote)))}
    if lacking:
        warn_caller(
            f"some open interest of {some_of(sorted(lacking))} is null in coins or in the quote, for want of "
            f"the contract's size, or of a mark or last price in the {_OLDEST_PRICE // MINUTE} min before"
        )
    _warn_of_both_sides({name.exchange for name, _ in by_instrument(rows)})
    columns: dict[str, Column] = {name: rows[name] for name in _HEAD}
    for name, values in (("base_open_interest", coins), ("quote_open_interest", quote)):
        columns[name] = to_arrow(values, np.isnan(values))
    return table_of(columns)


def _warn_of_both_sides(exchanges: set[str]) -> None:
    doubled = {
        exchange
        for exchange in exchanges
        if any(column.name == _ONE_SIDE for column in decoder_of(exchange).tables["tickers"].columns)
    }
    if doubled and doubled != exchanges:
        warn_caller(
            f"the open interest of {some_of(sorted(doubled))} counts both sides of each contract, so it "
            f"does not compare with the others'; `tickers` has one side as {_ONE_SIDE}"
        )


def _with_prices(index: ArchiveIndex, selection: Selection, tickers: pa.Schema) -> Iterator[pa.Table]:
    """The rows that have open interest, each with its instrument's last price."""
    wanted = (*_HEAD, *_PRICES, *_QUOTE_VALUES, OPEN_INTEREST.name, OPEN_INTEREST_CONTRACTS.name)
    schema = pa.schema(field for field in tickers if field.name in wanted)
    last_prices: dict[InstrumentName, tuple[int, float]] = {}
    lead_in = selection.during(selection.start - _OLDEST_PRICE, selection.end)
    for piece in table_pieces(index, "tickers", lead_in, schema):
        ts = integers(piece, "ts_recv")
        own_price = _first_known(*(exact_floats(piece, name) for name in _PRICES))
        price = np.empty(len(piece))
        for name, rows in by_instrument(piece):
            priced = rows[~np.isnan(own_price[rows])]
            earlier_ts, earlier_price = last_prices.get(name, (0, np.nan))
            times = np.append(earlier_ts, ts[priced])
            prices = np.append(earlier_price, own_price[priced])
            last = np.searchsorted(priced, rows, "right")
            price[rows] = np.where(ts[rows] - times[last] <= _OLDEST_PRICE, prices[last], np.nan)
            last_prices[name] = int(times[-1]), float(prices[-1])
        coins = exact_floats(piece, OPEN_INTEREST.name)
        contracts = exact_floats(piece, OPEN_INTEREST_CONTRACTS.name)
        quote = _first_known(*(exact_floats(piece, name) for name in _QUOTE_VALUES))
        own_unit = _first_known(contracts, coins)  # the others change with the price too
        columns: dict[str, Column] = {name: piece[name] for name in _HEAD}
        for name_of_figure, values in zip(_FIGURES, (coins, contracts, quote, price, own_unit), strict=True):
            columns[name_of_figure] = to_arrow(values)
        yield table_of(columns).filter(~np.isnan(own_unit) & (ts >= selection.start))


def _first_known(first: Floats, *others: Floats) -> Floats:
    for other in others:
        first = np.where(np.isnan(first), other, first)
    return first

"""`Archive`'s methods for bars, funding and open interest."""

from typing import TYPE_CHECKING, Literal, Unpack, overload

import pyarrow as pa

from recorder.base.times import DurationLike
from recorder.read.archive.calls import Calls, MarketOptions, Rows, Time
from recorder.read.present.bars import BarSize, trade_bars
from recorder.read.present.candles import final_candles
from recorder.read.present.funding import NO_RATE, NO_SETTLEMENT, funding_changes, settled_funding
from recorder.read.present.open_interest import NO_OPEN_INTEREST, open_interest
from recorder.read.select import Names, Selection

if TYPE_CHECKING:
    import pandas as pd


class _FundingOptions(MarketOptions, total=False):
    settled: bool


class SeriesCalls(Calls):
    def candles(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        interval: str | None = None,
        market: Names = None,
        kind: Names = None,
    ) -> "pd.DataFrame":
        """The last update of each of the venue's bars that opens from `start` to `end`."""
        selection = Selection.parse(exchange, symbol, start, end, market, kind=kind)
        return self._frame(final_candles(self._index, selection, interval), ["candles"], selection)

    def bars(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        every: DurationLike | None = None,
        ticks: int | None = None,
        volume: float | None = None,
        notional: float | None = None,
        market: Names = None,
        kind: Names = None,
    ) -> "pd.DataFrame":
        """Bars of trades, by `ts_event`. `has_gap` marks those that may lack some.

        `every="1M"` is a calendar month, and `"1m"` a minute. `volume` is in the venue's unit, and `notional`
        in the quote coin.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, kind=kind)
        rows = trade_bars(self._index, selection, BarSize(every, ticks, volume, notional))
        return self._frame(rows, ["trades"], selection)

    @overload
    def funding(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[False] = False, **options: Unpack[_FundingOptions],
    ) -> "pd.DataFrame": ...  # fmt: skip
    @overload
    def funding(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[True], **options: Unpack[_FundingOptions],
    ) -> pa.Table: ...  # fmt: skip
    def funding(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, kind: Names = None, settled: bool = False, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Each contract's funding rate as it is predicted: a row for each change, and for each new period.

        `settled` gives instead one row for each settlement in the span, with the last rate before it.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, kind=kind)
        read = settled_funding if settled else funding_changes
        lack = NO_SETTLEMENT if settled else NO_RATE
        return self._answer(read(self._index, selection), ["tickers"], selection, arrow, lack)

    @overload
    def open_interest(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[False] = False, **options: Unpack[MarketOptions],
    ) -> "pd.DataFrame": ...  # fmt: skip
    @overload
    def open_interest(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[True], **options: Unpack[MarketOptions],
    ) -> pa.Table: ...  # fmt: skip
    def open_interest(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, kind: Names = None, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Each contract's open interest at each change, in the base coin and in the quote."""
        selection = Selection.parse(exchange, symbol, start, end, market, kind=kind)
        rows = open_interest(self._index, selection)
        return self._answer(rows, ["tickers"], selection, arrow, NO_OPEN_INTEREST)

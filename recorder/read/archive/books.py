"""`Archive`'s methods for books and quotes."""

from typing import TYPE_CHECKING, Literal, Unpack, overload

import pyarrow as pa

from recorder.base.caller_warnings import warn_caller
from recorder.base.times import DurationLike, TimeLike, parse_interval, parse_time
from recorder.read.archive.calls import Calls, MarketOptions, Rows, Time
from recorder.read.present import book_samples, books, quotes
from recorder.read.present.consolidated import consolidated_quotes
from recorder.read.present.order_book import OrderBook
from recorder.read.present.tables import to_pandas
from recorder.read.scan.unmatched import unmatched_words
from recorder.read.select import Names, Selection, names_one

if TYPE_CHECKING:
    import pandas as pd


class _QuoteSourceOptions(MarketOptions, total=False):
    channel: Names
    beyond_reach: bool


class _QuoteOptions(_QuoteSourceOptions, total=False):
    consolidate: bool


class BookCalls(Calls):
    def book_at(
        self,
        exchange: str,
        symbol: str,
        time: TimeLike,
        market: str | None = None,
        *,
        channel: str | None = None,
        kind: str | None = None,
        beyond_reach: bool = False,
    ) -> OrderBook:
        """The book after every frame received up to and including `time`.

        Raises `BookUnknown` inside a gap, and until the next snapshot. Of several book channels, the
        fullest that is known at that time is used. For `beyond_reach`, see `OrderBook`.
        """
        selection = Selection.parse(exchange, symbol, market=market, channel=channel, kind=kind)
        return books.book_at(self._index, selection, parse_time(time), beyond_reach=beyond_reach)

    def sample_books(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, every: DurationLike | None = "1s", depth: int = 10, market: Names = None, channel: Names = None,
        kind: Names = None, beyond_reach: bool = False,
    ) -> "pd.DataFrame":  # fmt: skip
        """The best `depth` levels at each step, indexed by time. Where `is_known` is false they are null.

        `every=None` gives a row at each change of them. A list, a pattern or None for `exchange`, `symbol`
        or `market` gives one long table, with those three as columns.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        several = not (names_one(exchange) and names_one(symbol) and (market is None or names_one(market)))
        interval = None if every is None else parse_interval(every)
        rows = book_samples.sample_books(
            self._index, selection, interval, depth, several=several, beyond_reach=beyond_reach
        )
        if several:
            warn_caller(unmatched_words(self._index, ["books"], selection))
        return to_pandas(rows).set_index("ts")

    @overload
    def quotes(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[False] = False, **options: Unpack[_QuoteOptions],
    ) -> "pd.DataFrame": ...  # fmt: skip
    @overload
    def quotes(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[True], **options: Unpack[_QuoteOptions],
    ) -> pa.Table: ...  # fmt: skip
    def quotes(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, channel: Names = None, consolidate: bool = False, beyond_reach: bool = False,
        kind: Names = None, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """The best bid and ask at each change. A row of nulls marks the start of a gap.

        `consolidate` gives the best of each pair across the selected venues, and whose each side is.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        read = consolidated_quotes if consolidate else quotes.quotes
        rows = read(self._index, selection, beyond_reach=beyond_reach)
        return self._answer(rows, ["books", "tickers"], selection, arrow)

    @overload
    def trades_with_quotes(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[False] = False, **options: Unpack[_QuoteSourceOptions],
    ) -> "pd.DataFrame": ...  # fmt: skip
    @overload
    def trades_with_quotes(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[True], **options: Unpack[_QuoteSourceOptions],
    ) -> pa.Table: ...  # fmt: skip
    def trades_with_quotes(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, channel: Names = None, kind: Names = None, beyond_reach: bool = False,
        arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Each trade with the last quote received before it; null in a gap, and for `is_history` trades.

        `channel` names the source of the quotes, or of the trades, or in a list both.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        rows = quotes.trades_with_quotes(self._index, selection, beyond_reach=beyond_reach)
        of_quotes = selection.channels_of(["books", "tickers"])
        if of_quotes.filter.channels:
            warn_caller(unmatched_words(self._index, ["books", "tickers"], of_quotes))
        return self._answer(rows, ["trades"], selection.channels_of(["trades"]), arrow)

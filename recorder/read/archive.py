"""`recorder.Archive`: the Python interface."""

import os
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict, Unpack, overload

import pyarrow as pa

from recorder.base.caller_warnings import warn_caller
from recorder.base.errors import UsageError
from recorder.base.storage.locations import open_folder
from recorder.base.times import FOREVER, DurationLike, TimeLike, parse_interval, parse_time
from recorder.read.audit.streams import audit, verdict_table
from recorder.read.order.time_merge import Slice
from recorder.read.present import bars, book_samples, books, funding, instruments, quotes
from recorder.read.present.batches import BatchLayout
from recorder.read.present.best_frames import BestFrames
from recorder.read.present.consolidated import consolidated_quotes
from recorder.read.present.coverage import coverage
from recorder.read.present.event_builder import events_of
from recorder.read.present.events import Event
from recorder.read.present.order_book import OrderBook
from recorder.read.present.outliers import outlier_warning
from recorder.read.present.replay import replay_slices
from recorder.read.present.speed import paced, parse_speed
from recorder.read.present.tables import load_table, to_pandas
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.parts import Columns
from recorder.read.scan.unmatched import mixed_sides, no_match, only_gaps, unmatched_words
from recorder.read.select import Names, Selection, choose_tables, listed, names_one, stream_tables
from recorder.venues.instruments import INSTRUMENTS

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow.dataset as ds

Time: TypeAlias = TimeLike | None
Rows: TypeAlias = "pd.DataFrame | pa.Table"


class _Market(TypedDict, total=False):
    market: Names


class _LoadOptions(_Market, total=False):
    channel: Names
    columns: Sequence[str] | None
    normalize: bool


class _QuoteSourceOptions(_Market, total=False):
    channel: Names
    beyond_reach: bool


class _QuoteOptions(_QuoteSourceOptions, total=False):
    consolidate: bool


class _InstrumentOptions(_Market, total=False):
    symbol: Names
    start: Time
    end: Time
    history: bool


class Archive:
    """A data directory or an `s3://` store, including what is recorded and not yet rolled.

    `exchange`, `symbol`, `market` and `channel` each take a name or a list. Symbols ignore case and
    separators; `BTC*` is a pattern, and `BTC/USDT:USDT` the perpetual. Channels may be the config's words.
    `start` is inclusive and `end` exclusive; a time without a zone is UTC. A name that matches nothing warns.
    """

    def __init__(self, data: str | os.PathLike[str] = "data") -> None:
        self._data = data
        self._index = ArchiveIndex(open_folder(data))

    def __repr__(self) -> str:
        return f"Archive({self._index.folder.location!r})"

    def __reduce__(self) -> tuple[type["Archive"], tuple[str | os.PathLike[str]]]:
        return Archive, (self._data,)

    @overload
    def load(
        self, table: str, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[False] = False, **options: Unpack[_LoadOptions],
    ) -> "pd.DataFrame": ...  # fmt: skip
    @overload
    def load(
        self, table: str, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[True], **options: Unpack[_LoadOptions],
    ) -> pa.Table: ...  # fmt: skip
    @overload
    def load(
        self, table: str, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: bool, **options: Unpack[_LoadOptions],
    ) -> Rows: ...  # fmt: skip
    def load(
        self, table: str, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, channel: Names = None, columns: Sequence[str] | None = None,
        normalize: bool = False, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """A table's rows in order of `ts_recv`, as a DataFrame or, with `arrow`, a `pyarrow.Table`.

        `normalize` adds `base_size` and `quote_size`, which are null where the contract is unknown.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        (name,) = choose_tables(table)
        warn_caller(mixed_sides(self._index, [name], selection))
        load = instruments.load_normalized if normalize else load_table
        return self._answer(load(self._index, name, selection, listed(columns)), [name], selection, arrow)

    def scan(
        self, table: str, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, channel: Names = None,
    ) -> "ds.Dataset":  # fmt: skip
        """The rows of `load` as a lazy dataset for Polars or DuckDB, in no particular order."""
        from recorder.read.scan.dataset import selected_dataset

        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        (name,) = choose_tables(table)
        warn_caller(unmatched_words(self._index, [name], selection))
        warn_caller(mixed_sides(self._index, [name], selection))
        return self._index.retrying(lambda: selected_dataset(self._index, name, selection))

    def replay(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        table: Names = None,
        market: Names = None,
        channel: Names = None,
        speed: float | None = None,
        follow: bool = False,
        depth: int | None = None,
        beyond_reach: bool = False,
    ) -> Iterator[Event]:
        """Typed events in order of `ts_recv`. Each book opens with its state at `start`.

        `speed=1` is real time, and the default is flat out. `follow` waits for a running daemon's data.
        With `depth`, each `Book` is a snapshot of that many best levels, and comes when they change.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        best = None if depth is None else BestFrames(depth, beyond_reach=beyond_reach)
        pieces = self._replay(choose_tables(table), selection, None, follow, best=best, with_reach=True)
        batches = chain.from_iterable(map(events_of, pieces))
        return chain.from_iterable(paced(batches, parse_speed(speed or 0)))

    def replay_batches(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        table: Names = None,
        market: Names = None,
        channel: Names = None,
        columns: Sequence[str] | None = None,
        follow: bool = False,
    ) -> Iterator[dict[str, pa.Table]]:
        """The same replay as successive spans of time: for each, a `pyarrow.Table` per table that has rows.

        Exchange, market, symbol, channel and side are dictionary-encoded. Each table has those of `columns`
        that it knows, and is left out if it knows none.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        layout = BatchLayout(self._index, choose_tables(table), selection, listed(columns))
        return map(layout.batch, self._replay(layout.tables, selection, layout.columns, follow))

    def book_at(
        self,
        exchange: str,
        symbol: str,
        time: TimeLike,
        market: str | None = None,
        *,
        channel: str | None = None,
        beyond_reach: bool = False,
    ) -> OrderBook:
        """The book after every frame received up to and including `time`.

        Raises `BookUnknown` inside a gap, and until the next snapshot. Of several book channels, the
        fullest that is known at that time is used. For `beyond_reach`, see `OrderBook`.
        """
        selection = Selection.parse(exchange, symbol, market=market, channel=channel)
        return books.book_at(self._index, selection, parse_time(time), beyond_reach=beyond_reach)

    def sample_books(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, every: DurationLike | None = "1s", depth: int = 10, market: Names = None, channel: Names = None,
        beyond_reach: bool = False,
    ) -> "pd.DataFrame":  # fmt: skip
        """The best `depth` levels at each step, indexed by time. Where `is_known` is false they are null.

        `every=None` gives a row at each change of them. A list, a pattern or None for `exchange`, `symbol`
        or `market` gives one long table, with those three as columns.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        several = not (names_one(exchange) and names_one(symbol) and (market is None or names_one(market)))
        interval = None if every is None else parse_interval(every)
        rows = book_samples.sample_books(
            self._index, selection, interval, depth, several=several, beyond_reach=beyond_reach
        )
        if several:
            warn_caller(unmatched_words(self._index, ["books"], selection))
        return to_pandas(rows).set_index("ts")

    def candles(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        interval: str | None = None,
        market: Names = None,
    ) -> "pd.DataFrame":
        """The last update of each of the venue's bars that opens from `start` to `end`."""
        selection = Selection.parse(exchange, symbol, start, end, market)
        return self._frame(bars.final_candles(self._index, selection, interval), ["candles"], selection)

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
        market: Names = None,
    ) -> "pd.DataFrame":
        """Time, tick or volume bars from trades, by `ts_event`. `has_gap` marks those that may lack some.

        `every="1M"` is a calendar month, and `"1m"` a minute.
        """
        selection = Selection.parse(exchange, symbol, start, end, market)
        rows, outliers = bars.trade_bars(self._index, selection, every, ticks, volume)
        warn_caller(outlier_warning(outliers) if outliers else "")
        return self._frame(rows, ["trades"], selection)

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
        arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """The best bid and ask at each change. A row of nulls marks the start of a gap.

        `consolidate` gives the best of each pair across the selected venues, and whose each side is.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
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
        *, market: Names = None, channel: Names = None, beyond_reach: bool = False, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Each trade with the last quote received before it; null in a gap, and for `is_history` trades.

        `channel` names the source of the quotes, or of the trades, or in a list both.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        rows = quotes.trades_with_quotes(self._index, selection, beyond_reach=beyond_reach)
        of_quotes = selection.channels_of(["books", "tickers"])
        if of_quotes.filter.channels:
            warn_caller(unmatched_words(self._index, ["books", "tickers"], of_quotes))
        return self._answer(rows, ["trades"], selection.channels_of(["trades"]), arrow)

    @overload
    def funding(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[False] = False, **options: Unpack[_Market],
    ) -> "pd.DataFrame": ...  # fmt: skip
    @overload
    def funding(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, arrow: Literal[True], **options: Unpack[_Market],
    ) -> pa.Table: ...  # fmt: skip
    def funding(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """The first funding rate of each contract in the span, and each change of it."""
        selection = Selection.parse(exchange, symbol, start, end, market)
        return self._answer(funding.funding(self._index, selection), ["tickers"], selection, arrow)

    @overload
    def instruments(
        self, exchange: Names = None, at: Time = None,
        *, arrow: Literal[False] = False, **options: Unpack[_InstrumentOptions],
    ) -> "pd.DataFrame": ...  # fmt: skip
    @overload
    def instruments(
        self, exchange: Names = None, at: Time = None,
        *, arrow: Literal[True], **options: Unpack[_InstrumentOptions],
    ) -> pa.Table: ...  # fmt: skip
    def instruments(
        self, exchange: Names = None, at: Time = None,
        *, symbol: Names = None, market: Names = None, start: Time = None, end: Time = None,
        history: bool = False, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Each instrument ever listed, as it stood at `at` or last. `ts_recv` is when it last changed.

        With `history`, `start` or `end`, a row for each listing, change and delisting instead.
        """
        if at is not None and end is not None:
            raise UsageError("give either `at` or `end`")
        selection = Selection.parse(
            exchange, symbol, start, end if at is None else parse_time(at) + 1, market
        )
        rows = instruments.instrument_changes(self._index, selection)
        if not history and start is None and end is None:
            rows = instruments.latest_rows(rows)
        return self._answer(rows, [INSTRUMENTS], selection.during(0, selection.end), arrow)

    def coverage(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        market: Names = None,
        channel: Names = None,
    ) -> "pd.DataFrame":
        """Per public stream: its rows, first and last time, gaps, and the share of time without a gap."""
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        return self._frame(coverage(self._index, selection), stream_tables(), selection)

    def audit(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, channel: Names = None, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Per stream and stretch: complete, incomplete or unproven, by the venue's own accounts."""
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        return self._answer(verdict_table(audit(self._index, selection)), stream_tables(), selection, arrow)

    def _replay(
        self,
        tables: list[str],
        selection: Selection,
        columns: Columns,
        follow: bool,
        *,
        best: BestFrames | None = None,
        with_reach: bool = False,
    ) -> Iterator[Slice]:
        unmatched = unmatched_words(
            self._index, tables, selection.during(0, FOREVER) if follow else selection
        )
        warn_caller(unmatched)
        warn_caller(mixed_sides(self._index, tables, selection))

        def pieces() -> Iterator[Slice]:
            piece = None
            for piece in replay_slices(
                self._index, tables, selection, columns, follow=follow, best=best, with_reach=with_reach
            ):
                yield piece
            if piece is None and not unmatched and not only_gaps(tables):
                warn_caller(no_match(self._index, tables, selection))

        return pieces()

    def _answer(self, rows: pa.Table, tables: Sequence[str], selection: Selection, arrow: bool) -> Rows:
        self._check(rows, tables, selection)
        return rows if arrow else to_pandas(rows)

    def _frame(self, rows: pa.Table, tables: Sequence[str], selection: Selection) -> "pd.DataFrame":
        self._check(rows, tables, selection)
        return to_pandas(rows)

    def _check(self, rows: pa.Table, tables: Sequence[str], selection: Selection) -> None:
        explain = unmatched_words if len(rows) or only_gaps(tables) else no_match
        warn_caller(explain(self._index, tables, selection))

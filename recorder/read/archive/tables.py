"""`Archive`'s methods for the tables as they are stored, and for what they lack."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, Unpack, overload

import pyarrow as pa

from recorder.base.caller_warnings import warn_caller
from recorder.base.errors import UsageError
from recorder.base.times import parse_time
from recorder.read.archive.calls import Calls, MarketOptions, Rows, Time
from recorder.read.audit.streams import audit, verdict_table
from recorder.read.present import instruments
from recorder.read.present.coverage import coverage
from recorder.read.present.loading import LoadedTable, LoadOptions
from recorder.read.scan.unmatched import selection_caveat, unmatched_words
from recorder.read.select import Names, Selection, all_tables, choose_table, listed, stream_tables
from recorder.venues.instruments import INSTRUMENTS

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow.dataset as ds


class _LoadOptions(MarketOptions, total=False):
    channel: Names
    columns: Sequence[str] | None
    normalize: bool
    each_fill_once: bool
    categorical: bool


class _InstrumentOptions(MarketOptions, total=False):
    symbol: Names
    start: Time
    end: Time
    history: bool


class TableCalls(Calls):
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
        kind: Names = None, normalize: bool = False, each_fill_once: bool = False, categorical: bool = False,
        arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """A table's rows in order of `ts_recv`, as a DataFrame or, with `arrow`, a `pyarrow.Table`.

        `normalize` adds `base_size` and `quote_size`. `each_fill_once` leaves out the aggregated trades whose
        fills are there too. `categorical` gives the names and `side` as categories, which take less memory.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        name = choose_table(table, all_tables())
        warn_caller(selection_caveat(self._index, [name], selection))
        options = LoadOptions(listed(columns), normalize, each_fill_once, categorical)
        rows = LoadedTable(self._index, name, selection, options)
        self._check(rows, [name], selection)
        return rows.to_arrow() if arrow else rows.to_pandas()

    def scan(
        self, table: str, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, channel: Names = None, kind: Names = None,
    ) -> "ds.Dataset":  # fmt: skip
        """The rows of `load` as a lazy dataset for Polars or DuckDB, in no particular order."""
        from recorder.read.scan.dataset import selected_dataset

        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        name = choose_table(table, all_tables())
        warn_caller(unmatched_words(self._index, [name], selection))
        warn_caller(selection_caveat(self._index, [name], selection))
        return self._index.retrying(lambda: selected_dataset(self._index, name, selection))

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
        kind: Names = None, history: bool = False, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Each instrument ever listed, as it stood at `at` or last. `ts_recv` is when it last changed.

        With `history`, `start` or `end`, a row for each listing, change and delisting instead.
        """
        if at is not None and end is not None:
            raise UsageError("give either `at` or `end`")
        selection = Selection.parse(
            exchange, symbol, start, end if at is None else parse_time(at) + 1, market, kind=kind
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
        kind: Names = None,
    ) -> "pd.DataFrame":
        """Per public stream: its rows, first and last time, gaps, and the share of time without a gap."""
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        return self._frame(coverage(self._index, selection), stream_tables(), selection)

    def audit(
        self, exchange: Names = None, symbol: Names = None, start: Time = None, end: Time = None,
        *, market: Names = None, channel: Names = None, kind: Names = None, arrow: bool = False,
    ) -> Rows:  # fmt: skip
        """Per stream and stretch: complete, incomplete or unproven, by the venue's own accounts."""
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        return self._answer(verdict_table(audit(self._index, selection)), stream_tables(), selection, arrow)

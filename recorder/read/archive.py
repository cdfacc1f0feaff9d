"""`recorder.Archive`: the Python interface."""

import os
import warnings
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import chain
from typing import TYPE_CHECKING, Any

from recorder.base.storage.locations import open_folder
from recorder.base.times import TimeLike, parse_duration, parse_time
from recorder.read.present import bars, books
from recorder.read.present.coverage import coverage
from recorder.read.present.event_builder import events_of
from recorder.read.present.events import Event
from recorder.read.present.replay import replay_slices
from recorder.read.present.speed import paced, parse_speed
from recorder.read.present.tables import conformed, load_table, to_pandas
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Names, Selection, choose_tables, listed

if TYPE_CHECKING:
    import pandas as pd

Time = TimeLike | None
Duration = str | float | timedelta


class Archive:
    """A data directory or an `s3://` store, including what is recorded and not yet rolled.

    `exchange`, `symbol`, `market` and `channel` each take a name or a list. Symbols ignore case and
    separators. `start` is inclusive and `end` exclusive; a time without a zone is UTC.
    """

    def __init__(self, data: str | os.PathLike[str] = "data") -> None:
        self._data = data
        self._index = ArchiveIndex(open_folder(data))

    def __repr__(self) -> str:
        return f"Archive({self._index.folder.location!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self._data,)

    def load(
        self,
        table: str,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        market: Names = None,
        channel: Names = None,
        columns: Sequence[str] | None = None,
        arrow: bool = False,
    ) -> Any:
        """A table's rows in order of `ts_recv`, as a DataFrame or, with `arrow`, a `pyarrow.Table`."""
        selection, (name,) = (
            Selection.parse(exchange, symbol, start, end, market, channel),
            choose_tables(table),
        )
        rows = self._explained(load_table(self._index, name, selection, listed(columns)), name, selection)
        return rows if arrow else to_pandas(rows)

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
    ) -> Iterator[Event]:
        """Typed events in order of `ts_recv`. Each book opens with its state at `start`.

        `speed=1` is real time, and the default is flat out. `follow` waits for a running daemon's data.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        pieces = replay_slices(self._index, choose_tables(table), selection, follow=follow)
        return chain.from_iterable(
            paced(chain.from_iterable(map(events_of, pieces)), parse_speed(speed or 0))
        )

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
        follow: bool = False,
    ) -> Iterator[dict[str, Any]]:
        """The same replay as successive spans of time: for each, a `pyarrow.Table` per table that has rows.

        Exchange, market, symbol, channel and side are dictionary-encoded.
        """
        selection, tables = (
            Selection.parse(exchange, symbol, start, end, market, channel),
            choose_tables(table),
        )
        schemas = {name: self._index.schema(name, selection, coded=True) for name in tables}
        return (
            {
                name: conformed((rows for key, rows in piece.tables.items() if key[1] == name), schemas[name])
                for name in dict.fromkeys(name for _, name in piece.tables)
            }
            for piece in replay_slices(self._index, tables, selection, follow=follow)
        )

    def book_at(
        self,
        exchange: str,
        symbol: str,
        time: TimeLike,
        market: str | None = None,
        *,
        channel: str | None = None,
    ) -> books.OrderBook:
        """The book after every frame received up to and including `time`.

        Raises `BookUnknown` inside a gap, and until the next snapshot. Of several book channels, the
        fullest is used unless `channel` names one.
        """
        selection = Selection.parse(exchange, symbol, market=market, channel=channel)
        return books.book_at(self._index, selection, parse_time(time))

    def sample_books(
        self,
        exchange: str,
        symbol: str,
        start: Time = None,
        end: Time = None,
        *,
        every: Duration = "1s",
        depth: int = 10,
        market: str | None = None,
        channel: str | None = None,
    ) -> "pd.DataFrame":
        """The best `depth` levels at each step, indexed by time. Where `is_known` is false they are null."""
        selection = Selection.parse(exchange, symbol, start, end, market, channel)
        return to_pandas(books.sample_books(self._index, selection, parse_duration(every), depth)).set_index(
            "ts"
        )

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
        return to_pandas(
            self._explained(bars.final_candles(self._index, selection, interval), "candles", selection)
        )

    def bars(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        every: Duration | None = None,
        ticks: int | None = None,
        volume: float | None = None,
        market: Names = None,
    ) -> "pd.DataFrame":
        """Time, tick or volume bars from trades, by `ts_event`. `has_gap` marks those that may lack some."""
        selection = Selection.parse(exchange, symbol, start, end, market)
        length = None if every is None else parse_duration(every)
        return to_pandas(
            self._explained(
                bars.trade_bars(self._index, selection, length, ticks, volume), "trades", selection
            )
        )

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
        return to_pandas(self._explained(coverage(self._index, selection), "", selection))

    def _explained(self, rows: Any, table: str, selection: Selection) -> Any:
        if not rows.num_rows and "gaps" not in table:
            warnings.warn(self._index.hint([table], selection), stacklevel=3)
        return rows

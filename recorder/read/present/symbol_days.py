"""An archive as one symbol and day at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.types import Flags, Indices
from recorder.base.streams import Stream
from recorder.base.symbols import Kind
from recorder.base.times import DAY, SECOND, day_start
from recorder.read.order.time_merge import slices
from recorder.read.present.aggregates import ID_COLUMNS, fill_ids, sums_up
from recorder.read.present.outliers import without_outliers
from recorder.read.scan.archive_index import ArchiveIndex, days_of, rows_within
from recorder.read.scan.columns import flags
from recorder.read.select import Selection
from recorder.venues import venue_of


@dataclass
class SymbolDay:
    """One symbol of one market, for a day or the selected part of it."""

    index: ArchiveIndex
    exchange: str
    market: str
    symbol: str
    day: str
    selection: Selection  # of just that
    streams: dict[str, list[Stream]] = field(default_factory=dict)  # by table, those that have rows
    rows_held: int = 0  # about how many those streams have
    outliers: Counter[str] = field(default_factory=Counter)  # by table, the venue times that were replaced

    @property
    def start(self) -> int:
        return self.selection.start

    @property
    def end(self) -> int:
        return self.selection.end

    @property
    def kind(self) -> Kind:
        return venue_of(self.exchange).kinds.get(self.market, "spot")

    def rows(self, table: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Of any table but `books`, for which see `book_changes`. Each fill counts once."""
        streams = self.streams.get(table)
        if not streams:
            return
        selection = Selection.of(self.exchange, streams).during(self.start, self.end)
        self.start_counting_outliers(table)
        fills = self._doubled_fills(streams, selection) if table == "trades" else None
        if fills is not None and columns is not None:
            columns = list(dict.fromkeys([*columns, *ID_COLUMNS]))
        for piece in slices(self.index, [table], selection, columns):
            rows = piece.tables[self.exchange, table]
            if fills is not None:
                rows = rows.filter(~sums_up(self.exchange, rows, fills))
            if len(rows):
                yield self.without_outliers(table, rows)

    def start_counting_outliers(self, table: str) -> None:
        """An export may read a table several times."""
        self.outliers[table] = 0

    def without_outliers(self, table: str, rows: pa.Table) -> pa.Table:
        rows, count = without_outliers(rows, SECOND)
        self.outliers[table] += count
        return rows

    def _doubled_fills(self, streams: list[Stream], selection: Selection) -> Indices | None:
        """The ids of the single fills that are exported, if aggregates of them may be here too."""
        if len({venue_of(self.exchange).aggregates_trades(stream.channel) for stream in streams}) < 2:
            return None
        found = [np.empty(0, np.int64)]
        for piece in slices(
            self.index, ["trades"], selection, ["channel", "trade_id", "ts_event", "is_history"]
        ):
            rows = piece.tables[self.exchange, "trades"]
            found.append(fill_ids(self.exchange, rows.filter(is_in_its_place(rows))))
        return np.sort(np.concatenate(found))


def is_in_its_place(trades: pa.Table) -> Flags:
    """Those that came as they were made, or lie at the venue's time as a history file's do. Not late ones."""
    is_from_file = integers(trades, "ts_recv") == integers(trades, "ts_event")
    in_place: Flags = ~flags(trades["is_history"]) | is_from_file
    return in_place


def symbol_days(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> list[SymbolDay]:
    found: dict[tuple[str, str, str, str], SymbolDay] = {}
    for day in sorted({day for journal in index.journals(selection) for day in days_of(journal, selection)}):
        midnight = day_start(day)
        of_day = selection.during(max(selection.start, midnight), min(selection.end, midnight + DAY))
        for exchange, extent in index.extents(of_day, tables):
            if extent.last < of_day.start or extent.first >= of_day.end:
                continue
            name = exchange, extent.stream.market, extent.stream.symbol
            if (*name, day) not in found:
                found[*name, day] = SymbolDay(index, *name, day, of_day.of_instrument(*name))
            found[*name, day].rows_held += rows_within(extent, of_day)
            found[*name, day].streams.setdefault(extent.table, []).append(extent.stream)
    return list(found.values())

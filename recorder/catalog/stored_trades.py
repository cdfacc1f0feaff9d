"""Looks a series' trades up in the Parquet, by the venue's time."""

from collections.abc import Iterable
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import FOREVER, MINUTE, day_of
from recorder.catalog.checkpoint import Checkpoint, File, list_checkpoints, read_checkpoint
from recorder.catalog.row_groups import Where, open_listed, scan
from recorder.journal.segments import exchange_of
from recorder.venues import venue_of
from recorder.venues.schema import TRADES

KEY_COLUMNS = ["trade_id", "ts_event", "price", "size", "side"]
READ_COLUMNS = [*KEY_COLUMNS, "channel", "ts_recv"]
CLOCK_SKEW = MINUTE  # by which a trade can be received before the venue says that it was made


def series_filter(series: Stream, first: int, last: int) -> Where:
    return Where([series.market], [series.symbol], start=max(first, 0), end=last + 1, time="ts_event")


def of_series(journal: str, series: Stream, numbers: Numbers, tables: Iterable[pa.Table]) -> pa.Table:
    """Of one symbol's trades, the KEY_COLUMNS of those that belong to a `Venue.trade_series`."""
    venue = venue_of(exchange_of(journal))
    schema = pa.schema(map(TRADES.arrow(numbers).field, KEY_COLUMNS))
    found = [schema.empty_table()]
    for table in filter(len, tables):
        channels = table["channel"].cast(pa.string())
        own = [
            name
            for name in channels.unique().to_pylist()
            if name and venue.trade_series(series._replace(channel=name)) == series
        ]
        table = table.filter(pc.is_in(channels, pa.array(own, pa.string())))
        found.append(table.select(KEY_COLUMNS).cast(schema))
    return pa.concat_tables(found)


class StoredTrades:
    """The trades that a day's recording is matched against: its own so far, and those of earlier days.

    The day's own history is left out, since that gives way to the recording.
    """

    def __init__(self, folder: Folder, current: Checkpoint) -> None:
        self._folder = folder
        self._current = current
        self._read: dict[str, Checkpoint] = {}

    @cached_property
    def _paths(self) -> dict[str, list[str]]:
        return list_checkpoints(self._folder, self._current.journal)

    def earlier_days(self, since: str) -> list[Checkpoint]:
        paths = [path for day, own in self._paths.items() if since <= day < self._current.day for path in own]
        for path in paths:
            if path not in self._read:
                self._read[path] = read_checkpoint(self._folder, path)
        return [self._read[path] for path in paths]

    def find(
        self, series: Stream, first: int, last: int, *, history_only: bool, through: int = FOREVER
    ) -> pa.Table:
        """Those made in [first, last], and received up to `through`."""
        files: list[tuple[Checkpoint, File]] = []
        for earlier in self.earlier_days(first_day_to_search(first)):
            files += [
                (earlier, file) for file in earlier.files if earlier.is_history(file) or not history_only
            ]
        if not history_only:
            files += [(self._current, file) for file in self._current.recorded_files()]
        where = series_filter(series, first, last)
        received = Where(end=min(through + 1, FOREVER))
        tables = [
            received.apply(scan(open_listed(self._folder, checkpoint, file), where, READ_COLUMNS))
            for checkpoint, file in files
            if file.table == "trades" and file.last >= first - CLOCK_SKEW
        ]
        return of_series(self._current.journal, series, self._current.numbers, tables)


def first_day_to_search(first: int) -> str:
    """For trades made from that time on."""
    return day_of(max(first - CLOCK_SKEW, 0))


def own_trades(folder: Folder, checkpoint: Checkpoint, series: Stream, first: int, last: int) -> pa.Table:
    """Those made in [first, last] that one checkpoint has recorded."""
    where = series_filter(series, first, last)
    tables = [
        scan(open_listed(folder, checkpoint, file), where, READ_COLUMNS)
        for file in checkpoint.recorded_files()
        if file.table == "trades" and file.last >= first - CLOCK_SKEW
    ]
    return of_series(checkpoint.journal, series, checkpoint.numbers, tables)

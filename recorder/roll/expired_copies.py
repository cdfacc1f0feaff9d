"""Finds a day that would double trades in a store.

The roll keeps an old trade from landing twice by looking it up in the Parquet of earlier days. Where
retention has deleted that from the host, the trade lands again, and the store still has the first copy.
"""

from collections.abc import Iterator

import pyarrow as pa

from recorder.arrays.columns import integers, kept_rows
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, day_start
from recorder.catalog.checkpoint import Checkpoint, File, read_checkpoints
from recorder.catalog.row_groups import Where, matching_groups, open_listed, scan
from recorder.catalog.stored_trades import CLOCK_SKEW, KEY_COLUMNS, first_day_to_search, of_series
from recorder.journal.segments import exchange_of
from recorder.roll.stitch.copies import TIME_PRECISION, copies_among
from recorder.venues import venue_of

_COLUMNS = [*Stream._fields, *KEY_COLUMNS, "ts_recv", "is_history"]


def doubles_stored_trades(folder: Folder, store: Folder, checkpoint: Checkpoint, files: list[File]) -> bool:
    """Whether any of these files of the checkpoint has a trade that an expired day in the store has too."""
    for file in files:
        if file.table == "trades" and (days := _expired_days_reached(folder, checkpoint, file)):
            trades = _late_trades(folder, checkpoint, file, day_start(max(days)) + DAY + CLOCK_SKEW)
            if len(trades) and any(
                _have_a_copy(checkpoint, trades, held) for held in _stored(store, checkpoint, days, trades)
            ):
                return True
    return False


def _expired_days_reached(folder: Folder, checkpoint: Checkpoint, file: File) -> set[str]:
    """The host's expired days from that of the file's oldest trade on."""
    groups = matching_groups(open_listed(folder, checkpoint, file), Where(time="ts_event"))
    since = first_day_to_search(min((first for _, first, _ in groups), default=FOREVER))
    earlier = read_checkpoints(folder, checkpoint.journal, since, checkpoint.day, skip_damaged=True)
    return {other.day for other in earlier if other.expired}


def _late_trades(folder: Folder, checkpoint: Checkpoint, file: File, made_before: int) -> pa.Table:
    """A trade that came as it was made is left out: the roll's own memory has decided on that one."""
    trades = scan(open_listed(folder, checkpoint, file), Where(end=made_before, time="ts_event"), _COLUMNS)
    is_late = integers(trades, "ts_recv") - integers(trades, "ts_event") > CLOCK_SKEW
    return kept_rows(trades, is_late | (integers(trades, "is_history") != 0))


def _stored(store: Folder, checkpoint: Checkpoint, days: set[str], trades: pa.Table) -> Iterator[pa.Table]:
    """From each of the store's files of those days, the trades of the same symbols and time."""
    times = integers(trades, "ts_event")
    where = Where(
        symbols={stream.symbol for stream in _streams(trades)},
        start=int(times.min()) - TIME_PRECISION,
        end=int(times.max()) + TIME_PRECISION + 1,
        time="ts_event",
    )
    for other in read_checkpoints(store, checkpoint.journal, min(days), checkpoint.day, skip_damaged=True):
        for file in other.files:
            if other.day in days and file.table == "trades" and file.last >= where.start - CLOCK_SKEW:
                yield scan(open_listed(store, other, file), where, _COLUMNS)


def _have_a_copy(checkpoint: Checkpoint, trades: pa.Table, held: pa.Table) -> bool:
    venue = venue_of(exchange_of(checkpoint.journal))
    held_symbols = {stream.symbol for stream in _streams(held)}
    for stream in _streams(trades):
        if stream.symbol in held_symbols:
            own = Where([stream.market], [stream.symbol], [stream.channel]).apply(trades)
            of_symbol = Where([stream.market], [stream.symbol]).apply(held)
            series = of_series(
                checkpoint.journal, venue.trade_series(stream), checkpoint.numbers, [of_symbol]
            )
            if copies_among(own, series).any():
                return True
    return False


def _streams(trades: pa.Table) -> list[Stream]:
    names = trades.select(Stream._fields).unify_dictionaries()
    return [Stream(**row) for row in names.group_by(names.column_names).aggregate([]).to_pylist()]

"""Finds a day that would double trades in a store.

The roll keeps an old trade from landing twice by looking it up in the Parquet of earlier days. Where
retention has deleted that from the host, the trade lands again, and the store still has the first copy.
"""

import msgspec
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, day_start
from recorder.catalog.checkpoint import Checkpoint, File, read_checkpoints
from recorder.catalog.row_groups import Where, matching_groups, open_listed, scan
from recorder.catalog.stored_trades import CLOCK_SKEW, KEY_COLUMNS, StoredTrades, first_day_to_search
from recorder.journal.segments import exchange_of
from recorder.roll.stitch.copies import TIME_PRECISION, copies_among
from recorder.venues import venue_of


def doubles_stored_trades(folder: Folder, store: Folder, checkpoint: Checkpoint, files: list[File]) -> bool:
    """Whether any of these files of the checkpoint has a trade that an earlier day of the store has too."""
    earlier_days = StoredTrades(store, msgspec.structs.replace(checkpoint, files=[]))
    venue = venue_of(exchange_of(checkpoint.journal))
    for file in files:
        trades = _trades_of_expired_days(folder, checkpoint, file) if file.table == "trades" else None
        if trades is None:
            continue
        for stream in {Stream(**names) for names in trades.select(Stream._fields).to_pylist()}:
            own = Where([stream.market], [stream.symbol], [stream.channel]).apply(trades)
            times = integers(own, "ts_event")
            first = int(times.min()) - TIME_PRECISION
            last = int(times.max()) + TIME_PRECISION
            held = earlier_days.find(venue.trade_series(stream), first, last, history_only=False)
            if copies_among(own, held).any():
                return True
    return False


def _trades_of_expired_days(folder: Folder, checkpoint: Checkpoint, file: File) -> pa.Table | None:
    parquet = open_listed(folder, checkpoint, file)
    oldest = min((first for _, first, _ in matching_groups(parquet, Where(time="ts_event"))), default=FOREVER)
    since = first_day_to_search(oldest)
    earlier = read_checkpoints(folder, checkpoint.journal, since, checkpoint.day, skip_damaged=True)
    expired_days = [other.day for other in earlier if other.expired]
    if not expired_days:
        return None
    made_by_then = Where(end=day_start(max(expired_days)) + DAY + CLOCK_SKEW, time="ts_event")
    return scan(parquet, made_by_then, [*Stream._fields, *KEY_COLUMNS, "is_history"])

"""The venues' own bars, each as it last stood."""

import numpy as np
import pyarrow as pa

from recorder.base.errors import UsageError
from recorder.read.present.tables import load_table
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, differs, is_word
from recorder.read.select import Selection
from recorder.venues.intervals import standard_interval


def final_candles(index: ArchiveIndex, selection: Selection, interval: str | None) -> pa.Table:
    table = load_table(index, "candles", selection, time="ts_open")
    if interval is not None:
        if (standard := standard_interval(interval.strip())) is None:
            raise UsageError(f"{interval!r} is not an interval; write it like 1m, 4h, 1d or 1M")
        table = table.filter(is_word(table["interval"], standard))
    bar = [*INSTRUMENT, "interval", "ts_open"]
    table = table.sort_by([(name, "ascending") for name in (*bar, "ts_recv")])
    is_last_of_bar = np.roll(differs(table, bar), -1)
    return table.filter(is_last_of_bar)

"""Lets each liquidation through once. They have no ids, so they are counted as such trades are."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import floats, integers
from recorder.arrays.groups import groups, runs
from recorder.roll.stitch.state import State
from recorder.roll.stitch.trades import TradeCounts


def unique_liquidations(state: State, table: pa.Table) -> pa.Table:
    """Choosing a leading connection would not do: two events of one instant have no order."""
    is_buy = pc.equal(table["side"], pa.scalar("buy")).to_numpy()
    parts = integers(table, "ts_event"), floats(table, "price"), floats(table, "size"), is_buy
    conns, keep = integers(table, "conn"), np.zeros(table.num_rows, bool)
    for stream, rows in groups(integers(table, "stream")):
        counted = state.counted.setdefault(stream, TradeCounts())
        keys = list(zip(*(part[rows].tolist() for part in parts), strict=True))
        for start, end in runs(conns[rows]):
            keep[rows[start:end][counted.increment(int(conns[rows[start]]), keys[start:end])]] = True
        counted.forget(state.is_open)
    return table if keep.all() else table.filter(keep)

"""Tables with the columns of a best quote."""

import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import floats, to_arrow

QUOTE_COLUMNS = ("bid", "bid_size", "ask", "ask_size")


def without_empty_quotes(table: pa.Table) -> pa.Table:
    """Venues write a side that has no orders as a price of 0. It becomes null, and so does its size."""
    for side in ("bid", "ask"):
        if table[side].null_count == len(table):
            continue
        is_empty = floats(table, side) == 0
        if table[side].null_count:
            is_empty &= table[side].is_valid().to_numpy()
        if is_empty.any():
            for name in (side, f"{side}_size"):
                values = pc.if_else(to_arrow(is_empty), pa.scalar(None, table[name].type), table[name])
                table = table.set_column(table.column_names.index(name), name, values)
    return table

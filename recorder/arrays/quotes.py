"""Tables with the columns of a best quote."""

import pyarrow as pa
import pyarrow.compute as pc

QUOTE_COLUMNS = ("bid", "bid_size", "ask", "ask_size")


def without_empty_quotes(table: pa.Table) -> pa.Table:
    """Venues write a side that has no orders as a price of 0. It becomes null, and so does its size."""
    for side in ("bid", "ask"):
        if table[side].null_count == len(table):
            continue
        kind = table[side].type
        is_empty = pc.equal(table[side], pa.scalar(0).cast(pa.int8()).cast(kind))
        if pc.any(is_empty).as_py():
            for name in (side, f"{side}_size"):
                values = pc.if_else(is_empty.fill_null(False), pa.scalar(None, kind), table[name])
                table = table.set_column(table.column_names.index(name), name, values)
    return table

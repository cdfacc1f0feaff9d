"""A table as bytes, in Arrow's stream format."""

import pyarrow as pa


def encode_rows(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def decode_rows(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()

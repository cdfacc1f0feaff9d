"""The product's columnar decoder, on bare frames."""

import json

import numpy as np
import pyarrow as pa

from recorder.base.streams import Origin
from recorder.roll.stitch.layout import published
from recorder.venues import decoder_of, venue_of
from recorder.venues.decoding import UndecodedFrames, decode_frames


def decode(exchange, payloads, market=None, numbers="float"):
    """Rows per table as dicts, whose ts_recv is the frame's position; and the failures."""
    payloads = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in payloads]
    count, decoder = len(payloads), decoder_of(exchange)
    origins = [Origin(market or venue_of(exchange).markets[0])] * count
    frames = UndecodedFrames(
        np.arange(count), np.zeros(count, np.int64), np.zeros(count, bool), origins, payloads
    )
    decoded, tables = decode_frames(decoder, frames, numbers), {}
    for name, working in decoded.tables.items():
        rows = published(working, decoder.tables[name], exchange, decoded.streams).sort_by("ts_recv")
        plain = [
            column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column
            for column in rows.columns
        ]
        tables[name] = pa.table(plain, rows.column_names).to_pylist()
    return tables, decoded.failures

"""Changes of the funding rate."""

import pyarrow as pa

from recorder.read.present.tables import changed_rows, table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT
from recorder.read.select import Selection
from recorder.venues.schema import TIMESTAMP


def funding(index: ArchiveIndex, selection: Selection) -> pa.Table:
    tickers = index.schema("tickers", selection)
    fields = map(tickers.field, ("ts_recv", "ts_event", *INSTRUMENT, "funding_rate"))
    schema = pa.schema([*fields, pa.field("ts_next_funding", TIMESTAMP)])
    pieces = table_pieces(index, "tickers", selection, schema)
    rated = (piece.filter(piece["funding_rate"].is_valid()) for piece in pieces)
    return changed_rows(rated, schema, ["funding_rate"])

"""Funding rates: each change, or the rate at which each period settled."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, table_of
from recorder.arrays.groups import groups
from recorder.arrays.types import Flags
from recorder.base.caller_warnings import warn_caller
from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR
from recorder.read.present.gaps import find_gaps, overlaps
from recorder.read.present.tables import changed_rows, table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, by_instrument, codes, differs
from recorder.read.select import Selection
from recorder.venues.schema import TIMESTAMP

_SHORTEST_PERIOD = HOUR


def _schema(index: ArchiveIndex, selection: Selection, *more: str) -> pa.Schema:
    tickers = index.schema("tickers", selection)
    fields = map(tickers.field, ("ts_recv", "ts_event", *INSTRUMENT, *more, "funding_rate"))
    return pa.schema([*fields, pa.field("ts_next_funding", TIMESTAMP)])


def _rates(index: ArchiveIndex, selection: Selection, schema: pa.Schema) -> Iterator[pa.Table]:
    for piece in table_pieces(index, "tickers", selection, schema):
        yield piece.filter(piece["funding_rate"].is_valid())


def funding_changes(index: ArchiveIndex, selection: Selection) -> pa.Table:
    """A row whenever the rate changes, and for each new period even if it does not."""
    schema = _schema(index, selection)
    return changed_rows(_rates(index, selection, schema), schema, ["funding_rate", "ts_next_funding"])


def settled_funding(index: ArchiveIndex, selection: Selection) -> pa.Table:
    """For each settlement in the span, the last rate that the venue gave before it."""
    lead_in = selection.during(selection.start - DAY, selection.end)
    schema = _schema(index, selection, "channel")
    last_rates = schema.empty_table()
    for piece in _rates(index, lead_in, schema):
        sent = np.where(
            integers(piece, "ts_event") > 0, integers(piece, "ts_event"), integers(piece, "ts_recv")
        )
        in_time = piece.filter(sent <= integers(piece, "ts_next_funding"))
        last_rates = _last_of_each_period(pa.concat_tables([last_rates, in_time]))
    due = integers(last_rates, "ts_next_funding")
    last_rates = last_rates.filter((selection.start <= due) & (due < selection.end))

    has_passed, is_in_gap = _at_settlement(index, lead_in, last_rates)
    if is_in_gap.any():
        warn_caller(
            f"the recording has a gap at {int(is_in_gap.sum()):,} of the settlements, so their funding_rate "
            f"is null; a gap of over {_SHORTEST_PERIOD // HOUR} h may also hide settlements that have no row"
        )
    rates = last_rates["funding_rate"].take(pa.array(np.arange(len(last_rates)), pa.int64(), mask=is_in_gap))
    columns = {"ts_funding": last_rates["ts_next_funding"]} | {name: last_rates[name] for name in INSTRUMENT}
    table = table_of({**columns, "funding_rate": rates, "ts_recv": last_rates["ts_recv"]})
    return table.filter(has_passed).sort_by([(name, "ascending") for name in ("ts_funding", *INSTRUMENT)])


def _last_of_each_period(rows: pa.Table) -> pa.Table:
    period = [*INSTRUMENT, "ts_next_funding"]
    rows = rows.sort_by([(name, "ascending") for name in (*period, "ts_recv")])
    return rows.filter(np.roll(differs(rows, period), -1))


def _at_settlement(index: ArchiveIndex, selection: Selection, last_rates: pa.Table) -> tuple[Flags, Flags]:
    """Whether the recording went on past each settlement, and whether it had a gap since the last rate."""
    seen = integers(last_rates, "ts_recv")
    due = integers(last_rates, "ts_next_funding")
    has_passed = np.zeros(len(last_rates), bool)
    is_in_gap = np.zeros(len(last_rates), bool)
    by_exchange = {exchange: find_gaps(index, exchange, selection) for exchange in index.exchanges(selection)}
    for name, rows in by_instrument(last_rates):
        gaps = by_exchange[name.exchange]
        channel_numbers, channels = codes(last_rates["channel"].take(rows))
        for number, own in groups(channel_numbers.astype(np.int64)):
            own = rows[own]
            holes = gaps.of(Stream(name.market, name.symbol, channels[number] or ""))
            stop = min((gap.start for gap in holes if gap.is_final_stop), default=gaps.through)
            has_passed[own] = due[own] <= stop
            is_in_gap[own] = has_passed[own] & overlaps(holes, seen[own], due[own])
    return has_passed, is_in_gap

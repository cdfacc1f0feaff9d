"""Funding rates: each change, or the rate at which each period settled."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, table_of
from recorder.arrays.groups import groups
from recorder.arrays.types import Flags, Indices
from recorder.base.caller_warnings import warn_caller
from recorder.base.streams import Stream
from recorder.base.text import some_of
from recorder.base.times import DAY, FOREVER, HOUR, MINUTE
from recorder.read.present.gaps import Gaps, GapSpan, find_gaps, overlaps
from recorder.read.present.tables import changed_rows, table_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import INSTRUMENT, by_instrument, codes, differs
from recorder.read.select import Selection
from recorder.venues.schema import TIMESTAMP

NO_RATE = "no funding rate"
NO_SETTLEMENT = "no funding rate whose settlement lies within the span and the recording"
_SHORTEST_PERIOD = HOUR
_EARLIEST_TURNOVER = 5 * MINUTE  # before a settlement, a venue may already name the next one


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
    gaps = {exchange: find_gaps(index, exchange, lead_in) for exchange in index.exchanges(selection)}
    last_rates = _last_rates(index, lead_in)
    _warn_of_long_gaps(gaps, last_rates, selection)
    due = integers(last_rates, "ts_next_funding")
    last_rates = last_rates.filter((selection.start <= due) & (due < selection.end))

    has_passed, is_in_gap = _at_settlement(gaps, last_rates)
    if is_in_gap.any():
        warn_caller(
            f"the recording has a gap at {int(is_in_gap.sum()):,} of the settlements, so their funding_rate "
            "is null"
        )
    rates = last_rates["funding_rate"].take(pa.array(np.arange(len(last_rates)), pa.int64(), mask=is_in_gap))
    columns = {"ts_funding": last_rates["ts_next_funding"]} | {name: last_rates[name] for name in INSTRUMENT}
    table = table_of({**columns, "funding_rate": rates, "ts_recv": last_rates["ts_recv"]})
    return table.filter(has_passed).sort_by([(name, "ascending") for name in ("ts_funding", *INSTRUMENT)])


def _last_rates(index: ArchiveIndex, selection: Selection) -> pa.Table:
    """The last row of each period, unless the venue moved its settlement to another time."""
    schema = _schema(index, selection, "channel")
    first_rates = last_rates = schema.empty_table()
    for piece in _rates(index, selection, schema):
        sent = np.where(
            integers(piece, "ts_event") > 0, integers(piece, "ts_event"), integers(piece, "ts_recv")
        )
        in_time = piece.filter(sent <= integers(piece, "ts_next_funding"))
        first_rates, last_rates = _ends_of_periods(pa.concat_tables([first_rates, last_rates, in_time]))

    announced = integers(first_rates, "ts_recv")
    last_seen = integers(last_rates, "ts_recv")
    due = integers(last_rates, "ts_next_funding")
    is_moved = np.zeros(len(last_rates), bool)
    for _, rows in by_instrument(last_rates):
        times = np.append(np.sort(announced[rows]), FOREVER)
        next_announced = times[np.searchsorted(times, last_seen[rows], "right")]
        is_moved[rows] = next_announced < due[rows] - _EARLIEST_TURNOVER
    return last_rates.filter(~is_moved)


def _ends_of_periods(rows: pa.Table) -> tuple[pa.Table, pa.Table]:
    """The first and the last row of each period, both in the same order."""
    period = [*INSTRUMENT, "ts_next_funding"]
    rows = rows.sort_by([(name, "ascending") for name in (*period, "ts_recv")])
    is_first = differs(rows, period)
    return rows.filter(is_first), rows.filter(np.roll(is_first, -1))


def _streams(rates: pa.Table) -> Iterator[tuple[str, Stream, Indices]]:
    """Each exchange and stream in the table, and its rows."""
    for name, rows in by_instrument(rates):
        channel_numbers, channels = codes(rates["channel"].take(rows))
        for number, own in groups(channel_numbers.astype(np.int64)):
            yield name.exchange, Stream(name.market, name.symbol, channels[number] or ""), rows[own]


def _interruptions(gaps: Gaps, stream: Stream) -> list[GapSpan]:
    """The stream's gaps, without the end of its recording."""
    return [gap for gap in gaps.of(stream) if not gaps.ends_recording(stream, gap)]


def _warn_of_long_gaps(gaps: dict[str, Gaps], rates: pa.Table, selection: Selection) -> None:
    names = {
        f"{exchange} {stream.market} {stream.symbol}"
        for exchange, stream, _ in _streams(rates)
        for gap in _interruptions(gaps[exchange], stream)
        if min(gap.end, selection.end) - max(gap.start, selection.start) > _SHORTEST_PERIOD
    }
    if names:
        warn_caller(
            f"the recording of {some_of(sorted(names))} has a gap of over {_SHORTEST_PERIOD // HOUR} h; "
            "the settlements in it may have no row"
        )


def _at_settlement(by_exchange: dict[str, Gaps], last_rates: pa.Table) -> tuple[Flags, Flags]:
    """Whether the recording went on past each settlement, and whether it had a gap since the last rate."""
    seen = integers(last_rates, "ts_recv")
    due = integers(last_rates, "ts_next_funding")
    has_passed = np.zeros(len(last_rates), bool)
    is_in_gap = np.zeros(len(last_rates), bool)
    for exchange, stream, rows in _streams(last_rates):
        gaps = by_exchange[exchange]
        holes = gaps.of(stream)
        stop = min((gap.start for gap in holes if gap.is_final_stop), default=gaps.through)
        has_passed[rows] = (due[rows] <= stop) | gaps.resumes_later(stream)
        is_in_gap[rows] = has_passed[rows] & overlaps(holes, seen[rows], due[rows])
    return has_passed, is_in_gap

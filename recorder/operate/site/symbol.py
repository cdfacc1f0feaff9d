"""A symbol over a span: its charts across venues, on one time axis."""

import time
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from recorder.base.streams import Stream
from recorder.base.times import DAY, MILLISECOND, SECOND, day_start, show_time
from recorder.catalog.checkpoint import Extent
from recorder.operate.site.days import recorded_days, watched_streams
from recorder.operate.site.query import NAMES, BadParameter, Query, address, time_text
from recorder.operate.site.snippets import command_for, python_for
from recorder.read.present.coverage import StreamCoverage
from recorder.read.present.gaps import find_gaps
from recorder.read.report.axis import STEPS, TimeAxis
from recorder.read.report.instruments import (
    MOST_SERIES,
    depth_chart,
    other_charts,
    price_chart,
    view_instrument,
)
from recorder.read.report.thinning import Effort
from recorder.read.report.timeline import longest_gaps, timeline
from recorder.read.scan.archive_index import ArchiveIndex, rows_within
from recorder.read.scan.columns import InstrumentName
from recorder.read.select import Selection, stream_tables
from recorder.venues import venue_of

PARAMETERS = (*NAMES, "from", "to")
_EFFORT = Effort(rows=6e6, files=60, seconds=0.15)  # for all of a page's instruments together
# A page that has taken this long before its charts, as on a first look at a year, samples half as long.
_SLOW_START_SECONDS = 0.3
_ZOOM = 6  # how many times a click narrows the span
_ZOOM_COLUMNS = 24
_INSTANT_FROM = 5 * SECOND  # a click in a span that is no longer opens an instant
_ROUND_LENGTHS = (MILLISECOND, 100 * MILLISECOND, SECOND, 60 * SECOND, 3600 * SECOND, DAY)


class Zoom(NamedTuple):
    left: float
    width: float
    href: str
    tip: str


def symbol_page(index: ArchiveIndex, query: Query) -> dict[str, object]:
    began = time.monotonic()
    query.require("symbol", str)
    axis = _axis(index, query)
    if axis is None:
        return {"axis": None}
    selection = query.selection().during(axis.start, axis.end)
    instruments = held_instruments(index, selection)
    shown = list(instruments)[:MOST_SERIES]
    streams: list[StreamCoverage] = []
    views = []
    gaps = {}
    for exchange in dict.fromkeys(name.exchange for name in shown) or index.exchanges(selection):
        gaps[exchange] = find_gaps(index, exchange, selection)
        own = [name for name in shown if name.exchange == exchange]
        extents = [extent for name in own for extent in instruments[name]]
        is_last = recorded_days(index, selection.only(exchange))[-1:] <= [show_time(axis.end - 1)[:10]]
        watched = watched_streams(gaps[exchange], selection, extents, is_archives_end=is_last)
        streams += [one for one in watched if not shown or (exchange, *one.stream[:2]) in own]
    whole_effort = _EFFORT
    if time.monotonic() - began > _SLOW_START_SECONDS:
        whole_effort = replace(_EFFORT, seconds=_EFFORT.seconds / 2)
    for name in shown:
        effort = whole_effort.shared_by(len(shown))
        views.append(view_instrument(index, name, instruments[name], gaps[name.exchange], axis, effort))
    charts = [price_chart(views, axis) if views else None, *other_charts(views, axis)]
    charts += [depth_chart(view, axis) for view in views]
    return {
        "axis": axis,
        "charts": [chart for chart in charts if chart],
        "timeline": timeline(streams[: 8 * MOST_SERIES], gaps, axis),
        "gaps": longest_gaps(streams, axis),
        "instruments": list(instruments),
        "shown": shown,
        "zooms": _zooms(query, axis),
        "moves": _moves(index, query, axis),
        "across": _pair_across_venues(query, shown),
        "python": python_for(index, *_calls(query, axis)),
        "command": command_for(index, "export", query, selection, "--out=exported/"),
    }


def held_instruments(index: ArchiveIndex, selection: Selection) -> dict[InstrumentName, list[Extent]]:
    """The busiest first, each with about what its streams have in the span. A quiet book still counts."""
    found: dict[InstrumentName, list[Extent]] = defaultdict(list)
    for exchange, extent in index.extents(selection, stream_tables()):
        if extent.first < selection.end and (extent.last >= selection.start or extent.table == "books"):
            first = max(extent.first, selection.start)
            last = max(first, min(extent.last, selection.end - 1))
            inside = Extent(extent.table, extent.stream, max(1, rows_within(extent, selection)), first, last)
            found[InstrumentName(exchange, *extent.stream[:2])].append(inside)
    return dict(sorted(found.items(), key=lambda item: (-sum(extent.rows for extent in item[1]), item[0])))


def _axis(index: ArchiveIndex, query: Query) -> TimeAxis | None:
    """An open side ends with the data. With both open, it is the last day that has any."""
    start = query.time("from")
    end = query.time("to")
    selection = query.selection()
    if start is not None and end is not None:
        if end <= start:
            raise BadParameter("to", "it must be after `from`")
        return TimeAxis(start, max(end, start + STEPS))
    if start is None and end is None:
        days = reversed(recorded_days(index, selection))
        spans = [selection.during(day_start(day), day_start(day) + DAY) for day in days]
    else:
        spans = [selection.during(start or 0, selection.end if end is None else end)]
    for span in spans:
        if extents := [extent for own in held_instruments(index, span).values() for extent in own]:
            first = min(extent.first for extent in extents) if start is None else start
            last = max(extent.last for extent in extents) + 1 if end is None else end
            return TimeAxis(first - first % MILLISECOND, last + -last % MILLISECOND)
    return None


def _link(query: Query, middle: int, length: int) -> str:
    """To a span of about that length, with round times."""
    unit = max(own for own in _ROUND_LENGTHS if own == MILLISECOND or own * 12 <= length)
    start = max(0, middle - length // 2) // unit * unit
    return address("symbol", **query.names(), start=start, end=start + max(1, round(length / unit)) * unit)


def _zooms(query: Query, axis: TimeAxis) -> list[Zoom]:
    length = axis.end - axis.start
    zooms = []
    for column in range(_ZOOM_COLUMNS):
        middle = axis.start + length * (2 * column + 1) // (2 * _ZOOM_COLUMNS)
        if length <= _INSTANT_FROM:
            href = address("instant", **query.names(), at=middle - middle % MILLISECOND)
            tip = f"The book and the frames at {show_time(middle)}"
        else:
            half = length // _ZOOM // 2
            href = _link(query, min(max(middle, axis.start + half), axis.end - half), 2 * half)
            tip = f"Zoom in at {show_time(middle)}"
        zooms.append(Zoom(column / _ZOOM_COLUMNS, 1 / _ZOOM_COLUMNS, href, tip))
    return zooms


def _moves(index: ArchiveIndex, query: Query, axis: TimeAxis) -> dict[str, str]:
    length = axis.end - axis.start
    middle = axis.start + length // 2
    days = recorded_days(index, query.selection())
    moves = {
        "Earlier": _link(query, middle - length, length),
        "Later": _link(query, middle + length, length),
        "Zoom out": _link(query, middle, min(length * _ZOOM, 3650 * DAY)),
        "Last day": address("symbol", **query.names()),
    }
    if len(days) > 1:
        moves["All days"] = address(
            "symbol", **query.names(), start=day_start(days[0]), end=day_start(days[-1]) + DAY
        )
    return moves


def gap_link(exchange: str, stream: Stream, start: int, end: int) -> str:
    """To a gap, with some time on either side."""
    margin = max((end - start) // 2, SECOND)
    first = max(0, start - margin) // SECOND * SECOND
    last = (end + margin) // SECOND * SECOND + SECOND
    return address(
        "symbol", exchange=exchange, market=stream.market, symbol=stream.symbol, start=first, end=last
    )


def _calls(query: Query, axis: TimeAxis) -> list[str]:
    shown = query.names() | {"start": time_text(axis.start), "end": time_text(axis.end)}
    arguments = ", ".join(f"{name}={value!r}" for name, value in shown.items())
    return [
        f"shown = dict({arguments})",
        'trades = archive.load("trades", **shown)',
        "quotes = archive.quotes(**shown)",
    ]


def _pair_across_venues(query: Query, shown: list[InstrumentName]) -> str | None:
    """The word for the pair, if the page is narrowed to some venue or market."""
    if not shown or query.names().keys() == {"symbol"}:
        return None
    terms = venue_of(shown[0].exchange).terms(shown[0].market, shown[0].symbol)
    return f"{terms.base}/{terms.quote}" if terms.base and terms.kind != "future" else shown[0].symbol

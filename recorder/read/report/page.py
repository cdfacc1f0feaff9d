"""The report as one file."""

from collections import Counter
from collections.abc import Callable

from recorder.base.demo_mark import is_demo
from recorder.base.errors import RecorderError
from recorder.read.present.coverage import StreamCoverage, stream_coverage
from recorder.read.present.gaps import Gaps, find_gaps
from recorder.read.present.outliers import outlier_warning
from recorder.read.report.axis import TimeAxis
from recorder.read.report.charts import Chart
from recorder.read.report.instruments import depth_chart, price_chart, view_instrument
from recorder.read.report.templating import environment
from recorder.read.report.thinning import Effort
from recorder.read.report.timeline import covered_share, longest_gaps, timeline
from recorder.read.report.traffic import Traffic
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import InstrumentName
from recorder.read.scan.unmatched import no_match, unmatched_words
from recorder.read.select import Selection, stream_tables

_TIMELINE_ROWS = 300


def report_page(
    index: ArchiveIndex, selection: Selection, most_symbols: int, progress: Callable[[float], None]
) -> tuple[str, list[str]]:
    """The page, and warnings. `progress` is told shares that add up to 1."""
    gaps = {exchange: find_gaps(index, exchange, selection) for exchange in index.exchanges(selection)}
    streams = [
        stream
        for exchange, own in gaps.items()
        for stream in stream_coverage(index, exchange, selection, own)
    ]
    extents = [stream.extent for stream in streams if stream.extent]
    if not extents:
        raise RecorderError(no_match(index, [], selection))
    warnings = [unmatched_words(index, stream_tables(), selection)]
    axis = TimeAxis(min(extent.first for extent in extents), max(extent.last for extent in extents) + 1)
    exchanges = list(dict.fromkeys(stream.exchange for stream in streams if stream.extent))
    rows_by_instrument = _rows_by_instrument(streams)
    charted = sorted(name for name, _ in rows_by_instrument.most_common(most_symbols))
    part = 1 / (len(exchanges) + len(charted))

    traffic = {exchange: Traffic(axis) for exchange in exchanges}
    for exchange, own in traffic.items():
        own.read(
            index, selection.only(exchange).during(axis.start, axis.end), lambda share: progress(share * part)
        )
    outliers = sum(own.outliers for own in traffic.values())
    if outliers:
        warnings.append(outlier_warning(outliers, "latency leaves them out"))
    markets = {}
    for name in charted:
        markets[name] = _instrument_charts(index, name, streams, gaps[name.exchange], axis)
        progress(part)

    least_covered = sorted(streams, key=lambda stream: stream.share)[:_TIMELINE_ROWS]
    page = (
        environment()
        .get_template("report.html")
        .render(
            is_demo=is_demo(index.folder),
            axis=axis,
            stream_count=len(streams),
            row_count=sum(extent.rows for extent in extents),
            share=covered_share(streams),
            gaps=longest_gaps(streams, axis),
            timeline=timeline(sorted(least_covered, key=lambda stream: stream[:2]), gaps, axis),
            timeline_count=len(least_covered),
            traffic=traffic,
            outlier_note=warnings[-1] if outliers else "",
            markets=markets,
            instrument_count=len(rows_by_instrument),
        )
    )
    return page, warnings


def _rows_by_instrument(streams: list[StreamCoverage]) -> Counter[InstrumentName]:
    rows: Counter[InstrumentName] = Counter()
    for coverage in streams:
        if coverage.extent and coverage.table in ("trades", "books"):
            rows[InstrumentName(coverage.exchange, *coverage.stream[:2])] += coverage.extent.rows
    return rows


def _instrument_charts(
    index: ArchiveIndex, name: InstrumentName, streams: list[StreamCoverage], gaps: Gaps, axis: TimeAxis
) -> list[Chart]:
    extents = [
        coverage.extent
        for coverage in streams
        if coverage.extent
        and coverage.table in ("trades", "books")
        and (coverage.exchange, *coverage.stream[:2]) == name
    ]
    view = view_instrument(index, name, extents, gaps, axis, Effort())
    return [chart for chart in (price_chart([view], axis), depth_chart(view, axis)) if chart]

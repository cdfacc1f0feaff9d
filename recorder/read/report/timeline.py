"""When each stream was recorded, and its gaps: as bars on a time axis, and as a list."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from recorder.base.streams import HARMLESS, Stream
from recorder.read.present.coverage import StreamCoverage
from recorder.read.present.gaps import Gaps, GapSpan
from recorder.read.report.axis import TimeAxis
from recorder.read.report.charts import Chart


class TimelineRow(NamedTuple):
    label: str
    summary: str
    bar: Chart


class TimelineGroup(NamedTuple):
    """The streams of one market."""

    label: str
    share: float  # of their time that has no gap
    rows: list[TimelineRow]


class ListedGap(NamedTuple):
    """As far as it lies in the span."""

    length: int
    start: int
    exchange: str
    stream: Stream
    gap: GapSpan


def covered_share(streams: Iterable[StreamCoverage]) -> float:
    streams = list(streams)
    watched = sum(max(0, stream.end - stream.start) for stream in streams)
    return 1 - sum(stream.lost for stream in streams) / (watched or 1)


def timeline(streams: list[StreamCoverage], gaps: Mapping[str, Gaps], axis: TimeAxis) -> list[TimelineGroup]:
    """The least covered market first."""
    by_market: dict[str, list[StreamCoverage]] = {}
    for stream in streams:
        by_market.setdefault(f"{stream.exchange} {stream.stream.market}", []).append(stream)
    groups = [
        TimelineGroup(
            label, covered_share(own), [_row(stream, gaps[stream.exchange], axis) for stream in own]
        )
        for label, own in by_market.items()
    ]
    for exchange, found in gaps.items():
        if nameless := [gap for stream, own in found.by_stream.items() if not stream.symbol for gap in own]:
            bar = Chart("gaps whose stream is not known")
            bar.gaps(nameless, axis, "gap")
            groups.append(TimelineGroup(exchange, 0, [TimelineRow("stream not known", "", bar)]))
    return sorted(groups, key=lambda group: (group.share, group.label))


def _row(coverage: StreamCoverage, gaps: Gaps, axis: TimeAxis) -> TimelineRow:
    stream = coverage.stream
    label = f"{stream.symbol} {stream.channel}"
    bar = Chart(f"Coverage of {label}")
    if coverage.start < coverage.end:
        bar.box(axis.share(coverage.start), axis.share(coverage.end), 0, 1, "recorded")
    notes = [gap for gap in gaps.with_notes(stream) if gap.reason in HARMLESS]
    bar.gaps([*notes, *coverage.gaps], axis, "gap")
    return TimelineRow(label, show_share(coverage.share), bar)


def show_share(share: float) -> str:
    """Never rounded up to 100%."""
    return "100%" if share >= 1 else f"{min(share, 0.99999):.3%}"


def longest_gaps(streams: Iterable[StreamCoverage], axis: TimeAxis) -> list[ListedGap]:
    found = []
    for stream in streams:
        for gap in stream.gaps:
            start = max(gap.start, axis.start)
            found.append(
                ListedGap(min(gap.end, axis.end) - start, start, stream.exchange, stream.stream, gap)
            )
    return sorted(found, reverse=True)

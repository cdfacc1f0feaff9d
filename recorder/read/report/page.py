"""Lays the page out."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from html import escape
from importlib.resources import files

import numpy as np

from recorder.base.demo_mark import is_demo
from recorder.base.errors import RecorderError
from recorder.base.streams import HARMLESS
from recorder.base.times import SECOND, show_duration, show_time
from recorder.read.present.book_state import fullest
from recorder.read.present.coverage import StreamCoverage, stream_coverage
from recorder.read.present.gaps import Gaps, find_gaps
from recorder.read.present.outliers import outlier_warning
from recorder.read.report import measures
from recorder.read.report.charts import Chart, round_ticks, timeline
from recorder.read.report.measures import LATENCY_LIMIT, Span, Traffic
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.unmatched import no_match, unmatched_words
from recorder.read.select import Selection, stream_tables

_TIMELINE_ROWS, _LISTED_GAPS, _LATENCY_BARS = 150, 25, 50
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Recording report</title>"""


def report_page(
    index: ArchiveIndex, selection: Selection, most_symbols: int, progress: Callable[[float], None]
) -> tuple[str, list[str]]:
    """The page, and warnings. `progress` is told shares that add up to 1."""
    gaps = {e: find_gaps(index, e, selection) for e in index.exchanges(selection)}
    streams = [each for e in gaps for each in stream_coverage(index, e, selection, gaps[e])]
    extents = [each.extent for each in streams if each.extent]
    if not extents:
        raise RecorderError(no_match(index, [], selection))
    warnings, outliers = [unmatched_words(index, stream_tables(), selection)], 0
    span = Span(min(e.first for e in extents), max(e.last for e in extents) + 1)
    selection = selection.during(span.start, span.end)
    exchanges = list(dict.fromkeys(each.exchange for each in streams if each.extent))
    busiest: Counter[tuple[str, str, str]] = Counter()
    for each in (each for each in streams if each.extent and each.table in ("trades", "books")):
        busiest[each.exchange, *each.stream[:2]] += each.extent.rows if each.extent else 0
    charted = sorted(name for name, _ in busiest.most_common(most_symbols))
    part = 1 / (len(exchanges) + len(charted))

    page = [_HEAD, f"<style>{(files(__package__) / 'page.css').read_text('utf-8')}</style>"]
    page += _summary(index, streams, span)
    page += _coverage(streams, gaps, span)
    page += ["<h2>Message rates and receive latency</h2>"]
    page += ["<p>Latency is the receive time less the venue's stamp, so it includes the clocks' offset.</p>"]
    for exchange in exchanges:
        found = measures.traffic(index, selection.only(exchange), span, lambda share: progress(share * part))
        page += [f'<h3>{exchange}</h3><div class="pair">', _rates(found, span), _latency(found), "</div>"]
        outliers += found.outliers
    if outliers:
        warnings.append(outlier_warning(outliers, "latency leaves them out"))
        page += [f"<p>{warnings[-1]}.</p>"]
    page += ["<h2>Prices and depth</h2>"]
    if len(charted) < len(busiest):
        page += [
            f"<p>The {len(charted)} busiest of {len(busiest):,} symbols; choose others with --symbol.</p>"
        ]
    for name in charted:
        own = [each for each in streams if (each.exchange, *each.stream[:2]) == name]
        page += [
            f'<h3>{escape(" ".join(name))}</h3><div class="pair">',
            *_market(index, own, gaps[name[0]], span),
            "</div>",
        ]
        progress(part)
    return "\n".join([*page, *_longest_gaps(gaps, span), "</html>\n"]), warnings


def _keys(**names: str) -> str:
    return "".join(f'<span class="key {style}"></span>{name}' for style, name in names.items())


def _figure(caption: str, chart: Chart, keys: str = "") -> str:
    return f"<figure><figcaption>{escape(caption)}{keys}</figcaption>{chart.svg(caption)}</figure>"


def _summary(index: ArchiveIndex, streams: list[StreamCoverage], span: Span) -> Iterator[str]:
    simulated = "Simulated data. " * is_demo(index.folder)
    yield f"<h1>Recording report</h1><p>{simulated}{show_time(span.start)} to {show_time(span.end)} UTC</p>"
    watched = sum(each.end - each.start for each in streams)
    totals = {
        "recorded": re.sub(r"m$", " min", show_duration(span.end - span.start)),
        "streams": f"{len(streams):,}",
        "rows": f"{sum(each.extent.rows for each in streams if each.extent):,}",
        "gaps": f"{sum(len(each.gaps) for each in streams):,}",
        "of stream time covered": f"{1 - sum(each.lost for each in streams) / (watched or 1):.3%}",
    }
    yield f'<div class="totals">{"".join(f"<div><b>{v}</b>{name}</div>" for name, v in totals.items())}</div>'


def _coverage(streams: list[StreamCoverage], gaps: dict[str, Gaps], span: Span) -> Iterator[str]:
    shown = sorted(sorted(streams, key=lambda each: each.share)[:_TIMELINE_ROWS], key=lambda each: each[:2])
    rows = [
        (
            f"{each.exchange} {each.stream}",
            each.start,
            each.end,
            [
                o
                for o in gaps[each.exchange].with_notes(each.stream)
                if o.start < each.end or o.end <= each.end
            ],
            f"{each.extent.rows if each.extent else 0:,} rows, {each.share:.3%} covered",
        )
        for each in shown
    ]
    for exchange, found in gaps.items():
        if nameless := [o for stream, own in found.by_stream.items() if not stream.symbol for o in own]:
            rows.append((f"{exchange}, stream not known", span.start, span.start, nameless, ""))
    some = f" The {len(shown)} least covered of {len(streams):,} streams." * (len(shown) < len(streams))
    keys = _keys(recorded="recorded", gap="gap", note="sequence jump or clock step")
    yield f"<h2>Coverage</h2><p>Point at a gap to see its cause.{some}{keys}</p>{timeline(rows, span)}"


def _rates(found: Traffic, span: Span) -> str:
    window = np.ones(min(SECOND // span.step + 1, measures.STEPS // 8))  # a second or so, to even out bursts
    weights = np.convolve(np.ones(measures.STEPS), window, "same")
    rates = {table: np.convolve(rate, window, "same") / weights for table, rate in found.rates.items()}
    chart = Chart(0, max((rate.max() for rate in rates.values()), default=0) * 1.05 or 1, height=110)
    chart.value_axis()
    for table, rate in rates.items():
        chart.line(rate, table)
    chart.time_axis(span)
    return _figure("Frames a second", chart, _keys(**{table: table for table in found.rates}))


def _latency(found: Traffic) -> str:
    if not found.latencies.any():
        return "<p>No frame carries a venue time in milliseconds.</p>"
    low = min(0, found.percentile(0.002))
    width = (found.percentile(0.995) - low) // _LATENCY_BARS + 1
    bars = min(_LATENCY_BARS, max(10, (found.percentile(0.995) - low) // width + 2))
    counts = np.pad(found.latencies[low + LATENCY_LIMIT :], (0, width * bars))[: width * bars]
    shares = counts.reshape(bars, width).sum(axis=1) * 100 / found.latencies.sum()
    chart = Chart(0, shares.max() * 1.05, height=110)
    chart.value_axis()
    for at in np.flatnonzero(shares).tolist():
        tip = f"{low + at * width} to {low + (at + 1) * width} ms: {shares[at]:.1f}%"
        chart.box(at / bars, (at + 0.85) / bars, 0, shares[at], "trades", tip)
    chart.x_axis(
        ((ms - low) / (width * bars), f"{label} ms") for ms, label in round_ticks(low, low + width * bars)
    )
    marks = ", ".join(f"p{share * 100:g} {found.percentile(share):,} ms" for share in (0.5, 0.9, 0.99))
    return _figure(f"Receive latency, % of frames: {marks}", chart)


def _market(index: ArchiveIndex, own: list[StreamCoverage], gaps: Gaps, span: Span) -> Iterator[str]:
    exchange = own[0].exchange
    selection = Selection.of(exchange, [each.stream for each in own]).during(span.start, span.end)
    books = [each.stream for each in own if each.table == "books" and each.extent]
    book = fullest(exchange, books) if books else None
    heat = book and measures.depth_heat(index, exchange, book, span, gaps)
    trades = measures.trade_prices(index, selection, span)
    prices = np.concatenate((trades.ravel(), heat.mids if heat else []))
    if not np.isnan(prices).all():
        low, high = np.nanmin(prices), np.nanmax(prices)
        chart = Chart(low - (high - low) / 20, high + (high - low) / 20)
        chart.value_axis()
        chart.gaps([o for each in own if each.table == "trades" for o in each.gaps], span, low, high, "shade")
        if heat:
            chart.line(heat.mids, "mid")
        for at in np.flatnonzero(~np.isnan(trades[2])).tolist():
            chart.box(
                at / measures.STEPS, (at + 0.8) / measures.STEPS, trades[0, at], trades[1, at], "trades"
            )
        chart.line(trades[2], "trades dots")
        chart.time_axis(span)
        yield _figure("Price", chart, _keys(trades="trades", mid="mid", shade="gap in trades"))
    if book and heat:
        chart = Chart(heat.low, heat.high)
        chart.value_axis()
        chart.heat(heat.sizes)
        chart.gaps([o for o in gaps.of(book) if o.start < span.end - 1], span, heat.low, heat.high, "shade")
        chart.time_axis(span)
        yield _figure(
            f"Depth of {book.channel}; stronger is larger",
            chart,
            _keys(bids="bids", asks="asks", shade="unknown"),
        )


def _longest_gaps(gaps: dict[str, Gaps], span: Span) -> Iterator[str]:
    found = [
        (min(each.end, span.end) - each.start, f"{exchange} {stream}", each)
        for exchange in gaps
        for stream, own in gaps[exchange].by_stream.items()
        for each in own
        if each.reason not in HARMLESS and (each.start < span.end - 1 or each.end < span.end)
    ]
    if found:
        yield "<h2>Longest gaps</h2><table><tr><th>Stream<th>From<th>Length<th>Reason<th>Detail"
        for length, name, each in sorted(found, reverse=True)[:_LISTED_GAPS]:
            cells = name, show_time(each.start), show_duration(length), each.reason, each.detail
            yield "<tr>" + "".join(f"<td>{escape(cell)}" for cell in cells)
        yield "</table>"

"""Charts of instruments on one time axis: price, trades, spread, funding and the depth picture."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from recorder.arrays.types import Floats
from recorder.catalog.checkpoint import Extent
from recorder.read.order.time_merge import slices
from recorder.read.present.gaps import Gaps, GapSpan
from recorder.read.report.axis import STEPS, TimeAxis
from recorder.read.report.charts import Chart
from recorder.read.report.measures import DepthPicture, StreamReader, TradeSteps, depth_picture, touches
from recorder.read.report.thinning import Effort
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import InstrumentName
from recorder.read.select import Selection
from recorder.venues import venue_of

MOST_SERIES = 8  # the styles `series0` and so on
_THINNED = "Thinned to samples; a shorter span shows everything."
_TICKER_SAMPLE = 5 * 10**9  # ns of a channel in which to see which columns it fills


@dataclass
class InstrumentView:
    """What is drawn of one instrument."""

    name: InstrumentName
    trades: TradeSteps | None = None
    mids: Floats | None = None
    spreads: Floats | None = None  # in basis points
    funding: Floats | None = None  # in percent
    depth: DepthPicture | None = None
    book_channel: str = ""
    trade_gaps: list[GapSpan] = field(default_factory=list)
    book_gaps: list[GapSpan] = field(default_factory=list)
    thinned: set[str] = field(default_factory=set)  # of trades, quotes and funding

    @property
    def prices(self) -> Floats | None:
        """The mid, or without one the last trade."""
        return self.trades.last if self.trades and not _has_values(self.mids) else self.mids

    @property
    def trade_rates(self) -> Floats | None:
        return self.trades.rate if self.trades else None


def view_instrument(
    index: ArchiveIndex,
    name: InstrumentName,
    extents: Sequence[Extent],
    gaps: Gaps,
    axis: TimeAxis,
    effort: Effort,
) -> InstrumentView:
    """`extents` are what its streams have within the axis's span."""
    venue = venue_of(name.exchange)
    view = InstrumentView(name)

    def reader(extent: Extent, purpose: str) -> StreamReader:
        own = StreamReader(index, gaps, extent, axis, effort)
        if own.is_thinned:
            view.thinned.add(purpose)
        return own

    def of_table(table: str) -> list[Extent]:
        return [extent for extent in extents if extent.table == table]

    if trades := of_table("trades"):
        best = max(
            trades, key=lambda extent: (_minutes(extent), not venue.aggregates_trades(extent.stream.channel))
        )
        view.trades = reader(best, "trades").trades()
        view.trade_gaps = gaps.of(best.stream)
    quote = None
    if books := of_table("books"):
        best = max(books, key=lambda extent: (_minutes(extent), venue.book_depth(extent.stream.channel)))
        levels = reader(best, "quotes").books()
        quote = touches(levels)
        view.depth = depth_picture(levels, (quote[0] + quote[1]) / 2)
        view.book_channel = best.stream.channel
        view.book_gaps = gaps.of(best.stream)
    is_contract = venue.terms(name.market, name.symbol).kind != "spot"
    for extent in sorted(of_table("tickers"), key=_minutes, reverse=True):
        wants_funding = is_contract and view.funding is None
        filled = _filled_columns(index, name.exchange, extent) if quote is None or wants_funding else set()
        if quote is None and "bid" in filled:
            bid, ask = reader(extent, "quotes").last_values(["bid", "ask"])
            quote = np.where(bid > 0, bid, np.nan), np.where(ask > 0, ask, np.nan)
        if wants_funding and "funding_rate" in filled:
            view.funding = 100 * reader(extent, "funding").last_values(["funding_rate"])[0]
    if quote:
        bid, ask = quote
        view.mids = (bid + ask) / 2
        view.spreads = (ask - bid) / view.mids * 10_000
    return view


def _minutes(extent: Extent) -> int:
    """Of two channels, the one that covers clearly more of the span is drawn."""
    return round((extent.last - extent.first) / 6e10)


def _filled_columns(index: ArchiveIndex, exchange: str, extent: Extent) -> set[str]:
    selection = Selection.of(exchange, [extent.stream])
    start = extent.first
    for end in (start + _TICKER_SAMPLE, extent.last + 1):
        for piece in slices(index, ["tickers"], selection.during(start, end), ["bid", "funding_rate"]):
            rows = piece.tables[exchange, "tickers"]
            return {name for name in rows.column_names if rows[name].null_count < len(rows)}
    return set()


def _has_values(values: Floats | None) -> bool:
    return values is not None and not np.isnan(values).all()


def _note(views: Sequence[InstrumentView], *purposes: str) -> str:
    return _THINNED if any(view.thinned.intersection(purposes) for view in views) else ""


def price_chart(views: Sequence[InstrumentView], axis: TimeAxis) -> Chart | None:
    """One instrument's trades and mid; or of several, each one's mid, else its last trade."""
    if len(views) > 1:
        chart = _series_chart("Price", views, [view.prices for view in views], axis)
    else:
        chart = _trades_and_mid(views[0], axis)
    if chart:
        chart.is_tall = True
        chart.note = _note(views, "trades", "quotes")
    return chart


def _trades_and_mid(view: InstrumentView, axis: TimeAxis) -> Chart | None:
    trades = view.trades or TradeSteps()
    prices = np.concatenate((trades.low, trades.high, [] if view.mids is None else view.mids))
    if not _has_values(prices):
        return None
    chart = Chart.around("Price", prices, axis)
    chart.keys = {"trades": "trades", "mid": "mid", "shade": "gap in trades"}
    chart.gaps(view.trade_gaps, axis, "shade")
    if view.mids is not None:
        chart.line(view.mids, "mid")
    for step in np.flatnonzero(~np.isnan(trades.last)).tolist():
        chart.box(step / STEPS, (step + 0.8) / STEPS, trades.low[step], trades.high[step], "trades")
    dots = np.where(np.arange(STEPS) % 2 == np.array([[0], [1]]), trades.last, np.nan)  # no two are joined
    for alternate in dots:
        chart.line(alternate, "trades dots")
    return chart


def _series_chart(
    caption: str,
    views: Sequence[InstrumentView],
    series: Sequence[Floats | None],
    axis: TimeAxis,
    *,
    from_zero: bool = False,
) -> Chart | None:
    drawn = {at: values for at, values in enumerate(series) if values is not None and _has_values(values)}
    if not drawn:
        return None
    chart = Chart.around(caption, np.concatenate([*drawn.values(), [0] if from_zero else []]), axis)
    for at, values in drawn.items():
        is_sparse = np.isnan(values).mean() > 0.5
        chart.line(values, f"series{at} dots" if is_sparse else f"series{at}")
        if len(views) > 1:
            chart.keys[f"series{at}"] = str(views[at].name)
    return chart


def other_charts(views: Sequence[InstrumentView], axis: TimeAxis) -> list[Chart]:
    """The trades' rate, the spread and funding, as far as there are any."""
    wanted = (
        ("Trades a second", "trades", [view.trade_rates for view in views]),
        ("Spread, in basis points", "quotes", [view.spreads for view in views]),
        ("Funding rate, in percent", "funding", [view.funding for view in views]),
    )
    charts = []
    for caption, purpose, series in wanted:
        if chart := _series_chart(caption, views, series, axis, from_zero=True):
            chart.note = _note(views, purpose)
            charts.append(chart)
    return charts


def depth_chart(view: InstrumentView, axis: TimeAxis) -> Chart | None:
    if view.depth is None:
        return None
    caption = f"Depth of {view.name} {view.book_channel}; stronger is larger"
    chart = Chart(caption, view.depth.low, view.depth.high, axis.ticks(), is_tall=True)
    chart.keys = {"bids": "bids", "asks": "asks", "shade": "gap"}
    chart.note = _note([view], "quotes")
    chart.heat(view.depth.sizes)
    chart.gaps(view.book_gaps, axis, "shade")
    return chart

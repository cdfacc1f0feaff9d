"""Charts of instruments on one time axis: price, trades, spread, funding and the depth picture."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from recorder.arrays.types import Floats
from recorder.base.times import MINUTE
from recorder.catalog.checkpoint import Extent
from recorder.read.present.gaps import Gaps, GapSpan
from recorder.read.report.axis import STEPS, TimeAxis
from recorder.read.report.charts import Chart
from recorder.read.report.measures import DepthPicture, StreamReader, TradeSteps, depth_picture, touches
from recorder.read.report.thinning import Effort
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import InstrumentName
from recorder.venues import venue_of

MOST_SERIES = 8  # the styles `series0` and so on
_THINNED = "Thinned to samples; a shorter span shows everything."
_LEFT_REACH = "Blank where the price had left the range of the venue's snapshot."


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
    has_left_reach: bool = False  # at some step, a whole side of the book was beyond its snapshots
    trade_gaps: list[GapSpan] = field(default_factory=list)
    book_gaps: list[GapSpan] = field(default_factory=list)
    thinned: set[str] = field(default_factory=set)  # of trades, quotes and funding

    @property
    def prices(self) -> Floats | None:
        """In each step the mid, or without one the last trade."""
        return _filled(self.mids, self.trades.last if self.trades else None)

    @property
    def trade_rates(self) -> Floats | None:
        return self.trades.rate if self.trades else None

    def add_quotes(self, bid: Floats, ask: Floats) -> None:
        """For the steps that have none yet."""
        mids = np.where((bid > 0) & (ask > 0), (bid + ask) / 2, np.nan)
        self.mids = _filled(self.mids, mids)
        self.spreads = _filled(self.spreads, (ask - bid) / mids * 10_000)

    def note_thinning(self, reader: StreamReader, purpose: str) -> None:
        if reader.is_thinned:
            self.thinned.add(purpose)


def view_instrument(
    index: ArchiveIndex,
    name: InstrumentName,
    extents: Sequence[Extent],
    gaps: Gaps,
    axis: TimeAxis,
    effort: Effort,
) -> InstrumentView:
    """`extents` are what its streams have within the axis's span."""
    view = InstrumentView(name)
    readers = [StreamReader(index, gaps, extent, axis, effort) for extent in extents]
    _read_trades(view, [reader for reader in readers if reader.extent.table == "trades"])
    _read_book(view, [reader for reader in readers if reader.extent.table == "books"])
    _read_tickers(view, [reader for reader in readers if reader.extent.table == "tickers"])
    return view


def _read_trades(view: InstrumentView, readers: list[StreamReader]) -> None:
    venue = venue_of(view.name.exchange)

    def worth(reader: StreamReader) -> tuple[int, bool]:
        return _minutes(reader), not venue.aggregates_trades(reader.extent.stream.channel)

    if best := max(readers, key=worth, default=None):
        view.trades = best.trades()
        view.trade_gaps = best.own_gaps
        view.note_thinning(best, "trades")


def _read_book(view: InstrumentView, readers: list[StreamReader]) -> None:
    venue = venue_of(view.name.exchange)

    def worth(reader: StreamReader) -> tuple[int, float]:
        return _minutes(reader), venue.book_depth(reader.extent.stream.channel)

    if best := max(readers, key=worth, default=None):
        books = best.books()
        view.add_quotes(*touches(books))
        view.depth = depth_picture(books)
        view.book_channel = best.extent.stream.channel
        view.book_gaps = best.own_gaps
        view.has_left_reach = best.has_left_reach
        view.note_thinning(best, "quotes")


def _read_tickers(view: InstrumentView, readers: list[StreamReader]) -> None:
    """For funding, and for the quotes that no book gave."""
    wants_quotes = not _has_values(view.mids) or view.has_left_reach
    wants_funding = venue_of(view.name.exchange).terms(view.name.market, view.name.symbol).kind != "spot"
    for reader in sorted(readers, key=_minutes, reverse=True):
        if not (wants_quotes or wants_funding):
            return
        filled = reader.filled_columns(["bid", "funding_rate"])
        if wants_quotes and "bid" in filled:
            view.add_quotes(*reader.last_values(["bid", "ask"]))
            view.note_thinning(reader, "quotes")
            wants_quotes = False
        if wants_funding and "funding_rate" in filled:
            (rates,) = reader.last_values(["funding_rate"])
            view.funding = 100 * rates
            view.note_thinning(reader, "funding")
            wants_funding = False


def _minutes(reader: StreamReader) -> int:
    """Of two channels, the one that covers clearly more of the span is drawn."""
    return round((reader.extent.last - reader.extent.first) / MINUTE)


def _filled(values: Floats | None, fallback: Floats | None) -> Floats | None:
    if values is None or fallback is None:
        return fallback if values is None else values
    return np.where(np.isnan(values), fallback, values)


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
        chart.line(values, f"series{at} dots" if _is_scattered(values) else f"series{at}")
        if len(views) > 1:
            chart.keys[f"series{at}"] = str(views[at].name)
    return chart


def _is_scattered(values: Floats) -> bool:
    """Whether the values make hardly any line."""
    is_known = ~np.isnan(values)
    joined = is_known[1:] & is_known[:-1]
    return bool(joined.sum() < is_known.sum() / 2)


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
    if view.has_left_reach:
        chart.note += f" {_LEFT_REACH}"
    chart.heat(view.depth.sizes)
    chart.gaps(view.book_gaps, axis, "shade")
    return chart

"""The numbers behind the report, gathered in a fixed number of time steps whatever the archive's size."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recorder.arrays.columns import floats, integers
from recorder.arrays.types import Floats, Indices
from recorder.base.streams import Stream
from recorder.base.times import MILLISECOND, MINUTE, SECOND
from recorder.book import array_book
from recorder.read.order.time_merge import slices
from recorder.read.present.books import books_at
from recorder.read.present.gaps import Gaps, overlaps
from recorder.read.present.outliers import find_outliers
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import frame_bounds
from recorder.read.select import Selection

STEPS = 240
TABLES = ("trades", "books", "tickers", "candles", "liquidations")
LATENCY_LIMIT = 10_000  # ms, either way
_PRICE_ROWS = 90
_NEAR_LEVELS = 20  # the heat map reaches about this deep into the book


@dataclass(frozen=True)
class Span:
    start: int
    end: int

    @property
    def step(self) -> int:
        return -((self.start - self.end) // STEPS)

    def steps_of(self, ts: Indices) -> Indices:
        return (ts - self.start) // self.step

    def share(self, ts: int) -> float:
        return min(max((ts - self.start) / (self.end - self.start), 0), 1)


@dataclass
class Traffic:
    rates: dict[str, Floats]  # per table: frames a second in each step
    latencies: Indices  # frames per ms, from -LATENCY_LIMIT on
    outliers: int = 0

    def percentile(self, share: float) -> int:
        counts = np.cumsum(self.latencies)
        return int(np.searchsorted(counts, share * counts[-1])) - LATENCY_LIMIT


def traffic(
    index: ArchiveIndex, selection: Selection, span: Span, progress: Callable[[float], None]
) -> Traffic:
    """Of one exchange."""
    found = Traffic({}, np.zeros(2 * LATENCY_LIMIT + 1, np.int64))
    reached = span.start
    for piece in slices(index, TABLES, selection, ["ts_event", "ts_sent", "is_keyframe", "is_history"]):
        for (_, name), table in piece.tables.items():
            heads = table.take(frame_bounds(table)[:-1])
            heads = heads.filter(integers(heads, "is_keyframe") == 0)
            is_outlier = find_outliers(heads, MINUTE)[0]
            found.outliers += int((is_outlier if name == "books" else find_outliers(table, MINUTE)[0]).sum())
            ts, sent = integers(heads, "ts_recv"), integers(heads, "ts_sent")
            rate = np.bincount(span.steps_of(ts), minlength=STEPS) * (SECOND / span.step)
            found.rates[name] = found.rates.get(name, 0) + rate
            sent = np.where(sent > 0, sent, integers(heads, "ts_event"))
            usable = (sent % SECOND != 0) & (integers(heads, "is_history") == 0)  # not times in whole seconds
            usable &= ~is_outlier
            delays = ((ts - sent)[usable] // MILLISECOND).clip(-LATENCY_LIMIT, LATENCY_LIMIT)
            found.latencies += np.bincount(delays + LATENCY_LIMIT, minlength=len(found.latencies))
        progress(span.share(piece.end) - span.share(reached))
        reached = piece.end
    return found


def trade_prices(index: ArchiveIndex, selection: Selection, span: Span) -> Floats:
    """The lowest, highest and last price in each step; NaN where there was no trade."""
    prices = np.full((3, STEPS), np.nan)
    for piece in slices(index, ["trades"], selection, ["price", "is_history"]):
        for table in piece.tables.values():
            live = integers(table, "is_history") == 0
            steps, price = span.steps_of(integers(table, "ts_recv"))[live], floats(table, "price")[live]
            np.fmin.at(prices[0], steps, price)
            np.fmax.at(prices[1], steps, price)
            prices[2, steps] = price
    return prices


@dataclass
class DepthMap:
    mids: Floats  # per step; NaN while the book is unknown
    low: float
    high: float
    sizes: Floats  # (price row, step), negative for bids


def depth_heat(index: ArchiveIndex, exchange: str, stream: Stream, span: Span, gaps: Gaps) -> DepthMap | None:
    times = np.minimum(span.start + (np.arange(STEPS) + 1) * span.step, span.end) - 1
    books: dict[int, Floats] = {}
    for at, book in enumerate(books_at(index, exchange, stream, times)):
        spoilt = overlaps(gaps.of(stream), np.array([book.snapshot_at]), times[at : at + 1])[0]
        if (
            book.levels is not None
            and 0 < array_book.bid_count(book.levels) < len(book.levels)
            and not spoilt
        ):
            books[at] = book.levels[:, :2]
    if not books:
        return None
    mids, reaches = np.full(STEPS, np.nan), []
    for at, levels in books.items():
        bids, asks = np.split(np.abs(levels[:, 0]), [array_book.bid_count(levels)])
        mids[at] = (bids[0] + asks[0]) / 2
        reaches.append(min(mids[at] - bids[:_NEAR_LEVELS][-1], asks[:_NEAR_LEVELS][-1] - mids[at]))
    reach = max(float(np.median(reaches)), float(np.nanmax(mids)) * 1e-6)
    heat = DepthMap(
        mids, float(np.nanmin(mids)) - reach, float(np.nanmax(mids)) + reach, np.zeros((_PRICE_ROWS, STEPS))
    )
    for at, levels in books.items():
        signed = np.copysign(levels[:, 1], levels[:, 0])
        heat.sizes[:, at] = np.histogram(
            np.abs(levels[:, 0]), _PRICE_ROWS, (heat.low, heat.high), weights=signed
        )[0]
    return heat

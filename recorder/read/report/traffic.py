"""One exchange's message rates and receive latency."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.types import Floats, Indices
from recorder.base.times import MILLISECOND, MINUTE, SECOND
from recorder.read.order.time_merge import slices
from recorder.read.present.outliers import find_outliers
from recorder.read.report.axis import STEPS, Tick, TimeAxis, round_ticks
from recorder.read.report.charts import Chart
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import frame_bounds
from recorder.read.select import Selection

_TABLES = ("trades", "books", "tickers", "candles", "liquidations")
_LATENCY_LIMIT = 10_000  # ms, either way
_LATENCY_BARS = 50


@dataclass
class Traffic:
    axis: TimeAxis
    rates: dict[str, Floats] = field(default_factory=dict)  # per table: frames a second in each step
    # Frames for each ms of latency, from the negative limit on.
    latencies: Indices = field(default_factory=lambda: np.zeros(2 * _LATENCY_LIMIT + 1, np.int64))
    outliers: int = 0

    def read(self, index: ArchiveIndex, selection: Selection, progress: Callable[[float], None]) -> None:
        """`progress` is told shares that add up to 1."""
        reached = self.axis.start
        for piece in slices(index, _TABLES, selection, ["ts_event", "ts_sent", "is_keyframe", "is_history"]):
            for (_, name), rows in piece.tables.items():
                self._count(name, rows)
            progress(self.axis.share(piece.end) - self.axis.share(reached))
            reached = piece.end

    def _count(self, table: str, rows: pa.Table) -> None:
        frames = rows.take(frame_bounds(rows)[:-1])
        frames = frames.filter(integers(frames, "is_keyframe") == 0)
        is_outlier, _ = find_outliers(frames, MINUTE)
        self.outliers += int((is_outlier if table == "books" else find_outliers(rows, MINUTE)[0]).sum())
        ts = integers(frames, "ts_recv")
        rate = np.bincount(self.axis.steps_of(ts), minlength=STEPS) * (SECOND / self.axis.step)
        self.rates[table] = self.rates.get(table, 0) + rate

        sent = integers(frames, "ts_sent")
        sent = np.where(sent > 0, sent, integers(frames, "ts_event"))
        is_precise = sent % SECOND != 0  # some venues give whole seconds
        is_usable = is_precise & (integers(frames, "is_history") == 0) & ~is_outlier
        delays = ((ts - sent)[is_usable] // MILLISECOND).clip(-_LATENCY_LIMIT, _LATENCY_LIMIT)
        self.latencies += np.bincount(delays + _LATENCY_LIMIT, minlength=len(self.latencies))

    def _percentile(self, share: float) -> int:
        counts = np.cumsum(self.latencies)
        return int(np.searchsorted(counts, share * counts[-1])) - _LATENCY_LIMIT

    def rate_chart(self) -> Chart:
        rates = {table: self.axis.evened_out(rate) for table, rate in self.rates.items()}
        highest = max((rate.max() for rate in rates.values()), default=0)
        chart = Chart("Frames a second", 0, highest * 1.05 or 1, self.axis.ticks())
        for table, rate in rates.items():
            chart.line(rate, table)
            chart.keys[table] = table
        return chart

    def latency_chart(self) -> Chart | None:
        """None if no frame carries a venue time in milliseconds."""
        if not self.latencies.any():
            return None
        low = min(0, self._percentile(0.002))
        spread = self._percentile(0.995) - low
        width = spread // _LATENCY_BARS + 1
        bars = min(_LATENCY_BARS, max(10, spread // width + 2))
        counts = np.pad(self.latencies[low + _LATENCY_LIMIT :], (0, width * bars))[: width * bars]
        shares = counts.reshape(bars, width).sum(axis=1) * 100 / self.latencies.sum()
        marks = ", ".join(f"p{share * 100:g} {self._percentile(share):,} ms" for share in (0.5, 0.9, 0.99))
        chart = Chart(f"Receive latency, % of frames: {marks}", 0, shares.max() * 1.05)
        for at in np.flatnonzero(shares).tolist():
            tip = f"{low + at * width} to {low + (at + 1) * width} ms: {shares[at]:.1f}%"
            chart.box(at / bars, (at + 0.85) / bars, 0, shares[at], "trades", tip)
        for ms, label in round_ticks(low, low + width * bars):
            chart.x_ticks.append(Tick((ms - low) / (width * bars), f"{label} ms"))
        return chart

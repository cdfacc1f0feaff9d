"""Inline SVG. It needs no script and no library. Every text that comes in is escaped here."""

import base64
import math
import struct
import zlib
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
import numpy.typing as npt

from recorder.arrays.groups import runs
from recorder.arrays.types import Floats
from recorder.base.streams import HARMLESS
from recorder.base.times import DAY, HOUR, MINUTE, SECOND, show_duration, show_time
from recorder.read.present.gaps import GapSpan
from recorder.read.report.measures import STEPS, Span

_TIME_STEPS = [n * SECOND // 10 for n in (1, 5, 10, 20, 50, 100, 300)]
_TIME_STEPS += [n * MINUTE for n in (1, 2, 5, 10, 30)] + [n * HOUR for n in (1, 3, 6, 12)]
_TIME_STEPS += [n * DAY for n in (1, 2, 7, 14, 30, 90, 365, 3650, 36500)]
_BID, _ASK = (42, 120, 214), (235, 104, 52)
_ROW = 15


def round_ticks(low: float, high: float, most: int = 5) -> list[tuple[float, str]]:
    power = math.floor(math.log10((high - low) / most))
    step = next(n * 10.0**power for n in (1, 2, 5, 10) if n * 10.0**power >= (high - low) / most)
    places = max(0, -math.floor(math.log10(step) + 1e-9))
    return [
        (n * step, f"{n * step:,.{places}f}")
        for n in range(math.ceil(low / step), math.floor(high / step) + 1)
    ]


class Chart:
    """A plot area whose x runs from 0 to 1, and whose y runs from `low` to `high`."""

    def __init__(
        self, low: float, high: float, *, width: int = 540, height: int = 150, left: int = 72
    ) -> None:
        margin = (abs(high) or 1) * 1e-4 * (high <= low)
        self._low, self._high = low - margin, high + margin
        self._width, self._height, self._left = width, height, left
        self._marks: list[str] = []

    def x(self, share: float) -> float:
        return round(self._left + share * (self._width - self._left - 24), 1)

    def y(self, value: float) -> float:
        return round(8 + float(self._high - value) / (self._high - self._low) * self._height, 1)

    def text(self, x: float, y: float, words: str, anchor: str) -> None:
        self._marks.append(f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>')

    def value_axis(self) -> None:
        for value, label in round_ticks(self._low, self._high):
            self._marks.append(f'<path class="grid" d="M{self.x(0)} {self.y(value)}H{self.x(1)}"/>')
            self.text(self._left - 6, self.y(value) + 4, label, "end")

    def x_axis(self, ticks: Iterable[tuple[float, str]]) -> None:
        for share, label in ticks:
            self._marks.append(f'<path class="grid" d="M{self.x(share)} {self._height + 8}v4"/>')
            self.text(self.x(share), self._height + 24, label, "middle")

    def time_axis(self, span: Span) -> None:
        step = next(n for n in _TIME_STEPS if (span.end - span.start) / n <= (self._width - self._left) / 80)
        shown = slice(0, 10) if step >= DAY else slice(5, 16) if step >= 6 * HOUR else slice(11, 16)
        shown = shown if step >= MINUTE else slice(11, 19 if step >= SECOND else 21)
        times = range(span.start + -span.start % step, span.end, step)
        self.x_axis((span.share(ts), show_time(ts)[shown]) for ts in times)

    def box(self, left: float, right: float, low: float, high: float, style: str, tip: str = "") -> None:
        x, y = self.x(left), self.y(high)
        size = f'width="{max(self.x(right) - x, 1.5):.1f}" height="{max(self.y(low) - y, 1):.1f}"'
        title = tip and f"<title>{escape(tip)}</title>"
        self._marks.append(f'<rect class="{style}" x="{x}" y="{y}" {size}>{title}</rect>')

    def line(self, values: Floats, style: str) -> None:
        """A value per step; NaN breaks the line."""
        path = "".join(
            "M"
            + "L".join(f"{self.x((at + 0.5) / STEPS)} {self.y(values[at])}" for at in range(start, end))
            + "h0"
            for start, end in runs(np.isnan(values))
            if not np.isnan(values[start])
        )
        self._marks.append(f'<path class="line {style}" d="{path}"/>')

    def heat(self, sizes: Floats) -> None:
        strength = np.abs(sizes[::-1])
        strength = np.sqrt(
            (strength / (np.percentile(strength[strength > 0], 95) if strength.any() else 1)).clip(0, 1)
        )
        colours = np.where(sizes[::-1, :, None] < 0, _BID, _ASK)
        picture = base64.b64encode(_png(np.dstack((colours, strength * 255)).astype(np.uint8))).decode()
        place = f'x="{self.x(0)}" y="8" width="{self.x(1) - self.x(0)}" height="{self._height}"'
        self._marks.append(
            f'<image {place} preserveAspectRatio="none" href="data:image/png;base64,{picture}"/>'
        )

    def gaps(self, gaps: Sequence[GapSpan], span: Span, low: float, high: float, style: str) -> None:
        """Gaps that would be drawn on top of each other become one mark."""
        marks: dict[tuple[bool, int, int], list[GapSpan]] = {}
        for each in gaps:
            place = (round(span.share(ts) * 2 * STEPS) for ts in (each.start, each.end))
            marks.setdefault((each.reason not in HARMLESS, next(place), next(place)), []).append(each)
        for (is_loss, _, _), (first, *others) in sorted(marks.items()):
            length = show_duration(min(first.end, span.end) - first.start)
            tip = f"{first.reason} at {show_time(first.start)}, {length}: {first.detail}"
            tip += f" (and {len(others):,} more)" * bool(others)
            self.box(
                span.share(first.start), span.share(first.end), low, high, style if is_loss else "note", tip
            )

    def svg(self, label: str) -> str:
        box = f'viewBox="0 0 {self._width} {self._height + 30}"'
        return f'<svg role="img" aria-label="{escape(label)}" {box}>{"".join(self._marks)}</svg>'


def timeline(rows: Sequence[tuple[str, int, int, list[GapSpan], str]], span: Span) -> str:
    """Per row: a name, its first and last time, its gaps, and a summary."""
    chart = Chart(0, len(rows), width=1120, height=_ROW * len(rows), left=330)
    for at, (name, first, last, gaps, summary) in enumerate(reversed(rows)):
        chart.text(324, chart.y(at + 0.25), name if len(name) < 54 else f"{name[:52]}…", "end")
        chart.box(span.share(first), span.share(last), at + 0.15, at + 0.85, "recorded", f"{name}: {summary}")
        chart.gaps(gaps, span, at + 0.15, at + 0.85, "gap")
    chart.time_axis(span)
    return chart.svg("Coverage of each stream over time")


def _png(pixels: npt.NDArray[np.uint8]) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    head = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 6, 0, 0, 0)  # 8-bit RGBA
    body = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", head) + chunk(b"IDAT", body) + chunk(b"IEND", b"")

"""A chart as plain values, which `templates/charts.html` draws as inline SVG. It needs no script."""

import base64
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from recorder.arrays.groups import runs
from recorder.arrays.types import Floats
from recorder.base.streams import HARMLESS
from recorder.base.times import show_duration, show_time
from recorder.read.present.gaps import GapSpan
from recorder.read.report.axis import STEPS, Tick, TimeAxis, round_ticks

SIZE = 1000  # of the plot, in the drawing's own units, either way; the page stretches it
_THINNEST = 2.0
_BID_COLOUR = (42, 120, 214)
_ASK_COLOUR = (235, 104, 52)


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    style: str
    tip: str


class Line(NamedTuple):
    path: str
    style: str


@dataclass
class Chart:
    """Its x runs from 0 to 1, and its y from `low` to `high`."""

    caption: str
    low: float = 0
    high: float = 1
    x_ticks: list[Tick] = field(default_factory=list)
    keys: dict[str, str] = field(default_factory=dict)  # what each style means
    note: str = ""
    is_tall: bool = False
    boxes: list[Box] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    picture: str = ""  # a PNG under all else, in base64

    def __post_init__(self) -> None:
        if self.high - self.low <= abs(self.high) * 1e-12:
            margin = (abs(self.high) or 1) * 1e-4
            self.low -= margin
            self.high += margin

    @classmethod
    def around(cls, caption: str, values: Floats, axis: TimeAxis) -> "Chart":
        """With room for all of `values`, of which some may be NaN."""
        low = float(np.nanmin(values))
        high = float(np.nanmax(values))
        margin = (high - low) / 20
        return cls(caption, low - margin, high + margin, axis.ticks())

    def y(self, value: float) -> float:
        return round(float(self.high - value) / (self.high - self.low) * SIZE, 1)

    @property
    def y_ticks(self) -> list[Tick]:
        """Each place is a share of the height, from the top."""
        return [Tick(self.y(value) / SIZE, label) for value, label in round_ticks(self.low, self.high)]

    def box(self, left: float, right: float, low: float, high: float, style: str, tip: str = "") -> None:
        width = round(max((right - left) * SIZE, _THINNEST), 1)
        height = round(max(self.y(low) - self.y(high), _THINNEST), 1)
        x = round(min(left * SIZE, SIZE - width), 1)
        self.boxes.append(Box(x, self.y(high), width, height, style, tip))

    def line(self, values: Floats, style: str) -> None:
        """A value per step; NaN breaks the line."""
        parts = []
        for start, end in runs(np.isnan(values)):
            if not np.isnan(values[start]):
                points = (f"{(at + 0.5) / STEPS * SIZE:.1f} {self.y(values[at])}" for at in range(start, end))
                parts.append(f"M{'L'.join(points)}h0")  # the last part makes a lone point show
        self.lines.append(Line("".join(parts), style))

    def heat(self, sizes: Floats) -> None:
        """By price, lowest first, and step. Bids are negative."""
        from_top = sizes[::-1]
        strength = np.abs(from_top)
        usual_most = np.percentile(strength[strength > 0], 95) if strength.any() else 1
        opacity = np.sqrt((strength / usual_most).clip(0, 1)) * 255
        colours = np.where(from_top[:, :, np.newaxis] < 0, _BID_COLOUR, _ASK_COLOUR)
        self.picture = base64.b64encode(_png(np.dstack((colours, opacity)).astype(np.uint8))).decode()

    def gaps(self, gaps: Sequence[GapSpan], axis: TimeAxis, style: str) -> None:
        """Over the whole height. Gaps that would be drawn on top of each other become one mark."""
        marks: dict[tuple[bool, int, int], list[GapSpan]] = {}
        for gap in gaps:
            if gap.end >= axis.start and gap.start < axis.end - 1:
                left = round(axis.share(gap.start) * 2 * STEPS)
                right = round(axis.share(gap.end) * 2 * STEPS)
                marks.setdefault((gap.reason not in HARMLESS, left, right), []).append(gap)
        for (is_loss, _, _), (first, *others) in sorted(marks.items()):
            length = show_duration(min(first.end, axis.end) - first.start)
            tip = f"{first.reason} at {show_time(first.start)}, {length}: {first.detail}"
            if others:
                tip += f" (and {len(others):,} more)"
            own_style = style if is_loss else "note"
            self.box(axis.share(first.start), axis.share(first.end), self.low, self.high, own_style, tip)


def _png(pixels: npt.NDArray[np.uint8]) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    height, width, _ = pixels.shape
    head = struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0)  # 8-bit RGBA
    body = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", head) + chunk(b"IDAT", body) + chunk(b"IEND", b"")

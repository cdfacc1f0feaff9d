"""How much of a span a chart may read. What is too long to read whole is sampled at even distances."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from recorder.base.times import DAY
from recorder.catalog.checkpoint import Extent
from recorder.read.report.axis import STEPS, TimeAxis

_MOST_SAMPLES = 60
_FEWEST_SAMPLES = 4


@dataclass(frozen=True)
class Effort:
    """For one stream."""

    rows: float = float("inf")  # the most to read whole
    days: float = float("inf")  # likewise; each has files to open
    seconds: float = 0  # for samples, beyond the first few

    def allows(self, extent: Extent) -> bool:
        """`extent` is what the stream has within the span."""
        return extent.rows <= self.rows and extent.last // DAY - extent.first // DAY < self.days

    def shared_by(self, streams: int) -> "Effort":
        return Effort(self.rows / streams, max(2, self.days / streams), self.seconds / streams)

    def sampled_steps(self, axis: TimeAxis, extent: Extent) -> Iterator[int]:
        """Steps of the extent, coarsely spread at first and then ever finer, until the time is up."""
        deadline = time.monotonic() + self.seconds
        first = max(0, (extent.first - axis.start) // axis.step)
        last = min(STEPS - 1, (extent.last - axis.start) // axis.step)
        places = (first + round((last - first) * share) for share in _ever_finer(_MOST_SAMPLES))
        for count, step in enumerate(dict.fromkeys(places)):
            if count >= _FEWEST_SAMPLES and time.monotonic() > deadline:
                return
            yield step


def _ever_finer(count: int) -> list[float]:
    """0, 1, 1/2, 1/4, 3/4, 1/8 and so on."""
    shares = [0.0, 1.0]
    parts = 2
    while len(shares) < count:
        shares += [odd / parts for odd in range(1, parts, 2)]
        parts *= 2
    return shares[:count]

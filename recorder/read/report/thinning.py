"""How much of a span a chart may read. What is too long to read whole is sampled at even distances."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from recorder.catalog.checkpoint import Extent
from recorder.read.report.axis import STEPS, TimeAxis
from recorder.read.scan.archive_index import ArchiveIndex, days_of, matching_parts
from recorder.read.select import Selection

_MOST_SAMPLES = 60
_FEWEST_SAMPLES = 4
_FEWEST_FILES = 40  # a day of a book that is not yet compacted


@dataclass(frozen=True)
class Effort:
    """For one stream."""

    rows: float = float("inf")  # the most to read whole
    files: float = float("inf")  # the most to open for that
    seconds: float = 0  # for samples, beyond the first few

    def allows(self, index: ArchiveIndex, exchange: str, extent: Extent) -> bool:
        """Whether a stream may be read whole. `extent` is what it has within the span."""
        if extent.rows > self.rows:
            return False
        selection = Selection.of(exchange, [extent.stream]).during(extent.first, extent.last + 1)
        files = 0
        for journal in index.journals(selection):
            for day in days_of(journal, selection):
                contents = index.contents(journal, day, selection.end, selection.filter)
                files += len(list(matching_parts(contents, [extent.table], selection)))
                if files > self.files:
                    return False
        return True

    def shared_by(self, streams: int) -> "Effort":
        return Effort(self.rows / streams, max(_FEWEST_FILES, self.files / streams), self.seconds / streams)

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

"""A stretch of one day's journal, the unit of a roll: it is decoded, stitched and staged in one go."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import pyarrow as pa

from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.catalog.checkpoint import Checkpoint, input_fingerprint
from recorder.catalog.stored_trades import StoredTrades, first_day_to_search
from recorder.journal.segments import Segment
from recorder.roll.late import LateRows
from recorder.roll.sink import Sink
from recorder.roll.stitch.shares import Indivisible, Share
from recorder.roll.stitch.state import State
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, Lost, batches

STRETCH_BYTES = 64 * 2**20  # of journal for each worker; it bounds what an interrupted roll has to repeat
_MOST_WORKERS = 4  # to count in that: a stretch is held in memory on its way to a cluster


@dataclass
class Stretch:
    """The time (after, until]."""

    segments: dict[Segment, bool]  # and whether another follows each
    after: int
    until: int
    size: int


def stretches(
    folder: Folder, segments: Mapping[Segment, bool], after: int, until: int, workers: int
) -> Iterator[Stretch]:
    """Each ends with a segment, but never beside a missing one, which would look like its source's end."""
    sealed = [
        segment
        for segment in segments
        if not segment.is_open and segment.last > after and segment.first <= until
    ]
    by_source = sorted(sealed, key=lambda segment: (segment.source, segment.first))
    holes = [
        (earlier.last, later.first)
        for earlier, later in pairwise(by_source)
        if earlier.source == later.source and not segments[earlier]
    ]
    sizes = {segment: 0 if segment.is_history else folder.size(segment.path) for segment in sealed}
    ends = []
    size = 0
    left = sum(sizes.values())
    enough = STRETCH_BYTES * min(workers, _MOST_WORKERS)
    for segment in sorted(sealed, key=lambda segment: segment.last):
        size += sizes[segment]
        left -= sizes[segment]
        is_in_hole = any(start <= segment.last < end for start, end in holes)
        # A short last one would cost a commit, and leave small files to be compacted.
        if size >= enough and left >= enough // 2 and segment.last < until and not is_in_hole:
            ends.append((segment.last, size))
            size = 0
    for end, total in [*ends, (until, size)]:
        inside = [segment for segment in sealed if segment.last > after and segment.first <= end]
        yield Stretch({segment: segments[segment] for segment in inside}, after, end, total)
        after = end


def roll_stretch(
    folder: Folder,
    checkpoint: Checkpoint,
    state: State,
    stretch: Stretch,
    *,
    share: Share | None = None,
    has_archive: bool = True,
    late: Callable[[Stitcher], LateRows] | None = None,
    progress: Callable[[int], None] | None = None,
) -> None:
    """It moves `state` on and adds its files to `checkpoint`, but commits nothing."""

    stored = StoredTrades(folder, checkpoint)

    def lookup(series: Stream, first: int, last: int, *, history_only: bool) -> pa.Table:
        if not has_archive:
            raise Indivisible("old trades have to be looked up in the archive")
        if not history_only:
            sink.write("trades")
        trades = stored.find(series, first, last, history_only=history_only)
        since = first_day_to_search(first)
        # History that comes later gives way to this day's trades, so only what is there already matters.
        if since < (checkpoint.lookback or checkpoint.day) and (len(trades) or not history_only):
            checkpoint.lookback = since
            checkpoint.consulted = input_fingerprint(stored.earlier_days(since))
        return trades

    stitcher = Stitcher(checkpoint.journal, checkpoint.numbers, state, lookup)
    sink = Sink(folder, checkpoint, state.streams)
    late_rows = late(stitcher) if late else None
    decoding = Decoding(checkpoint.numbers, progress, share)
    segments = stretch.segments
    for batch in batches(
        folder, list(segments), segments, stretch.after, stretch.until, decoding, stitcher.stream_id
    ):
        checkpoint.holes += sum(isinstance(event, Lost) for _, _, event in batch.notes)
        tables = stitcher.stitch(batch)
        batch.tables = {}
        sink.add(late_rows.new_rows(tables) if late_rows else tables, batch.end)
        del tables  # before the next batch is decoded
    if late_rows and checkpoint.is_late:
        sink.flush()
        sink.add(late_rows.closing_gaps(), state.through)
    sink.flush()

"""What is done to rolled data at leisure: compacting Parquet and packing the journal."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, day_start
from recorder.catalog.checkpoint import list_checkpoints, read_checkpoint
from recorder.catalog.day_index import update_day_index
from recorder.journal.packing import pack
from recorder.journal.segments import all_segments, exchange_of, list_segments
from recorder.roll.commit import commit, exclusively
from recorder.roll.compaction import compact
from recorder.venues import venue_of


@dataclass
class Savings:
    files_fewer: int = 0
    bytes_saved: int = 0


def maintain(
    folder: LocalFolder,
    journal: str,
    *,
    since: str = "",
    packing: bool = True,
    now: int | None = None,
    interrupt: Callable[[], bool] = lambda: False,
) -> Savings:
    """For the days from `since` on. `interrupt` is asked between steps; the next call goes on from there."""
    now = now or time.time_ns()
    savings = Savings()
    with exclusively(folder, journal):
        for day, paths in list_checkpoints(folder, journal).items():
            if day < since or interrupt():
                continue
            found = [read_checkpoint(folder, path) for path in paths]
            changeable = [checkpoint for checkpoint in found if not checkpoint.frozen] or found[-1:]
            if len(changeable) > 1:
                continue
            (checkpoint,) = changeable
            midnight = day_start(day) + DAY
            waiting = next(all_segments(folder, journal, checkpoint.through + 1, midnight), None)
            closed = now if waiting is None else checkpoint.through + 1
            savings.files_fewer += compact(folder, checkpoint, closed, interrupt)
            ripe = checkpoint.through if packing else 0
            packed = checkpoint.packed
            for segment in sorted(list_segments(folder, journal, day), key=lambda segment: segment.last):
                if checkpoint.packed < segment.last <= ripe:
                    if interrupt() and segment.last > packed:
                        break
                    savings.bytes_saved += pack(folder.root, segment, venue_of(exchange_of(journal)).likeness)
                    packed = segment.last
            if packed > checkpoint.packed:
                checkpoint.packed = packed
                commit(folder, checkpoint)
        if savings.files_fewer:
            update_day_index(folder, journal)
    return savings

"""Writes a day's history to Parquet files of its own, which can be made again without the recorded ones."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain

import pyarrow as pa

from recorder.base.storage.folder import Folder
from recorder.catalog.checkpoint import Checkpoint, RolledHistory, input_fingerprint, read_checkpoints
from recorder.catalog.days import Day
from recorder.catalog.extents import Extents
from recorder.catalog.history import neighbour_fingerprint
from recorder.catalog.parquet import ROW_GROUP, stage_file
from recorder.catalog.recorded_copies import RecordedCopies
from recorder.catalog.stored_trades import own_trades
from recorder.journal.segments import exchange_of
from recorder.roll.stitch.history import DayHistory
from recorder.venues import decoder_of


def drop_history(checkpoint: Checkpoint) -> None:
    """Leave the checkpoint with what was recorded."""
    if history := checkpoint.history:
        checkpoint.files = checkpoint.recorded_files()
        checkpoint.extents = history.recorded_extents
        checkpoint.holes -= history.holes
        checkpoint.history = None


def roll_history(folder: Folder, day: Day, checkpoint: Checkpoint, copies: RecordedCopies) -> None:
    """It adds its files to a checkpoint that has no history, and commits nothing."""
    segments = {
        segment: is_followed
        for segment, is_followed in day.segments.items()
        if segment.is_history and segment.last <= checkpoint.through
    }
    if not segments:
        return
    history = DayHistory(folder, checkpoint, segments, partial(own_trades, folder, checkpoint), copies)
    tables = decoder_of(exchange_of(day.journal)).tables
    files = []
    for name, rows in history.files():
        parts = _row_groups(rows)
        if (first := next(parts, None)) is not None:
            files.append(stage_file(folder, checkpoint, tables[name], chain([first], parts)))
    later_days = sorted(other for other in history.gave_way_to if other > day.name)
    checkpoint.history = RolledHistory(
        files=[file.name for file in files],
        spans=history.spans,
        recorded_extents=checkpoint.extents,
        later_days=later_days,
        neighbours=neighbour_fingerprint(folder, day.journal, day.name, later_days),
        holes=history.holes,
    )
    checkpoint.files = checkpoint.files + files
    checkpoint.extents = Extents([*checkpoint.extents, *history.extents]).listed()
    checkpoint.holes += history.holes
    checkpoint.segments |= {segment.name: is_followed for segment, is_followed in segments.items()}
    earliest = min(history.gave_way_to, default=day.name)
    if earliest < (checkpoint.lookback or day.name):
        checkpoint.lookback = earliest
        checkpoint.consulted = input_fingerprint(read_checkpoints(folder, day.journal, earliest, day.name))


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The same rows in whole row groups, however many symbols that takes."""
    waiting: list[pa.Table] = []
    count = 0
    for table in tables:
        waiting.append(table)
        count += len(table)
        if count >= ROW_GROUP:
            rows = pa.concat_tables(waiting)
            whole = count - count % ROW_GROUP
            yield rows.slice(0, whole).unify_dictionaries()
            waiting = [rows.slice(whole)]
            count -= whole
    if count:
        yield pa.concat_tables(waiting).unify_dictionaries()

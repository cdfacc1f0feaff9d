"""Merges the small files of closed hours, and then of closed days."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from recorder.base.errors import RecorderError
from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, HOUR, day_start
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.parquet import stage_file
from recorder.catalog.row_groups import open_listed
from recorder.journal.segments import exchange_of
from recorder.roll.commit import commit
from recorder.roll.file_merge import merged_rows
from recorder.venues import decoder_of

_HOUR_BYTES = 128 * 2**20
_DAY_BYTES = 32 * 2**20  # only small tables are merged across hours, which keeps an hour's query short
_LARGE_BYTES = 8 * 2**20  # a file of this size is not worth writing again
_FAN_IN = 24


def compact(
    folder: Folder, checkpoint: Checkpoint, closed: int, interrupt: Callable[[], bool] = lambda: False
) -> int:
    """Compact the hours that end by `closed`. Returns how many files fewer there are.

    `interrupt` is asked before each merge but the first; the next call goes on from there.
    """
    midnight = day_start(checkpoint.day) + DAY
    closed = min(closed - closed % HOUR, midnight)
    before = len(checkpoint.files)
    passes = [(HOUR, _HOUR_BYTES)]
    if closed == midnight:
        passes.append((DAY, _DAY_BYTES))
    for span, target in passes:
        while merges := list(
            _plan([file for file in checkpoint.recorded_files() if file.last < closed], span, target)
        ):
            for files in merges:
                if len(checkpoint.files) < before and interrupt():
                    return before - len(checkpoint.files)
                _merge(folder, checkpoint, files)
    if closed > max(checkpoint.compacted, midnight - DAY):
        checkpoint.compacted = closed
        commit(folder, checkpoint)
    return before - len(checkpoint.files)


def _merge(folder: Folder, checkpoint: Checkpoint, files: list[File]) -> None:
    table = decoder_of(exchange_of(checkpoint.journal)).tables[files[0].table]
    rows = merged_rows([open_listed(folder, checkpoint, file) for file in files])
    merged = stage_file(folder, checkpoint, table, rows)
    if merged.rows != sum(file.rows for file in files):
        raise RecorderError(f"{checkpoint.file_path(files[0])} or a neighbour has lost rows")
    checkpoint.files = [file for file in checkpoint.files if file not in files] + [merged]
    checkpoint.files.sort(key=lambda file: (file.first, file.last))
    commit(folder, checkpoint)


def _plan(files: Sequence[File], span: int, target: int) -> Iterator[list[File]]:
    ordered = sorted(files, key=lambda file: (file.table, file.first, file.last))
    for _, alike in groupby(ordered, lambda file: (file.table, file.first // span)):
        groups: list[list[File]] = [[]]
        for file in alike:
            if len(groups[-1]) == _FAN_IN or sum(member.size for member in groups[-1]) + file.size > target:
                groups.append([])
            if file.size < _LARGE_BYTES:
                groups[-1].append(file)
            else:
                groups.append([])  # so that a merged file does not span its time
        yield from (group for group in groups if len(group) > 1)

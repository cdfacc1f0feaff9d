"""The Parquet files against their checkpoints, and the books' sequence chains in them."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.groups import Groups
from recorder.arrays.types import Indices
from recorder.base.storage.checksum import file_crc32
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_start
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.days import Day
from recorder.journal.segments import exchange_of
from recorder.operate.verify.findings import Finding, Verification
from recorder.read.scan.columns import codes, frame_bounds
from recorder.venues import decoder_of, venue_of

FILES = "Parquet files"
LINKS = "sequence links"


def file_problem(folder: Folder, checkpoint: Checkpoint, file: File) -> str | None:
    # A roll may move the file from staging into place between two looks.
    for path in (checkpoint.file_path(file), checkpoint.staged_path(file), checkpoint.file_path(file)):
        try:
            intact = folder.size(path) == file.size and file_crc32(folder.source(path)) == file.crc32
        except FileNotFoundError:
            continue
        return None if intact else "it has changed since it was written"
    return "it is missing"


def stray_files(folder: Folder, day: Day) -> Iterator[Finding]:
    """A plain reader would take their rows for the archive's."""
    exchange = exchange_of(day.journal)
    start = day_start(day.name)
    listed = {checkpoint.file_path(file) for checkpoint in day.checkpoints for file in checkpoint.files}
    for table in decoder_of(exchange).tables.values():
        if table.journal(exchange) != day.journal:
            continue
        partition = f"parquet/{exchange}/{table.name}/date={day.name}"
        for name in folder.names(partition):
            if f"{partition}/{name}" not in listed and not name.startswith("_"):
                yield Finding(f"{partition}/{name}", start, start + DAY - 1, "no checkpoint lists it")


class SequenceCheck:
    """Checks that no update of a known book steps back in its sequence.

    A missing update shows only in the journal, because a frame that changes nothing has no rows.
    """

    def __init__(self, exchange: str, result: Verification) -> None:
        self._venue = venue_of(exchange)
        self._result = result
        self._last: dict[Stream, tuple[int, int]] = {}  # the time and sequence of each stream's last frame

    def check(self, path: str, table: pa.Table) -> None:
        """Row groups must come in the order in which they were written."""
        if not table.num_rows:
            return
        frames, groups, streams = _frames_by_stream(table)
        ts = integers(frames, "ts_recv")
        sequence = integers(frames, "sequence")
        last_ts, last_sequence = np.array([self._last.get(stream, (0, 0)) for stream in streams]).T
        before = np.roll(sequence, 1)
        before[groups.starts] = last_sequence

        is_incremental = [self._venue.is_incremental(stream.channel) for stream in streams]
        is_known_update = (integers(frames, "is_snapshot") == 0) & (integers(frames, "in_gap") == 0)
        restarts_count = integers(frames, "prev_sequence") > sequence
        judged = np.repeat(is_incremental, groups.ends - groups.starts) & is_known_update & ~restarts_count
        judged &= (before > 0) & (sequence > 0)
        judged[1:] &= ts[1:] != ts[:-1]  # a keyframe can include the update that shares its time
        judged[groups.starts] &= ts[groups.starts] > last_ts  # a frame can lie in two row groups
        steps_back = judged & (sequence < before + self._venue.chain_rule.least_step)
        self._result.count(LINKS, int((judged & ~steps_back).sum()), int(judged.sum()))

        last_frames = zip(ts[groups.ends - 1].tolist(), sequence[groups.ends - 1].tolist(), strict=True)
        self._last.update(zip(streams, last_frames, strict=True))
        if steps_back.any():
            for stream, (_, start, end) in zip(streams, groups.spans(), strict=True):
                self._report(path, stream, ts[start:end][steps_back[start:end]])

    def _report(self, path: str, stream: Stream, times: Indices) -> None:
        if len(times):
            problem = f"the sequence of {stream} steps back"
            self._result.findings.append(Finding(path, int(times[0]), int(times[-1]), problem))


def _frames_by_stream(table: pa.Table) -> tuple[pa.Table, Groups, list[Stream]]:
    """The first row of each frame, sorted by stream; where each stream's frames lie; and those streams."""
    wanted = {*Stream._fields, "ts_recv", "sequence", "prev_sequence", "is_snapshot", "in_gap"}
    frames = table.select([name for name in table.column_names if name in wanted])
    frames = frames.take(frame_bounds(table)[:-1])
    coded = [codes(frames[name]) for name in Stream._fields]
    stream_numbers = np.ravel_multi_index([ids for ids, _ in coded], [len(words) for _, words in coded])
    groups = Groups.of(stream_numbers)
    first_rows = groups.rows[groups.starts]
    names = ([words[at] or "" for at in ids[first_rows].tolist()] for ids, words in coded)
    return frames.take(groups.rows), groups, list(map(Stream, *names))

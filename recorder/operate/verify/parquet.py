"""The Parquet files against their checkpoints, and the books' sequence chains in them."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.groups import Groups
from recorder.base.storage.checksum import file_crc32
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_start
from recorder.catalog.checkpoint import Checkpoint, File
from recorder.catalog.days import Day
from recorder.journal.segments import exchange_of
from recorder.operate.verify.findings import Audit, Finding
from recorder.read.scan.columns import codes, frame_bounds
from recorder.venues import decoder_of, venue_of

FILES, LINKS = "Parquet files", "sequence links"


def file_problem(folder: Folder, checkpoint: Checkpoint, file: File) -> str | None:
    for path in (checkpoint.file_path(file), checkpoint.staged_path(file), checkpoint.file_path(file)):
        try:
            intact = folder.size(path) == file.size and file_crc32(folder.source(path)) == file.crc32
        except FileNotFoundError:
            continue
        return None if intact else "it has changed since it was written"
    return "it is missing"


def stray_files(folder: Folder, day: Day) -> Iterator[Finding]:
    """A plain reader would take their rows for the archive's."""
    exchange, start = exchange_of(day.journal), day_start(day.name)
    listed = {each.file_path(file) for each in day.checkpoints for file in each.files}
    for table in decoder_of(exchange).tables.values():
        partition = f"parquet/{exchange}/{table.name}/date={day.name}"
        for name in folder.names(partition) if table.journal(exchange) == day.journal else ():
            if f"{partition}/{name}" not in listed and not name.startswith("_"):
                yield Finding(f"{partition}/{name}", start, start + DAY - 1, "no checkpoint lists it")


class Chains:
    """No sound update may step back. Whether one is missing shows only in the journal, because a frame
    that changes nothing has no rows."""

    def __init__(self, exchange: str, audit: Audit) -> None:
        self._venue, self._audit = venue_of(exchange), audit
        self._last: dict[Stream, tuple[int, int]] = {}  # time and sequence

    def check(self, path: str, table: pa.Table) -> None:
        if not table.num_rows:
            return
        names = {*Stream._fields, "ts_recv", "sequence", "prev_sequence", "is_snapshot", "in_gap"}
        heads = table.select([name for name in table.column_names if name in names])
        heads = heads.take(frame_bounds(table)[:-1])
        coded = [codes(heads[name]) for name in Stream._fields]
        shape = [len(words) for _, words in coded]
        frames = Groups.of(np.ravel_multi_index([numbers for numbers, _ in coded], shape))
        heads, firsts = heads.take(frames.rows), frames.rows[frames.starts]
        streams = list(
            map(Stream, *([words[at] or "" for at in ids[firsts].tolist()] for ids, words in coded))
        )
        ts, sequence = integers(heads, "ts_recv"), integers(heads, "sequence")
        last_ts, last_sequence = np.array([self._last.get(stream, (0, 0)) for stream in streams]).T
        before = np.roll(sequence, 1)
        before[frames.starts] = last_sequence
        is_incremental = [self._venue.is_incremental(stream.channel) for stream in streams]
        judged = (
            np.repeat(is_incremental, frames.ends - frames.starts)
            & (integers(heads, "is_snapshot") + integers(heads, "in_gap") == 0)
            & (before > 0)
            & (sequence > 0)
            & (integers(heads, "prev_sequence") <= sequence)  # else the venue restarted its count
        )
        judged[frames.starts] &= ts[frames.starts] > last_ts  # the rest of a frame that the last read began
        ends = zip(ts[frames.ends - 1].tolist(), sequence[frames.ends - 1].tolist(), strict=True)
        self._last.update(zip(streams, ends, strict=True))
        broken = judged & (sequence < before + self._venue.chain_rule.least_step)
        self._audit.count(LINKS, int((judged & ~broken).sum()), int(judged.sum()))
        for stream, (_, start, end) in zip(streams, frames.spans(), strict=True) if broken.any() else ():
            if times := ts[start:end][broken[start:end]].tolist():
                problem = f"the sequence of {stream} steps back"
                self._audit.findings.append(Finding(path, times[0], times[-1], problem))

"""Finds a book's last snapshot without reading the updates before it."""

from dataclasses import replace

from recorder.arrays.columns import integers
from recorder.base.streams import Stream
from recorder.read.scan.archive_index import ArchiveIndex, days_of, matching_parts
from recorder.read.select import Selection


def last_snapshot(
    index: ArchiveIndex, exchange: str, stream: Stream, start: int, end: int, *, keyframes: bool = True
) -> int | None:
    """The `ts_recv` of the last one in [start, end). Without `keyframes`, only the venue's own count."""
    selection = Selection.of(exchange, [stream]).during(start, end)
    return index.retrying(lambda: _search(index, selection, keyframes))


def _search(index: ArchiveIndex, selection: Selection, keyframes: bool) -> int | None:
    found = 0
    for journal in index.journals(selection):
        for day in reversed(days_of(journal, selection)):
            parts = matching_parts(
                journal.contents(day, selection.end, selection.filter), ["books"], selection
            )
            for part, where in sorted(parts, key=lambda match: match[0].last, reverse=True):
                if part.last <= found:
                    continue
                columns = ["ts_recv", "is_snapshot", "is_keyframe"]
                for chunk in reversed(part.chunks(replace(where, needs_snapshot=True), columns)):
                    if chunk.last <= found:
                        continue
                    rows = chunk.read()
                    counts = integers(rows, "is_snapshot") != 0
                    if not keyframes:
                        counts &= integers(rows, "is_keyframe") == 0
                    found = int(integers(rows, "ts_recv")[counts].max(initial=found))
            if found:
                return found
    return None

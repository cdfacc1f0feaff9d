"""Goes on reading in time order while a daemon writes: from its ring if it can, or else from the journal."""

import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.times import FOREVER, SECOND
from recorder.journal.ring import HAS_RING, RingReader
from recorder.journal.segments import exchange_of
from recorder.read.order.live import LONGEST_HOLD, POLL_SECONDS, LiveFollower
from recorder.read.order.time_merge import Slice, by_time, slices
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.venues import decoder_of

WRITE_DELAY = SECOND  # within this time, a healthy daemon has written what it received
_NEAR = 20 * SECOND  # to the present, from where the rest is read in one piece


def followed_slices(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> Iterator[Slice]:
    """Each journal has its own cursor, so that one whose disk lags comes late and not never.

    While there is nothing new, empty slices come. Those from the ring have the table book_reach too.
    """
    cursors: dict[str, int] = {}
    join_at = 0.0
    while True:
        horizon, awaits_source = yield from _written_slices(index, tables, selection, cursors)
        if horizon == selection.end and not awaits_source:
            return
        is_near = max(horizon, selection.start) > time.time_ns() - _NEAR
        if is_near and time.monotonic() > join_at and (ring := _ring_of(index.folder)):
            # To join makes the daemon write a block, so one that fails is not tried again at once.
            join_at = time.monotonic() + 1
            with closing(ring), suppress(FileNotFoundError):  # a roll has replaced a file
                yield from LiveFollower(index, tables, selection, cursors, ring).run()
        yield Slice(horizon, {})
        time.sleep(POLL_SECONDS)


def until_start_is_written(index: ArchiveIndex, selection: Selection) -> Iterator[Slice]:
    """Empty slices, until the journals hold all that was received before the start."""
    while (ahead := selection.start - time.time_ns()) > 0:
        yield Slice(0, {})
        time.sleep(min(ahead / SECOND, POLL_SECONDS))
    written_by = selection.start + WRITE_DELAY
    if time.time_ns() > selection.start + _NEAR:
        return
    ring = _ring_of(index.folder)  # to join makes the daemon write what it has
    if ring is None:
        time.sleep(max(0, written_by - time.time_ns()) / SECOND)
        while _awaits_source(index, selection):
            yield Slice(0, {})
            time.sleep(POLL_SECONDS)
        return
    ring.close()
    deadline = time.time_ns() + LONGEST_HOLD  # a busy host may take longer to write than it should
    for name, place in ring.journals.items():
        if exchange_of(name) in selection.exchanges and place.after:
            # A book is known at the start only once its journal reaches that far, even if no frame came.
            while _settled_through(index, selection, name) < selection.start and time.time_ns() < deadline:
                time.sleep(0.01)


def _awaits_source(index: ArchiveIndex, selection: Selection) -> bool:
    """Whether a silent shard holds back records from before the start. It can do so for a few seconds."""
    return any(
        index.contents(journal, day, selection.start).awaits_source
        for journal in index.journals(selection)
        for day in journal.days()[-1:]
    )


def _settled_through(index: ArchiveIndex, selection: Selection, name: str) -> int:
    """0 for a journal that is not on the disk yet."""
    for journal in index.journals(selection):
        if journal.name == name and (days := journal.days()):
            return index.contents(journal, days[-1], FOREVER).settled
    return 0


def _ring_of(folder: Folder) -> RingReader | None:
    with suppress(OSError):
        if HAS_RING and isinstance(folder, LocalFolder):
            return RingReader(folder.root)
    return None


def _written_slices(
    index: ArchiveIndex, tables: Sequence[str], selection: Selection, cursors: dict[str, int]
) -> Generator[Slice, None, tuple[int, bool]]:
    """What the journals hold beyond the cursors.

    Returns the time up to which it has read, and whether a silent shard still holds back some of that.
    """
    written = time.time_ns() - WRITE_DELAY
    horizon = min(written, selection.end)
    settled = {}
    awaits_source = False
    for journal in index.journals(selection, tables):
        for day in journal.days()[-1:]:
            contents = index.contents(journal, day, selection.end)
            settled[journal.name] = contents.settled + 1
            awaits_source |= contents.awaits_source
            if written - LONGEST_HOLD < contents.settled < contents.through:
                horizon = min(horizon, contents.settled + 1)  # a book frame waits for an earlier one
    spans = {}
    for name, unsettled in settled.items():
        start = cursors.get(name, selection.start)
        if start < (end := min(unsettled, horizon)):
            spans[name] = start, end
    yield from _read_spans(index, tables, selection, spans)
    cursors |= {name: end for name, (_, end) in spans.items()}
    return horizon, awaits_source


def _read_spans(
    index: ArchiveIndex, tables: Sequence[str], selection: Selection, spans: dict[str, tuple[int, int]]
) -> Iterator[Slice]:
    if not spans:
        return
    starts, ends = zip(*spans.values(), strict=True)
    exchanges = tuple(e for e in selection.exchanges if e in map(exchange_of, spans))
    for piece in slices(
        index, tables, replace(selection, exchanges=exchanges).during(min(starts), max(ends))
    ):
        due = {}
        for (exchange, name), table in piece.tables.items():
            span = spans.get(decoder_of(exchange).tables[name].journal(exchange), (0, 0))
            start, stop = np.searchsorted(by_time(table)[0], span).tolist()
            if start < stop:
                due[exchange, name] = table.slice(start, stop - start)
        if due:
            yield Slice(piece.end, due)

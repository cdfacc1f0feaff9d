"""What earlier imports left in the journal around a file's time: its frames, or those next to them."""

from array import array
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, MILLISECOND, MINUTE
from recorder.journal import events
from recorder.journal.blocks import FORMAT, Kind, Record, Run, encode_block, fast_compressor
from recorder.journal.reader import Damage, segment_records
from recorder.journal.segments import Segment, all_segments
from recorder.operate.importer.formats import is_whole_json
from recorder.operate.importer.recording import OpenEnd
from recorder.operate.importer.survey import Survey

_SLACK = 4 * MILLISECOND  # what the events at a source's ends add to the span of its frames


def count_shared(hashes: Sequence[int], others: Sequence[int]) -> int:
    """Equal frames count as often as both have them."""
    (ours, counts), (theirs, other_counts) = (
        np.unique(each, return_counts=True) for each in (hashes, others)
    )
    _, here, there = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
    return int(np.minimum(counts[here], other_counts[there]).sum())


def emptied(segment: Segment) -> bytes:
    """A segment of the same name with no frames. Checkpoints and other hosts' copies still find it."""
    header, sealed = map(events.encode_event, (events.Header(FORMAT, segment.source), events.Sealed()))
    runs: list[Run] = [(segment.first, 0, Kind.EVENT, [header]), (segment.last, 0, Kind.EVENT, [sealed])]
    return fast_compressor().compress(encode_block(runs, segment.first - 1, 1, {}))


class ImportedSources:
    def __init__(self, folder: Folder, file: Survey) -> None:
        self._folder, self._file = folder, file
        # A frame's stamp may have moved a little, to keep times rising.
        self._start = file.start - _SLACK
        self._end = file.end + _SLACK + 5 * file.venue.spacing * len(file.hashes)
        self._overlapping = self._between(self._start, self._end)

    def shared(self) -> dict[str, int]:
        """Per source, how many of the file's frames it holds."""
        return {
            source: count_shared(self._file.hashes, self._frames(source)[0]) for source in self._overlapping
        }

    def superseded(self, source: str) -> list[Segment]:
        """Its segments, if the file has every frame of it. The last may have been cut short."""
        segments = self._overlapping[source]
        if segments[0].first <= self._start or segments[-1].last >= self._end or not segments[0].first % DAY:
            return []
        hashes, last = self._frames(source)
        lacking = len(hashes) - count_shared(hashes, self._file.hashes)
        is_torn = lacking == 1 and len(hashes) > 1 and hashes[-1] not in self._file.hashes
        return segments if hashes and (not lacking or (is_torn and not is_whole_json(last))) else []

    def end_of(self, source: str, since: int) -> OpenEnd | None:
        """Where a source that reached `since` stops, if that is before the file."""
        segments = self._between(since, self._end).get(source)
        return self._open_end(segments[-1]) if segments else None

    def slice_before(self, shared: dict[str, int]) -> OpenEnd | None:
        """No whole minute may lie between: a missing slice is a gap, and must not be bridged."""
        file, since = self._file, self._file.start // MINUTE * MINUTE - MINUTE
        ends = [
            (len(file.streams.intersection(end.connection.live)), -segments[0].first, source, end)
            for source, segments in self._between(since, self._end).items()
            if not shared.get(source)
            and (end := self._open_end(segments[-1]))
            and end.heard >= since
            and (end.connection.url, end.connection.origin) == ("", file.origin)
        ]
        return max(ends)[-1] if ends and max(ends)[0] else None

    def slices_after(self, shared: dict[str, int]) -> list[Segment]:
        """The segments of a source that the file leads up to."""
        file, until = self._file, self._file.end // MINUTE * MINUTE + 2 * MINUTE
        starts: list[tuple[int, int, str]] = []
        for source, segments in self._between(file.end - 2 * _SLACK, until).items():
            if not shared.get(source) and segments[0].first > file.end - _SLACK:
                header, opened, *rest = *self._events(segments[:2]), None, None
                if isinstance(header, events.Header) and isinstance(opened, events.Opened):
                    live = {s for each in rest if isinstance(each, events.Live) for s in each.streams}
                    if not header.connections and (opened.url, opened.origin) == ("", file.origin):
                        starts.append((len(live & file.streams), -segments[0].first, source))
        if not starts or not max(starts)[0]:
            return []
        _, first, source = max(starts)
        segments = [s for s in all_segments(self._folder, file.venue.name, -first) if s.source == source]
        # What entries cannot express would be lost in the copy.
        is_plain = not any(
            isinstance(each, Damage | events.Refused | events.ClockStep) for each in self._events(segments)
        )
        return segments if is_plain else []

    def records(self, segments: Sequence[Segment]) -> Iterator[Record]:
        found = chain.from_iterable(segment_records(self._folder, each) for each in segments)
        return (each for each in found if isinstance(each, Record))

    def _events(self, segments: Sequence[Segment]) -> Iterator[events.Event | Damage]:
        for each in chain.from_iterable(segment_records(self._folder, each) for each in segments):
            if isinstance(each, Damage):
                yield each
            elif each.kind == Kind.EVENT:
                yield events.decode_event(each.payload)

    def _open_end(self, segment: Segment) -> OpenEnd | None:
        if segment.last > self._file.start + _SLACK:
            return None
        is_damaged = any(isinstance(each, Damage) for each in self._events([segment]))
        return None if is_damaged else OpenEnd.of(segment, self.records([segment]))

    def _frames(self, source: str) -> tuple["array[int]", bytes]:
        """The hashes of those in the file's time, and the last of them."""
        hashes, last = array("q"), b""
        for record in self.records(self._overlapping.get(source, [])):
            if record.kind < Kind.REPLY and self._start <= record.ts <= self._end:
                hashes.append(hash(last := record.payload))
        return hashes, last

    def _between(self, start: int, end: int) -> dict[str, list[Segment]]:
        found: dict[str, list[Segment]] = {}
        for segment in all_segments(self._folder, self._file.venue.name, start, end + 1):
            if segment.is_import:
                found.setdefault(segment.source, []).append(segment)
        return found

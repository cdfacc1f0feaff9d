"""What earlier imports left in the journal around a file's time: its frames, or those next to them."""

from array import array
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, MILLISECOND, MINUTE
from recorder.journal import events
from recorder.journal.blocks import Kind, Record, read_blocks
from recorder.journal.reader import Damage, segment_records
from recorder.journal.segments import IMPORT_ROLE, Segment, all_segments, read_segment
from recorder.operate.importer.formats import is_whole_json
from recorder.operate.importer.recording import OpenEnd
from recorder.operate.importer.segment_changes import UNDO
from recorder.operate.importer.survey import Survey, frame_hashes

_SLACK = 4 * MILLISECOND  # what the events at a source's ends add to the span of its frames


def count_shared(hashes: Sequence[int], others: Sequence[int]) -> int:
    """Equal frames count as often as both have them."""
    if hashes == others:
        return len(hashes)
    ours, counts = np.unique(hashes, return_counts=True)
    theirs, other_counts = np.unique(others, return_counts=True)
    _, here, there = np.intersect1d(ours, theirs, assume_unique=True, return_indices=True)
    return int(np.minimum(counts[here], other_counts[there]).sum())


class SourceFrames(NamedTuple):
    """Those of one source that lie in a file's time."""

    hashes: "array[int]"
    last: bytes
    markets: set[str]  # of their connections


class ImportedSources:
    def __init__(self, folder: Folder, file: Survey) -> None:
        self._folder = folder
        self._file = file
        self.frames = cache(self._read_frames)
        # A frame's stamp may have moved a little, to keep times rising.
        self.start = file.start - _SLACK
        self.end = file.end + _SLACK + 5 * file.venue.spacing * len(file.hashes)
        self.overlapping = self._between(self.start, self.end)

    def shared(self) -> dict[str, int]:
        """Per source, how many of the file's frames it holds."""
        return {
            source: count_shared(self._file.hashes, self.frames(source).hashes) for source in self.overlapping
        }

    def is_being_undone(self, source: str) -> bool:
        """Whether an undo has begun on it, which may have been cut off."""
        return any(name.startswith(f"{IMPORT_ROLE}-{UNDO}-{source}-") for name in self.overlapping)

    def superseded(self, source: str) -> list[Segment]:
        """Its segments, if the file has every frame of it. The last may have been cut short."""
        segments = self.overlapping[source]
        if segments[0].first <= self.start or segments[-1].last >= self.end or not segments[0].first % DAY:
            return []
        hashes, last, _ = self.frames(source)
        lacking = len(hashes) - count_shared(hashes, self._file.hashes)
        is_torn = lacking == 1 and len(hashes) > 1 and hashes[-1] not in self._file.hashes
        return segments if hashes and (not lacking or (is_torn and not is_whole_json(last))) else []

    def end_of(self, source: str, since: int) -> OpenEnd | None:
        """Where a source that reached `since` stops, if that is before the file."""
        segments = self._between(since, self.end).get(source)
        return self._open_end(segments[-1]) if segments else None

    def slice_before(self, shared: dict[str, int]) -> OpenEnd | None:
        """No whole minute may lie between: a missing slice is a gap, and must not be bridged."""
        file = self._file
        since = file.start // MINUTE * MINUTE - MINUTE
        candidates = []
        for source, segments in self._between(since, self.end).items():
            end = None if shared.get(source) else self._open_end(segments[-1])
            if (
                end
                and end.heard >= since
                and (end.connection.url, end.connection.origin) == ("", file.origin)
            ):
                common = len(file.streams.intersection(end.connection.live))
                candidates.append(((common, -segments[0].first, source), end))
        if not candidates:
            return None
        (common, *_), end = max(candidates, key=lambda candidate: candidate[0])
        return end if common else None

    def slices_after(self, shared: dict[str, int]) -> list[Segment]:
        """The segments of a source that the file leads up to."""
        file = self._file
        until = file.end // MINUTE * MINUTE + 2 * MINUTE
        candidates = [
            (self._streams_in_common(segments[:2]), -segments[0].first, source)
            for source, segments in self._between(file.end - 2 * _SLACK, until).items()
            if not shared.get(source) and segments[0].first > file.end - _SLACK
        ]
        common, negated_first, source = max(candidates, default=(0, 0, ""))
        if not common:
            return []
        segments = [
            s for s in all_segments(self._folder, file.venue.name, -negated_first) if s.source == source
        ]
        # What entries cannot express would be lost in the copy.
        unusual = Damage | events.Refused | events.ClockStep
        return [] if any(isinstance(event, unusual) for event in self._events(segments)) else segments

    def _streams_in_common(self, segments: Sequence[Segment]) -> int:
        """With the file, if these segments start a source that was imported as the file is."""
        rest = self._events(segments)
        header = next(rest, None)
        opened = next(rest, None)
        if not (isinstance(header, events.Header) and isinstance(opened, events.Opened)):
            return 0
        if header.connections or (opened.url, opened.origin) != ("", self._file.origin):
            return 0
        live = {stream for event in rest if isinstance(event, events.Live) for stream in event.streams}
        return len(live & self._file.streams)

    def records(self, segments: Sequence[Segment]) -> Iterator[Record]:
        found = chain.from_iterable(segment_records(self._folder, segment) for segment in segments)
        return (record for record in found if isinstance(record, Record))

    def _events(self, segments: Sequence[Segment]) -> Iterator[events.Event | Damage]:
        for record in chain.from_iterable(segment_records(self._folder, segment) for segment in segments):
            if isinstance(record, Damage):
                yield record
            elif record.kind == Kind.EVENT:
                yield events.decode_event(record.payload)

    def _open_end(self, segment: Segment) -> OpenEnd | None:
        if segment.last > self._file.start + _SLACK:
            return None
        is_damaged = any(isinstance(event, Damage) for event in self._events([segment]))
        return None if is_damaged else OpenEnd.of(segment, self.records([segment]))

    def _read_frames(self, source: str) -> SourceFrames:
        hashes = array("q")
        last = b""
        markets: set[str] = set()
        for segment in self.overlapping.get(source, []):
            for block in read_blocks(read_segment(self._folder, segment)):
                frames = block.payloads
                if (
                    max(block.index.kind) >= Kind.REPLY
                    or block.index.after < self.start
                    or block.last > self.end
                ):
                    records = (record for record in block.records() if self.start <= record.ts <= self.end)
                    frames = [record.payload for record in records if record.kind < Kind.REPLY]
                if frames:
                    hashes.extend(frame_hashes(self._file.venue, frames))
                    last = frames[-1]
                    markets.update(origin.market for origin in block.index.origins.values())
        return SourceFrames(hashes, last, markets)

    def _between(self, start: int, end: int) -> dict[str, list[Segment]]:
        found: dict[str, list[Segment]] = {}
        for segment in all_segments(self._folder, self._file.venue.name, start, end + 1):
            if segment.is_import:
                found.setdefault(segment.source, []).append(segment)
        return found

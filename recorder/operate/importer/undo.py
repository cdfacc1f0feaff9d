"""Takes one capture's frames out of the source that holds them. Other files that it was joined with stay."""

from collections.abc import Iterator
from dataclasses import dataclass

import msgspec

from recorder.base.errors import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason
from recorder.journal import events
from recorder.journal.blocks import FORMAT, Kind, Record, encode_block, fast_compressor
from recorder.journal.composer import BLOCK_BYTES
from recorder.journal.reader import Damage, segment_records
from recorder.journal.segments import Segment, all_segments, rolls_held
from recorder.operate.importer.recording import as_changes
from recorder.operate.importer.segment_changes import mark_changed, require_journal
from recorder.operate.importer.sources import ImportedSources
from recorder.operate.importer.survey import Survey, frame_hashes


def undo_capture(folder: LocalFolder, file: Survey) -> int:
    """Returns how many frames went."""
    removed = 0
    with rolls_held(folder, file.venue.name):
        sources = ImportedSources(folder, file)
        for source, shared in sources.shared().items():
            if shared == len(file.hashes) or (shared and sources.is_being_undone(source)):
                _Removal(folder, file, sources, source).run()
                removed = len(file.hashes)
    return removed


@dataclass
class _Cut:
    """What goes lies between two frames that stay, or runs to an end of the source."""

    first: int = 0  # the file's first and last frames
    last: int = 0
    heard: int | None = None  # the last frame before
    resumes: int | None = None  # the first frame after


class _Removal:
    def __init__(self, folder: LocalFolder, file: Survey, sources: ImportedSources, source: str) -> None:
        self._folder = folder
        self._file = file
        self._sources = sources
        self._source = source
        self._hashes = set(file.hashes)
        self._connections = events.OpenConnections()

    def run(self) -> None:
        start = self._sources.overlapping[self._source][0].first
        later = [
            s for s in all_segments(self._folder, self._file.venue.name, start) if s.source == self._source
        ]
        cut = self._find_cut(later)
        segments = [
            s for s in later if s.last >= (cut.heard or 0) and (not cut.resumes or s.first < cut.resumes)
        ]
        require_journal(self._folder, segments)
        mark_changed(self._folder, segments, self._source)
        for segment in segments:
            self._write(segment, list(self._kept(segment, cut)))

    def _records(self, segment: Segment) -> Iterator[Record]:
        for record in segment_records(self._folder, segment):
            if isinstance(record, Damage):
                raise RecorderError(
                    f"{segment.path} is damaged, so {self._file.file.name} cannot be taken out"
                )
            yield record

    def _find_cut(self, segments: list[Segment]) -> _Cut:
        cut = _Cut()
        for segment in segments:
            for record in self._records(segment):
                if record.ts == segments[0].first and self._is_connected(record):
                    cut.heard = record.ts
                if record.kind >= Kind.REPLY:
                    continue
                if self._is_of_file(record):
                    if cut.resumes and record.ts <= self._file.end:
                        raise RecorderError(
                            f"the frames of {self._file.file.name} are part of a fuller import; undo that one"
                        )
                    if not cut.resumes:
                        cut.first = cut.first or record.ts
                        cut.last = record.ts
                elif not cut.first:
                    cut.heard = record.ts
                else:
                    cut.resumes = cut.resumes or record.ts
                    if record.ts > self._sources.end:
                        return cut
        return cut

    def _is_connected(self, record: Record) -> bool:
        header = events.decode_event(record.payload)
        return isinstance(header, events.Header) and bool(header.connections)

    def _is_of_file(self, record: Record) -> bool:
        is_in_time = self._sources.start <= record.ts <= self._sources.end
        return is_in_time and next(frame_hashes(self._file.venue, [record.payload])) in self._hashes

    def _kept(self, segment: Segment, cut: _Cut) -> Iterator[Record]:
        """In place of what goes, the connection closes after the frame before, and opens before the next."""
        for record in self._records(segment):
            is_removed = (cut.heard or 0) < record.ts < (cut.resumes or record.ts + 1)
            event = events.decode_event(record.payload) if record.kind == Kind.EVENT else None
            if record.ts == cut.first and cut.heard:
                for opened in self._connections.connections():
                    closed = events.Closed(
                        opened.conn, opened.live, Reason.NOT_RUNNING, "the capture ends", cut.heard
                    )
                    yield _event(record, record.ts, closed)
            if record.ts == cut.resumes and record.ts - 2 > max(cut.first, segment.first):
                for opened in self._connections.connections():
                    yield _event(record, record.ts - 2, msgspec.structs.replace(opened, live=[]))
                    yield _event(record, record.ts - 1, events.Live(opened.conn, opened.live))
            # The events between the last kept frame and the cut go, so the connections stay as they were.
            leads_up_to_cut = is_removed and cut.heard and record.ts <= cut.first
            if event and (not leads_up_to_cut or record.ts == segment.first):
                self._follow(event)
            if not is_removed or isinstance(event, events.Sealed):
                yield record
            elif isinstance(event, events.Header):
                is_still_open = cut.heard is not None and record.ts < cut.first
                yield (
                    record
                    if is_still_open
                    else _event(record, record.ts, events.Header(FORMAT, self._source))
                )

    def _follow(self, event: events.Event) -> None:
        if isinstance(event, events.Header):
            self._connections = events.OpenConnections()
        for change in as_changes(event):
            self._connections.apply(change)

    def _write(self, segment: Segment, records: list[Record]) -> None:
        compressor = fast_compressor()
        blocks = []
        after = segment.first - 1
        start = size = 0
        for end, record in enumerate(records, 1):
            size += len(record.payload)
            if size >= BLOCK_BYTES or end == len(records):
                own = records[start:end]
                runs = [(kept.ts, kept.conn, kept.kind, [kept.payload]) for kept in own]
                origins = {kept.conn: kept.origin for kept in own if kept.conn}
                blocks.append(
                    compressor.compress(encode_block(runs, after, self._file.venue.spacing, origins))
                )
                after = record.ts
                start = end
                size = 0
        self._folder.write(segment.path, b"".join(blocks))


def _event(beside: Record, ts: int, event: events.Event) -> Record:
    return beside._replace(ts=ts, conn=0, kind=Kind.EVENT, payload=events.encode_event(event))

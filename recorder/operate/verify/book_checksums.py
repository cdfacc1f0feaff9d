"""The journal's books against the checksums that the venue sent with them."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, optional_integers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import FOREVER
from recorder.book.chains import Broken, LinkedChain, Update
from recorder.journal import events
from recorder.journal.segments import Segment, exchange_of, successions
from recorder.operate.verify.findings import Finding, Verification
from recorder.operate.verify.text_books import TextBook, apply_frames
from recorder.roll.stitch.timeline import Batch, Decoding, Ended, Lost, Note, batches, conn_base
from recorder.venues import decoder_of
from recorder.venues.decoding import Failure


@dataclass
class _CheckedBook(TextBook):
    chain: LinkedChain = field(default_factory=LinkedChain)
    finding: int | None = None  # while its checksums fail: the index of that finding


class BookChecksums:
    """Rebuilds each connection's books as text. A book that is known to lack a frame is not judged."""

    def __init__(self, folder: Folder, journal: str, result: Verification) -> None:
        self._folder = folder
        self._decoder = decoder_of(exchange_of(journal))
        self._result = result
        self._books: dict[int, dict[Stream, _CheckedBook]] = {}  # by connection
        self._segments: Mapping[Segment, bool] = {}
        self._through = 0

    def begin_day(self, segments: Sequence[Segment]) -> None:
        self._segments = successions(self._folder, segments)

    def can_take(self, segments: Mapping[Segment, bool], through: int) -> bool:
        """Whether the batches of those segments hold all the day's frames up to that time."""
        return all(segment in segments or segment.first > through for segment in self._segments)

    def finish_day(self) -> None:
        """Decode what `take` has not been given."""
        has_checksums = any(column.name == "checksum" for column in self._decoder.tables["books"].columns)
        if not (self._segments and has_checksums):
            return
        ids: dict[Stream, int] = {}

        def stream_id(stream: Stream) -> int:
            return ids.setdefault(stream, len(ids))

        segments = self._segments
        decoding = Decoding("float", level_texts=True)
        after = max(self._through, min(segments).first - 1)
        for batch in batches(self._folder, list(segments), segments, after, FOREVER, decoding, stream_id):
            self.take(batch, list(ids))

    def take(self, batch: Batch, streams: Sequence[Stream]) -> None:
        """Judge a batch that was decoded with level texts. Frames that were judged before are skipped."""
        notes = deque((ts, source, what) for ts, source, what in batch.notes if ts > self._through)
        table = batch.tables.get("books")
        if table is not None and "checksum" in table.column_names:
            is_new = table["checksum"].is_valid().to_numpy() & (integers(table, "ts_recv") > self._through)
            if not is_new.all():
                table = table.filter(is_new)
            if books := self._assign(table, streams, notes):
                self._judge(table, streams, books)
        for note in notes:
            self._forget(note)
        self._through = max(self._through, batch.end)

    def _assign(self, table: pa.Table, streams: Sequence[Stream], notes: deque[Note]) -> list[_CheckedBook]:
        """Give each book its frames. Returns those that got any."""
        columns = [integers(table, name).tolist() for name in ("ts_recv", "conn", "stream", "is_snapshot")]
        links = [optional_integers(table, name) for name in ("sequence", "prev_sequence")]
        touched = []
        frames = zip(*columns, *links, strict=True)
        for row, (ts, conn, stream, is_snapshot, sequence, previous) in enumerate(frames):
            while notes and notes[0][0] < ts:
                self._forget(notes.popleft())
            books = self._books.setdefault(conn, {})
            if is_snapshot:
                book = books[streams[stream]] = _CheckedBook()
                book.chain.take_snapshot(sequence, ts)
            elif streams[stream] in books:
                book = books[streams[stream]]
                try:
                    book.chain.take_update(Update(sequence, ts, None, previous=previous))
                except Broken:
                    continue
            else:
                continue
            if not book.frames:
                touched.append(book)
            book.frames.append(row)
        return touched

    def _judge(self, table: pa.Table, streams: Sequence[Stream], books: list[_CheckedBook]) -> None:
        rows_by_book = [book.frames for book in books]
        sent = integers(table, "checksum")
        is_judged = np.zeros(table.num_rows, bool)
        is_judged[np.concatenate(rows_by_book)] = True
        is_judged &= sent != 0
        fails = is_judged & (apply_frames(books, table) != sent)
        judged = int(is_judged.sum())
        failed = int(fails.sum())
        self._result.count(f"{self._decoder.venue.title} book checksums", judged - failed, judged)
        for book, rows in zip(books, rows_by_book, strict=True):
            if book.finding is None and not (failed and fails[rows].any()):
                continue
            for row in rows:
                if fails[row]:
                    ts, conn, stream = (table[name][row].as_py() for name in ("ts_recv", "conn", "stream"))
                    self._report(book, ts, conn, streams[stream])
                elif is_judged[row]:
                    book.finding = None

    def _report(self, book: _CheckedBook, ts: int, conn: int, stream: Stream) -> None:
        """Frames that fail one after another make one finding."""
        findings = self._result.findings
        if book.finding is not None:
            findings[book.finding] = findings[book.finding]._replace(last=ts)
            return
        book.finding = len(findings)
        segment = next(s for s in self._segments if _is_of_source(conn, s.source) and s.last >= ts)
        findings.append(Finding(segment.path, ts, ts, f"the book of {stream} fails the venue's checksum"))

    def _forget(self, note: Note) -> None:
        """Drop the books of which the note says that they may lack a frame."""
        _, source, what = note
        match what:
            case Failure(stream=Stream() as stream):
                self._books.get(what.conn, {}).pop(stream, None)
            case Failure():
                self._books.pop(what.conn, None)
            case events.Closed() | events.Refused():
                self._books.pop(conn_base(source) + what.conn, None)
            case events.Shedding() | Lost() | Ended():
                for conn in list(self._books):
                    if _is_of_source(conn, source):
                        del self._books[conn]


def _is_of_source(conn: int, source: str) -> bool:
    return 0 <= conn - conn_base(source) < 2**32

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
from recorder.operate.verify.findings import Audit, Finding
from recorder.operate.verify.text_books import TextBook, apply_frames
from recorder.roll.stitch.timeline import Batch, Decoding, Ended, Lost, Note, batches, conn_base
from recorder.venues import decoder_of
from recorder.venues.decoding import Failure


@dataclass
class _Book(TextBook):
    chain: LinkedChain = field(default_factory=LinkedChain)
    finding: int | None = None  # the place of the one that is growing


class BookChecksums:
    """Rebuilds each connection's books as text. A book that is known to lack a frame is not judged."""

    def __init__(self, folder: Folder, journal: str, audit: Audit) -> None:
        self._folder, self._decoder, self._audit = folder, decoder_of(exchange_of(journal)), audit
        self._books: dict[int, dict[Stream, _Book]] = {}  # by connection
        self._segments: Mapping[Segment, bool] = {}
        self._through = 0

    def begin_day(self, segments: Sequence[Segment]) -> None:
        self._segments = successions(self._folder, segments)

    def can_take(self, segments: Mapping[Segment, bool], through: int) -> bool:
        """Whether the batches of those segments hold all the day's frames up to that time."""
        return all(each in segments or each.first > through for each in self._segments)

    def finish_day(self) -> None:
        """Decode what `take` has not been given."""
        if not self._segments or all(c.name != "checksum" for c in self._decoder.tables["books"].columns):
            return
        ids: dict[Stream, int] = {}
        segments, decoding = self._segments, Decoding("float", level_texts=True)
        after = max(self._through, min(segments).first - 1)
        for batch in batches(
            self._folder,
            list(segments),
            segments,
            after,
            FOREVER,
            decoding,
            lambda s: ids.setdefault(s, len(ids)),
        ):
            self.take(batch, list(ids))

    def take(self, batch: Batch, streams: Sequence[Stream]) -> None:
        """Of a batch with level texts. What it has been given before is passed over."""
        notes = deque(note for note in batch.notes if note[0] > self._through)
        if (table := batch.tables.get("books")) is not None and "checksum" in table.column_names:
            is_new = table["checksum"].is_valid().to_numpy() & (integers(table, "ts_recv") > self._through)
            table = table if is_new.all() else table.filter(is_new)
            if books := self._assign(table, streams, notes):
                self._judge(table, streams, books)
        for note in notes:
            self._forget(note)
        self._through = max(self._through, batch.end)

    def _assign(self, table: pa.Table, streams: Sequence[Stream], notes: deque[Note]) -> list[_Book]:
        """Give each book its frames. Returns those that got any."""
        columns = [integers(table, name).tolist() for name in ("ts_recv", "conn", "stream", "is_snapshot")]
        links = [optional_integers(table, name) for name in ("sequence", "prev_sequence")]
        touched = []
        for at, (ts, conn, stream, is_snapshot, sequence, previous) in enumerate(
            zip(*columns, *links, strict=True)
        ):
            while notes and notes[0][0] < ts:
                self._forget(notes.popleft())
            own = self._books.get(conn) or self._books.setdefault(conn, {})
            if is_snapshot:
                own[streams[stream]] = _Book(chain=LinkedChain(intact=True, sequence=sequence, fresh=True))
            if book := own.get(streams[stream]):
                try:
                    if not is_snapshot:
                        book.chain.take_update(Update(sequence, 0, None, previous=previous))
                except Broken:
                    continue
                if not book.frames:
                    touched.append(book)
                book.frames.append(at)
        return touched

    def _judge(self, table: pa.Table, streams: Sequence[Stream], books: list[_Book]) -> None:
        frames, sent = [book.frames for book in books], integers(table, "checksum")
        rows = np.concatenate(frames)
        fails = np.zeros(table.num_rows, bool)
        fails[rows] = ((apply_frames(books, table) != sent) & (sent != 0))[rows]
        judged, failed = np.count_nonzero(sent[rows]), np.count_nonzero(fails)
        self._audit.count(f"{self._decoder.venue.title} book checksums", int(judged - failed), int(judged))
        findings = self._audit.findings
        for book, own in zip(books, frames, strict=True):
            if book.finding is None and not (failed and fails[own].any()):
                continue
            for at in (at for at in own if sent[at]):
                ts, conn, stream = (table[name][at].as_py() for name in ("ts_recv", "conn", "stream"))
                if not fails[at]:
                    book.finding = None
                elif book.finding is not None:
                    findings[book.finding] = findings[book.finding]._replace(last=ts)
                else:
                    book.finding = len(findings)
                    problem = f"the book of {streams[stream]} fails the venue's checksum"
                    findings.append(Finding(self._path(ts, conn), ts, ts, problem))

    def _path(self, ts: int, conn: int) -> str:
        own = (each for each in self._segments if conn_base(each.source) >> 32 == conn >> 32)
        return next(each.path for each in own if each.last >= ts)

    def _forget(self, note: Note) -> None:
        _, source, what = note
        match what:
            case Failure(stream=Stream() as stream):
                self._books.get(what.conn, {}).pop(stream, None)
            case Failure():
                self._books.pop(what.conn, None)
            case events.Closed() | events.Refused():
                self._books.pop(conn_base(source) + what.conn, None)
            case events.Shedding() | Lost() | Ended():
                self._books = {c: own for c, own in self._books.items() if c >> 32 != conn_base(source) >> 32}

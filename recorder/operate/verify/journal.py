"""The journal on its own: block checksums, every segment's presence, and the venue's book checksums."""

from collections.abc import Iterator

from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.journal import events
from recorder.journal.blocks import Block, Kind, read_blocks
from recorder.journal.segments import Segment, read_segment
from recorder.operate.verify.findings import Audit, Finding
from recorder.roll.catalog.days import Day
from recorder.venues import venue_of
from recorder.venues.chain import Broken, Chain
from recorder.venues.protocol import UNREADABLE
from recorder.venues.raw_book import RawBook

SEGMENTS = "journal segments"
LOSSES = ("a block is damaged", "its end is damaged or cut off")


def check_segment(folder: Folder, segment: Segment, books: "BookChecksums", audit: Audit) -> int:
    """Returns its size."""
    data, found = read_segment(folder, segment), []
    reached, end = segment.first - 1, 0
    for block in read_blocks(data):
        if block.index.after > reached:
            found.append(Finding(segment.path, reached + 1, block.index.after, LOSSES[0]))
            books.forget(segment.source)
        elif block.start > end or block.index.after < reached:
            found.append(Finding(segment.path, reached, reached, "it holds stray bytes; no frame is lost"))
        if block.last > reached:
            books.check(segment, block)
        reached, end = max(reached, block.last), block.end
    if not segment.is_open and (reached < segment.last or end < len(data)):
        problem = LOSSES[1] if reached < segment.last else "it ends in stray bytes"
        found.append(Finding(segment.path, min(reached + 1, segment.last), segment.last, problem))
        books.forget(segment.source)
    audit.judge(SEGMENTS, found)
    return len(data)


def missing_segments(day: Day) -> Iterator[Finding]:
    """Those that were rolled and are gone, and holes between a source's segments."""
    rolled = day.missing_segments()
    yield from (Finding(each.path, each.first, each.last, "it is missing") for each in rolled)
    ends: dict[str, int] = {}
    for segment in sorted([*day.segments, *rolled]):
        if ends.get(segment.source, segment.first) < segment.first - 1:
            lost = segment._replace(first=ends[segment.source] + 1, last=segment.first - 1)
            yield Finding(lost.path, lost.first, lost.last, "it is missing")
        ends[segment.source] = segment.last


class BookChecksums:
    """Rebuilds each connection's books as text. A book that is known to lack a frame is not judged."""

    def __init__(self, exchange: str, audit: Audit) -> None:
        self._venue, self._audit = venue_of(exchange), audit
        self._books: dict[tuple[str, int, Stream], tuple[RawBook, Chain]] = {}
        self._failing: dict[tuple[str, int, Stream], int] = {}  # the place of the finding that is growing

    def forget(self, source: str, conn: int | None = None) -> None:
        self._books = {
            k: book for k, book in self._books.items() if k[0] != source or conn not in (None, k[1])
        }

    def check(self, segment: Segment, block: Block) -> None:
        for ts, conn, kind, payloads in block.runs():
            if kind == Kind.EVENT:
                event = events.decode_event(payloads[0])
                if isinstance(event, events.Shedding | events.Closed | events.Refused):
                    self.forget(segment.source, getattr(event, "conn", None))
            elif kind < Kind.REPLY:
                for at, payload in enumerate(payloads):
                    if b'"checksum"' in payload:
                        self._check_frame(segment, ts + at * block.index.spacing, conn, payload)

    def _check_frame(self, segment: Segment, ts: int, conn: int, payload: bytes) -> None:
        try:
            if (frame := self._venue.checksummed_book(payload)) is None:
                return
            key = segment.source, conn, frame.stream
            if frame.is_snapshot:
                self._books[key] = RawBook(), Chain(intact=True, sequence=frame.sequence, fresh=True)
                self._failing.pop(key, None)
            elif key in self._books:
                self._books[key][1].linked(frame.sequence, frame.previous)
            else:
                return
            book = self._books[key][0]
            book.update(frame.bids, frame.asks)
        except Broken:
            return
        except (*UNREADABLE, IndexError):
            self.forget(segment.source, conn)
            return
        if not frame.checksum:
            return
        matches, findings = book.checksum() == frame.checksum, self._audit.findings
        self._audit.count(f"{self._venue.title} book checksums", matches)
        if matches:
            self._failing.pop(key, None)
        elif key in self._failing:
            findings[self._failing[key]] = findings[self._failing[key]]._replace(last=ts)
        else:
            self._failing[key] = len(findings)
            findings.append(
                Finding(segment.path, ts, ts, f"the book of {frame.stream} fails the venue's checksum")
            )

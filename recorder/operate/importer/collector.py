"""The files of hftbacktest's collector: one for each symbol and day, with a time and a frame on each line."""

import re
from collections.abc import Iterator
from contextlib import suppress

from recorder.base.errors import RecorderError
from recorder.base.streams import Origin, Stream
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.formats import Entry, EntryKind, NotACapture
from recorder.venues import EXCHANGES, import_rules_of, venue_of
from recorder.venues.client import UNREADABLE, Envelope

SNAPSHOT_LIMIT = 1000  # the levels a side that the collector asks for
_NANOSECONDS_PER_UNIT = {16: 1000, 19: 1}  # by the number of digits; the collector of 2023 wrote µs
_TORN_LINE = re.compile(rb"\d{1,19}")


def hftbacktest(file: CaptureFile) -> Iterator[Entry]:
    """A book's snapshot is the bare REST reply, and becomes a frame of the book's stream."""
    exchanges = [name for name in EXCHANGES if venue_of(name).joins_books]
    is_snapshot_of = {name: import_rules_of(name).is_bare_snapshot for name in exchanges}
    books: list[Stream] | None = None
    for entry in _lines(file):
        for exchange, is_snapshot in is_snapshot_of.items():
            if is_snapshot(entry.payload):
                if books is None:
                    books = _books_in(file, exchange)
                yield from _snapshot_frames(file, entry, exchange, books)
                break
        else:
            yield entry


def _lines(file: CaptureFile) -> Iterator[Entry]:
    has_frames = False
    for number, line in file.lines():
        stamp, _, payload = line.strip().partition(b" ")
        unit = _NANOSECONDS_PER_UNIT.get(len(stamp))
        if unit and payload and stamp.isdigit():
            has_frames = True
            yield Entry(int(stamp) * unit, EntryKind.TEXT, payload, number)
        elif stamp and not (has_frames and _TORN_LINE.fullmatch(line.strip())):
            error = RecorderError if has_frames else NotACapture
            raise error(
                f"{file.name}, line {number}: not a line of hftbacktest's collector, "
                "which starts with a time in ns or µs and a space"
            )


def _books_in(file: CaptureFile, exchange: str) -> list[Stream]:
    """The file's incremental books."""
    venue = venue_of(exchange)
    client = venue.client(Origin())
    names: set[bytes] = set()
    books: list[Stream] = []
    for entry in _lines(file):
        name = venue.likeness(entry.payload)
        if name in names:
            continue
        with suppress(*UNREADABLE):
            envelope = client.read(entry.payload)
            names.add(name)
            if isinstance(envelope, Envelope) and venue.is_incremental(envelope.stream.channel):
                books.append(envelope.stream)
    return books


def _snapshot_frames(file: CaptureFile, reply: Entry, exchange: str, books: list[Stream]) -> Iterator[Entry]:
    rules = import_rules_of(exchange)
    symbol = rules.symbol_of_snapshot(reply.payload)
    own = [book for book in books if symbol in (None, book.symbol)]
    if len({book.symbol for book in own}) > 1:
        raise RecorderError(
            f"{file.name}, line {reply.line}: the snapshot names no symbol, and the file holds several "
            "books; import the collector's files as it wrote them, one for each symbol"
        )
    if not own:
        yield reply  # no book takes it: keep it, for the roll to report
    for book in own:
        yield reply._replace(payload=rules.snapshot_frame(book, reply.payload, SNAPSHOT_LIMIT))

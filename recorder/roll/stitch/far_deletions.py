"""The levels beyond a book's reach that its latest updates deleted.

A snapshot that is fetched to widen the reach is a little older than the book when it comes. Without this
memory, it would bring back the levels that went in between.
"""

import numpy as np

from recorder.arrays.types import Floats, Indices
from recorder.base.times import SECOND
from recorder.book import array_book
from recorder.book.array_book import KEY, SIZE, Levels
from recorder.book.edges import Reach
from recorder.roll.stitch.book_batch import BookBatch
from recorder.roll.stitch.book_record import BookRecord

REMEMBERED = 10 * SECOND
_DELETION = np.dtype([("key", "<f8"), ("sequence", "<i8"), ("ts", "<i8")])


def remember(book: BookRecord, batch: BookBatch, frames: Indices, sizes: Indices, updates: Levels) -> None:
    """`updates` are the levels of `frames`, which have `sizes` of them each."""
    if not book.edges:
        return
    reach = Reach.of(array_book.from_bytes(book.edges, batch.width))
    rows = np.flatnonzero(updates[:, SIZE] == 0)
    rows = rows[~reach.covers(updates[:, KEY].take(rows))]
    if not (len(rows) or book.deletions):
        return
    frame = frames[np.searchsorted(np.cumsum(sizes), rows, "right")]
    new = np.empty(len(rows), _DELETION)
    new["key"] = updates[:, KEY].take(rows)
    new["sequence"] = batch.sequence[frame]
    new["ts"] = batch.ts[frame]
    deletions = np.frombuffer(book.deletions + new.tobytes(), _DELETION)
    expired = int(np.searchsorted(deletions["ts"], batch.ts[frames[-1]] - REMEMBERED))
    if expired:
        book.deletions_after = int(deletions["sequence"][expired - 1])
    book.deletions = deletions[expired:].tobytes()


def forget(book: BookRecord, sequence: int | None) -> None:
    book.deletions = b""
    book.deletions_after = sequence or 0


def deleted_keys(book: BookRecord) -> Floats:
    return np.frombuffer(book.deletions, _DELETION)["key"]

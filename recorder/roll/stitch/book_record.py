"""What the stitcher remembers of one incremental book. Its encoding is part of the checkpoint format."""

import msgspec

from recorder.book.chains import Chain

# Besides the one on the hour, a busy book gets a keyframe whenever its updates have had this many levels,
# so that a reader need not go far back. The multiple keeps the cost to about 3% more rows.
KEYFRAME_LEVELS = 2**19
KEYFRAME_MULTIPLE = 32  # of the book's own levels


def keyframe_allowance(book_size: int) -> int:
    return max(KEYFRAME_LEVELS, KEYFRAME_MULTIPLE * book_size)


class BookCopy(msgspec.Struct):
    """The book as one connection carries it."""

    chain: Chain
    source: str
    good: int = 0  # when its last sound frame came


class BookRecord(msgspec.Struct):
    copies: dict[int, BookCopy] = msgspec.field(default_factory=dict, name="lanes")  # by connection
    leader: int = 0  # the copy of the frame that landed last
    ts: int = 0
    sequence: int | None = None
    event: int = 0
    levels: bytes | None = None  # see `array_book`; None while its chain is broken
    crossed_since: int = 0  # the instant before the frame that crossed it; 0 if it is not crossed
    keyframe_in: int = KEYFRAME_LEVELS  # levels of updates
    # Of a book whose snapshot is fetched:
    edges: bytes | None = None  # see `book.edges`; None in a state from before they were kept
    deletions: bytes = b""  # see `far_deletions`
    deletions_after: int = 0  # the sequence from which on `deletions` is complete

    def sound_levels(self) -> bytes | None:
        """None while its chain is broken or it is crossed."""
        return None if self.crossed_since else self.levels

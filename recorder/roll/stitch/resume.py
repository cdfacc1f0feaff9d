"""A checkpoint's state: loading it, and what it says of the streams."""

from collections.abc import Sequence

from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Reason, Stream
from recorder.book import array_book
from recorder.catalog.checkpoint import Checkpoint, DamagedCheckpoint, OpenGap
from recorder.roll.stitch.state import State, decode_state, joined

# Gaps in a book that only a new snapshot ends, and that capture may not know about.
_NEEDS_SNAPSHOT = (Reason.CROSSED_BOOK, Reason.UNDECODABLE, Reason.SEQUENCE_GAP, Reason.CORRUPT_JOURNAL)


def load_state(folder: Folder, checkpoints: Sequence[Checkpoint], numbers: Numbers | None = None) -> State:
    """The state at the end of what is rolled of a day, by one writer or by several.

    With `numbers` it is for the start of a later day, and is converted to that kind.
    """
    states = []
    for checkpoint in sorted((each for each in checkpoints if each.state), key=lambda each: not each.is_late):
        try:
            state = decode_state(folder.read(checkpoint.state_path))
        except ValueError as error:
            raise DamagedCheckpoint(folder, checkpoint.state_path, error) from None
        if numbers and numbers != checkpoint.numbers:
            for book in state.books.values():
                book.levels = book.levels and array_book.converted(book.levels, numbers)
        states.append(state)
    return states[0] if len(states) == 1 else joined(states)


def open_gaps(state: State) -> list[OpenGap]:
    return [
        OpenGap(state.streams[at], gap.since, str(gap.reason), gap.detail)
        for at, coverage in state.coverage.items()
        if (gap := coverage.gap)
    ]


def broken_books(state: State) -> list[tuple[Stream, str]]:
    return [
        (state.streams[at], gap.reason)
        for at, coverage in state.coverage.items()
        if (gap := coverage.gap) and coverage.wanted and at in state.books and gap.reason in _NEEDS_SNAPSHOT
    ]

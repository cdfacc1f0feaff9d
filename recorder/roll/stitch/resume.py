"""A checkpoint's state: loading it, and what it says of the streams."""

from collections.abc import Sequence

from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.base.streams import Reason, Stream
from recorder.book import array_book
from recorder.catalog.checkpoint import Checkpoint, DamagedCheckpoint, OpenGap
from recorder.roll.stitch import far_deletions
from recorder.roll.stitch.book_levels import CROSSED
from recorder.roll.stitch.state import State, decode_state, joined, used_streams

# Gaps in a book that call for a new snapshot, and that capture may not know about.
_NEEDS_SNAPSHOT = (Reason.CROSSED_BOOK, Reason.UNDECODABLE, Reason.SEQUENCE_GAP, Reason.CORRUPT_JOURNAL)


def load_state(folder: Folder, checkpoints: Sequence[Checkpoint], numbers: Numbers | None = None) -> State:
    """The state at the end of what is rolled of a day, by one writer or by several.

    With `numbers` it is for the start of a later day, and is converted to that kind.
    """
    states = []
    for checkpoint in sorted(checkpoints, key=lambda checkpoint: not checkpoint.is_late):
        if not checkpoint.state:
            continue
        try:
            state = decode_state(folder.read(checkpoint.state_path))
        except ValueError as error:
            raise DamagedCheckpoint(folder, checkpoint.state_path, error) from None
        if numbers and numbers != checkpoint.numbers:
            _convert_books(state, numbers)
        states.append(state)
    if len(states) == 1 and (numbers is None or len(used_streams(states[0])) == len(states[0].streams)):
        return states[0]
    return joined(states)


def _convert_books(state: State, numbers: Numbers) -> None:
    for book in state.books.values():
        if book.levels:
            book.levels = array_book.converted(book.levels, numbers)
        if book.edges:
            book.edges = array_book.converted(book.edges, numbers)
            far_deletions.forget(book, book.sequence)


def _open_gaps(state: State) -> dict[int, OpenGap]:
    gaps = {
        stream: OpenGap(state.streams[stream], gap.since, str(gap.reason), gap.detail)
        for stream, coverage in state.coverage.items()
        if (gap := coverage.gap)
    }
    for stream, book in state.books.items():
        if book.crossed_since:
            gaps[stream] = OpenGap(
                state.streams[stream], book.crossed_since, str(Reason.CROSSED_BOOK), CROSSED
            )
    return gaps


def open_gaps(state: State) -> list[OpenGap]:
    return list(_open_gaps(state).values())


def broken_books(state: State) -> list[tuple[Stream, str]]:
    return [
        (gap.stream, gap.reason)
        for stream, gap in _open_gaps(state).items()
        if stream in state.books and state.coverage[stream].wanted and gap.reason in _NEEDS_SNAPSHOT
    ]

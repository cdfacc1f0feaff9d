"""Where stitching picks up: a checkpoint's state."""

from collections.abc import Sequence

from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder
from recorder.roll.catalog.checkpoint import Checkpoint, DamagedCheckpoint, OpenGap
from recorder.roll.stitch import depth
from recorder.roll.stitch.state import State, decode_state, joined
from recorder.roll.stitch.stitcher import Stitcher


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
                book.levels = book.levels and depth.converted(book.levels, numbers)
        states.append(state)
    return states[0] if len(states) == 1 else joined(states)


def open_gaps(stitcher: Stitcher) -> list[OpenGap]:
    return [
        OpenGap(stream, loss.since, str(loss.reason), loss.detail) for stream, loss in stitcher.open_gaps()
    ]

"""Where stitching picks up: a checkpoint's state, and which segments have a successor."""

from collections.abc import Sequence

from recorder.base.storage.folder import Folder
from recorder.base.times import DAY, day_of
from recorder.journal.segments import Segment, list_segments
from recorder.roll.catalog.checkpoint import Checkpoint, DamagedCheckpoint, OpenGap
from recorder.roll.stitch.state import State, decode_state, joined
from recorder.roll.stitch.stitcher import Stitcher


def load_state(folder: Folder, checkpoints: Sequence[Checkpoint]) -> State:
    """The state at the end of what is rolled of a day, by one writer or by several shards."""
    states = []
    for checkpoint in (checkpoint for checkpoint in checkpoints if checkpoint.state):
        try:
            states.append(decode_state(folder.read(checkpoint.state_path)))
        except ValueError as error:
            raise DamagedCheckpoint(folder, checkpoint.state_path, error) from None
    return states[0] if len(states) == 1 else joined(states)


def successions(folder: Folder, segments: Sequence[Segment]) -> dict[Segment, bool]:
    """Whether each of one day's segments is followed by another of its source."""
    starts = {(segment.source, segment.first) for segment in segments}
    at_midnight = [segment for segment in segments if (segment.last + 1) % DAY == 0]
    for segment in at_midnight[:1]:
        tomorrow = list_segments(folder, segment.journal, day_of(segment.last + 1))
        starts |= {(each.source, each.first) for each in tomorrow}
    return {segment: (segment.source, segment.last + 1) in starts for segment in segments}


def open_gaps(stitcher: Stitcher) -> list[OpenGap]:
    return [
        OpenGap(stream, loss.since, str(loss.reason), loss.detail) for stream, loss in stitcher.open_gaps()
    ]

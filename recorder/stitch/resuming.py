"""Where stitching picks up: a checkpoint's state, and which segments have a successor."""

from collections.abc import Sequence

from recorder.base.folder import Folder
from recorder.base.times import DAY, day_of
from recorder.catalog.checkpoint import Checkpoint, DamagedCheckpoint, OpenGap
from recorder.journal.segments import Segment, list_segments
from recorder.stitch.state import State, decode_state
from recorder.stitch.stitcher import Stitcher


def load_state(folder: Folder, checkpoints: Sequence[Checkpoint]) -> State:
    """The state at the end of a day. Several writers' states cannot be joined, so that starts afresh."""
    if len(checkpoints) != 1 or not checkpoints[0].state:
        return State()
    try:
        return decode_state(folder.read(checkpoints[0].state_path))
    except ValueError as error:
        raise DamagedCheckpoint(folder, checkpoints[0].state_path, error) from None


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

"""Forgets streams that are no longer recorded, such as delisted ones, so that the state stays bounded."""

from recorder.base.streams import FORGOTTEN, Reason
from recorder.base.times import DAY
from recorder.roll.stitch.coverage import EndedGap
from recorder.roll.stitch.state import State, narrow

FORGOTTEN_AFTER = 7 * DAY


def forget_unrecorded(state: State, midnight: int) -> list[tuple[int, EndedGap]]:
    """Returns the last gap of each. A recorder that was stopped, however long, forgets nothing for that."""
    is_running = any(state.is_open(conn) and not own.backfill for conn, own in state.connections.items())
    if not is_running or state.through < midnight - DAY:
        return []
    gaps = []
    kept_symbols = set()
    for stream, coverage in state.coverage.items():
        gap = coverage.gap
        is_unrecorded = gap and gap.reason == Reason.NOT_RUNNING and not coverage.wanted
        if gap and is_unrecorded and gap.since < midnight - FORGOTTEN_AFTER:
            gaps.append((stream, EndedGap(gap.since, midnight, gap.reason, f"{gap.detail}; {FORGOTTEN}")))
        else:
            kept_symbols.add(state.streams[stream][:2])
    if gaps:
        forgotten = {state.streams[stream] for stream, _ in gaps}
        # A symbol's trade ids are kept under a stream of their own, which goes with its last channel.
        gone_symbols = {stream[:2] for stream in forgotten} - kept_symbols
        narrow(state, lambda stream: stream not in forgotten and stream[:2] not in gone_symbols)
    return gaps


def newest_forgotten_trade(now: int) -> int:
    """A trade no newer than this may be in the archive although the state knows nothing of its symbol."""
    return now - now % DAY - FORGOTTEN_AFTER + DAY

"""Picks one copy of each ticker, candle or top-N book when several connections carry the stream.

One connection leads and all its frames land. Another takes over with a frame that is provably newer,
so a stream never steps back, and a leader that falls silent costs nothing.
"""

from typing import TypeAlias

import msgspec

from recorder.base.times import SECOND

Position: TypeAlias = tuple[int, int, float]  # sequence, the venue's time, a bar's volume; 0 where absent

_REMEMBERED = 64


class Leader(msgspec.Struct):
    leader: int = 0
    ts: int = 0
    mark: Position = (0, 0, 0.0)
    recent: list[int] = []  # digests of the frames that landed
    latest: dict[int, int] = {}  # each connection's newest digest

    def lead(self, conn: int, ts: int, mark: Position) -> None:
        self.leader = conn
        self.ts = ts
        self.mark = mark

    def lead_alone(self, conn: int, ts: int, mark: Position, digest: int) -> None:
        """With the last of its frames, which a connection that subscribes next may be sent again."""
        self.lead(conn, ts, mark)
        self.recent = [digest]
        self.latest = {conn: digest}

    def admit(
        self, conn: int, ts: int, mark: Position, digest: int, *, unopposed: bool, leader_gone: bool
    ) -> bool:
        """`unopposed`: the leader had closed before this connection opened."""
        in_step = bool(self.recent) and self.latest.get(conn) == self.recent[-1]
        self.latest[conn] = digest
        if conn != self.leader and not unopposed:
            abandoned = leader_gone or ts - self.ts > SECOND
            sequence, event, _ = mark
            last_sequence, last_event, _ = self.mark
            later_by = event - last_event
            if mark < self.mark:
                newer = abandoned and later_by > SECOND  # the sequence restarted
            elif sequence > last_sequence:
                newer = True
            elif digest in self.recent:
                newer = abandoned and later_by > SECOND // 2  # the same content, said again
            else:
                newer = mark > self.mark or in_step or abandoned
            if not newer:
                return False
        self.lead(conn, ts, mark)
        self.recent.append(digest)
        del self.recent[:-_REMEMBERED]
        return True

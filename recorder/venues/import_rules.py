"""What `import` needs to know about a venue to read the files of other tools."""

from typing import NamedTuple

from recorder.base.streams import Stream


class SnapshotRequest(NamedTuple):
    """What another tool asked for when it fetched a book."""

    symbol: str
    limit: int | None  # levels a side, if the capture tells


class ImportRules:
    """The defaults suit a venue whose frames need nothing from outside them."""

    has_history_files = False

    def market_of(self, frame: bytes) -> str | None:
        """The market that a frame must be from, judged by its layout. None if it fits several."""
        return None

    def snapshot_request(self, url: str) -> SnapshotRequest | None:
        """None unless the address is that of a book's snapshot."""
        return None

    def is_bare_snapshot(self, payload: bytes) -> bool:
        """Whether this is a REST snapshot that was written among the frames just as it came."""
        return False

    def symbol_of_snapshot(self, reply: bytes) -> str | None:
        """The symbol that a REST snapshot names, if it names one."""
        return None

    def snapshot_frame(self, stream: Stream, reply: bytes, limit: int | None) -> bytes:
        """A REST snapshot as a frame of the stream, as capture would have journalled it."""
        return reply

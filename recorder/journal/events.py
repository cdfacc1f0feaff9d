"""What the recorder notes between frames. Each event is one JSON record of the journal."""

from typing import TypeAlias

import msgspec

from recorder.base.streams import Origin, Stream


class _Event(msgspec.Struct, tag_field="event", tag=str.lower):
    pass


class Opened(_Event):
    """A handshake succeeded, or a REST request is about to be answered."""

    conn: int
    origin: Origin
    url: str = ""
    feed: str = ""
    streams: list[Stream] = []
    strict: bool = False  # a jump in a book's sequence breaks the book
    backfill: bool = False  # it asks for history, and carries no stream
    live: list[Stream] = []  # only in a header: the streams that are flowing


class Header(_Event):
    """The first record of a segment."""

    format: int
    source: str
    connections: list[Opened] = []
    shedding: bool = False


class Subscribed(_Event):
    """Streams were added to an open connection."""

    conn: int
    streams: list[Stream]


class Live(_Event):
    """The venue confirmed these streams, by an ack or with data."""

    conn: int
    streams: list[Stream]


class Down(_Event):
    """These streams stopped or never started. Nothing after `since` can be relied on."""

    conn: int
    streams: list[Stream]
    reason: str
    detail: str
    since: int
    dropped: bool = False  # and the connection no longer wants them


class Closed(_Event):
    conn: int
    streams: list[Stream]  # those that were flowing, in case the record of that is damaged
    reason: str
    detail: str
    since: int


class Refused(_Event):
    """A frame was too large to keep."""

    conn: int
    size: int


class Shedding(_Event):
    """The buffer is full: frames are dropped from here until `Resumed`."""


class Resumed(_Event):
    frames: int
    size: int


class ClockStep(_Event):
    step: int  # ns; negative when the wall clock went back


class Sealed(_Event):
    """The last record of a segment that was closed in good order."""


Event: TypeAlias = (
    Header | Opened | Subscribed | Live | Down | Closed | Refused | Shedding | Resumed | ClockStep | Sealed
)

encode_event = msgspec.json.Encoder().encode
_decoder: msgspec.json.Decoder[Event] = msgspec.json.Decoder(Event)
decode_event = _decoder.decode


class OpenConnections:
    """The open connections, kept up to date from events, for the next segment's header."""

    def __init__(self) -> None:
        self._open: dict[int, tuple[Opened, dict[Stream, bool]]] = {}

    def apply(self, event: Event) -> None:
        match event:
            case Opened():
                self._open[event.conn] = event, dict.fromkeys(event.streams, False)
            case Closed():
                self._open.pop(event.conn, None)
            case Subscribed() | Live() | Down() if event.conn in self._open:
                streams = self._open[event.conn][1]
                for stream in event.streams:
                    streams[stream] = isinstance(event, Live)
                    if isinstance(event, Down) and event.dropped:
                        del streams[stream]

    def connections(self) -> list[Opened]:
        return [
            msgspec.structs.replace(opened, streams=list(streams), live=[s for s in streams if streams[s]])
            for opened, streams in self._open.values()
        ]

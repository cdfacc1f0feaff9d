"""BitoPro's side of a socket: the URL subscribes, and only control frames are heard."""

from collections.abc import Collection, Iterator, Sequence
from urllib.parse import parse_qs, unquote

from recorder.base.streams import Stream
from recorder.venues.server import (
    Server,
    ServerHeartbeat,
    parse_object,
    to_json,
)

_BOOKS = "order-books"
_DEPTHS = ("1", "5", "10", "20", "30", "50")


def _depth(stream: Stream) -> int:
    return int(stream.channel.partition(":")[2])


class BitoProServer(Server):
    path = "/ws"
    reads_pongs = True

    @classmethod
    def owns_path(cls, words: list[str]) -> bool:
        return "pub" in words

    def heartbeat(self) -> ServerHeartbeat:
        return ServerHeartbeat(every=1, patience=60)

    def refusal(self) -> int | None:
        return None if self._streams() else 200  # a bad URL gets a plain 200 in place of the upgrade

    def open(self) -> None:
        for stream in self._streams():
            self.backend.subscribe(stream)

    def _streams(self) -> list[Stream]:
        """An unknown pair spoils a path, and is left out of a query without a word."""
        name, _, in_path = "/".join(self.words).partition("v1/pub/")[2].partition("/")
        listed = unquote(in_path) or parse_qs(self.target.partition("?")[2]).get("pairs", [""])[0]
        asked = []
        for pair, _, depth in (item.partition(":") for item in listed.split(",")):
            channel = f"{name}:{depth if depth in _DEPTHS else 5}" if name == _BOOKS else name
            asked.append(Stream("spot", pair.upper(), channel))
        known = [stream for stream in asked if not self.backend.unavailable(stream)]
        return [] if in_path and len(known) < len(asked) and self.backend.is_strict else known

    def source(self, asked: Stream, recorded: Collection[Stream]) -> Stream | None:
        """A depth that was not recorded is cut from the fullest."""
        if asked in recorded or not asked.channel.startswith(_BOOKS):
            return super().source(asked, recorded)
        books = (
            stream
            for stream in recorded
            if stream.symbol == asked.symbol and stream.channel.startswith(_BOOKS)
        )
        return max(books, key=_depth, default=None)

    def adapt(
        self, source: Stream, payload: bytes, asked: Sequence[Stream]
    ) -> Iterator[tuple[Stream, bytes]]:
        for stream in asked:
            if stream == source:
                yield stream, payload
            else:
                frame = parse_object(payload)
                count = min(_depth(stream), _depth(source))
                cut = {side: (frame.get(side) or [])[:count] for side in ("bids", "asks")}
                yield stream, to_json(frame | cut | {"limit": count}).encode()


SERVER = BitoProServer

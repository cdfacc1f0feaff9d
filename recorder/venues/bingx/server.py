"""BingX's side of its market sockets."""

import gzip
import math
import re
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta, timezone

from recorder.base.streams import Stream
from recorder.book.raw_book import RawBook
from recorder.venues.server import (
    Backend,
    Json,
    Message,
    RebuiltBook,
    Server,
    ServerHeartbeat,
    parse_object,
    to_json,
)

PATHS = {"swap": "/swap-market", "spot": "/market", "coin-m": "/market", "vst": "/swap-market"}
_ZONE = timezone(timedelta(hours=8))
_INCREMENTS = "incrDepth"
_MOST_TOPICS = 200


def _depth(stream: Stream) -> float:
    """0 for what is not a book."""
    match = re.fullmatch(r"depth(\d+)(@\d+ms)?", stream.channel)
    return int(match[1]) if match else math.inf if stream.channel == _INCREMENTS else 0


class BingXServer(Server):
    path = PATHS["swap"]

    def __init__(self, backend: Backend, target: str) -> None:
        super().__init__(backend, target)
        # The real markets differ by host name. On one port, a word of the path may stand in for that.
        named = [market for market in PATHS if market == backend.market or market in self.words]
        self._markets = named or [m for m in PATHS if PATHS[m][1:] in self.words] or list(PATHS)
        self._is_swap = self._markets[0] in ("swap", "vst")
        self._pongs: deque[Json] = deque(maxlen=16)
        self._books: dict[Stream, RawBook] = {}

    @classmethod
    def owns_path(cls, words: list[str]) -> bool:
        return f"/{words[-1]}" in PATHS.values()

    @classmethod
    def owns_request(cls, request: Json) -> bool:
        return "dataType" in request

    @classmethod
    def encode(cls, payload: bytes, variant: str = "") -> Message:
        return gzip.compress(payload, 1, mtime=0)

    def refusal(self) -> int | None:
        return 404 if self.backend.is_strict and self.words != [PATHS[self._markets[0]][1:]] else None

    def heartbeat(self) -> ServerHeartbeat:
        return ServerHeartbeat(30, 90) if self._markets[0] == "spot" else ServerHeartbeat(5, 30.5)

    def ping(self) -> Message:
        if self._is_swap:
            return self.encode(b"Ping")
        ms = self.backend.now_ms()
        stamp = (
            datetime.fromtimestamp(ms / 1000, _ZONE).isoformat(timespec="milliseconds").replace("+08:", "+08")
        )
        self._pongs.append({"pong": f"{ms:032x}", "time": stamp})
        return self.encode(to_json({"ping": f"{ms:032x}", "time": stamp}).encode())

    def receive(self, text: str) -> None:
        request = parse_object(text)
        backend = self.backend
        if (text == "Pong" and self._markets[0] != "coin-m") or request in self._pongs:
            backend.heard()
        elif text == "Ping" and not backend.is_strict:
            backend.reply(self.encode(b"Pong"))
        elif (
            not (request or text == "{}")
            or "pong" in request
            or not isinstance(request.get("dataType", ""), str)
        ):
            return
        elif "dataType" not in request or (
            backend.is_strict and request.get("reqType") not in ("sub", "unsub")
        ):
            self._reply(request, 80014, "invalid params")
        elif request.get("reqType") == "unsub":
            for stream in self._streams(request):
                backend.unsubscribe(stream)
            self._reply(request)
        elif not backend.within(9, 1):
            self.expel(
                "10 or more subscribe requests in 1 s"
            )  # the real penalty is unknown; this is the harshest
        elif not backend.loses_request():
            self._subscribe(request)

    def _streams(self, request: Json) -> list[Stream]:
        symbol, _, channel = request["dataType"].partition("@")
        return [Stream(market, symbol, channel) for market in self._markets]

    def _subscribe(self, request: Json) -> None:
        backend = self.backend
        streams = self._streams(request)
        stream = next((named for named in streams if not backend.unavailable(named)), streams[0])
        if lacking := backend.unavailable(stream):
            if not self._is_swap:
                code = 100400
                text = f"dataType is error: {request['dataType']}"
            elif lacking.channel_exists and stream.channel != _INCREMENTS:
                code = 80015
                text = f"symbol:{stream.symbol} is not supported in websocket"
            else:
                code = 80015
                text = "dataType not support"
            self._reply(request, code, text + (lacking.why and f": {lacking.why}"))
        elif not backend.has_room(stream, "", _MOST_TOPICS):
            backend.breach(f"more than {_MOST_TOPICS} topics on a connection")
            self._reply(request, 80403, f"your topic num over max {_MOST_TOPICS}")
        else:
            self._reply(request)
            backend.subscribe(stream)

    def _reply(self, request: Json, code: int = 0, text: str = "") -> None:
        reply = {"id": request.get("id", ""), "code": code, "msg": text}
        if self._is_swap:
            reply |= {"dataType": "", "data": None}
        else:
            reply |= {"msg": text or "SUCCESS", "timestamp": self.backend.now_ms()}
        if code and self._markets[0] == "coin-m":
            del reply["id"]
        self.backend.reply(self.encode(to_json(reply).encode()))

    def source(self, asked: Stream, recorded: Collection[Stream]) -> Stream | None:
        """A `depthN` that was not recorded is made from the fullest book."""
        if asked in recorded or not 0 < _depth(asked) < math.inf:
            return super().source(asked, recorded)
        return max(
            (stream for stream in recorded if stream[:2] == asked[:2] and _depth(stream)),
            key=_depth,
            default=None,
        )

    def adapt(
        self, source: Stream, payload: bytes, asked: Sequence[Stream]
    ) -> Iterator[tuple[Stream, bytes]]:
        if source in asked:
            yield source, payload
        derived = [stream for stream in asked if stream != source]
        if not derived and source.channel != _INCREMENTS:
            return
        frame = parse_object(payload)
        data = frame["data"]
        if source.channel == _INCREMENTS:
            if data.get("action") == "all":
                self._books[source] = RawBook()
            self._books[source].update(data.get("bids"), data.get("asks"))
            frame = {"code": 0, "ts": data.get("time") or frame.get("timestamp")}
            data = dict(zip(("bids", "asks"), self._books[source].best(), strict=True)) if derived else {}
        for stream in derived:
            cut = {
                side: _best(data[side], int(_depth(stream)), falling=side == "bids")
                for side in ("bids", "asks")
            }
            yield stream, to_json(frame | {"dataType": "@".join(stream[1:]), "data": data | cut}).encode()

    def snapshot(self, book: RebuiltBook, update: bytes) -> bytes:
        frame = parse_object(update)
        data = frame["data"]
        for side, levels in zip(("bids", "asks"), book.text((0, 0)).best(), strict=True):
            data[side] = dict(levels) if isinstance(data.get(side), dict) else levels
        data |= {"action": "all", "lastUpdateId": book.sequence}
        if "time" in data and book.ms:
            data["time"] = book.ms
        return to_json(frame).encode()


def _best(levels: list[list[str] | dict[str, str]], count: int, *, falling: bool) -> list[object]:
    def price(level: list[str] | dict[str, str]) -> float:
        return float(level["p"] if isinstance(level, dict) else level[0])

    return list(sorted(levels, key=price, reverse=falling)[:count])


SERVER = BingXServer

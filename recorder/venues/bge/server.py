"""BGE's side of the market socket."""

import gzip
from collections import deque
from collections.abc import Collection

from recorder.base.streams import Stream
from recorder.venues.server import (
    Backend,
    Json,
    Message,
    Server,
    ServerHeartbeat,
    parse_object,
    to_json,
)

ZIP = "zip"


class BgeServer(Server):
    path = "/v2/ws"

    def __init__(self, backend: Backend, target: str) -> None:
        super().__init__(backend, target)
        self._pings: deque[int] = deque(maxlen=16)

    @classmethod
    def owns_path(cls, words: list[str]) -> bool:
        return words[-2:] == ["v2", "ws"]

    @classmethod
    def owns_request(cls, request: Json) -> bool:
        return "biz" in request

    @classmethod
    def encode(cls, payload: bytes, variant: str = "") -> Message:
        return gzip.compress(payload, 1, mtime=0) if variant == ZIP else payload.decode()

    def refusal(self) -> int | None:
        return 404 if self.backend.is_strict and not self.owns_path(self.words) else None

    def heartbeat(self) -> ServerHeartbeat:
        return ServerHeartbeat(every=5, patience=30)

    def ping(self) -> Message:
        self._pings.append(self.backend.now_ms())
        return to_json({"ping": self._pings[-1]})

    def receive(self, text: str) -> None:
        request = parse_object(text)
        backend = self.backend
        if not backend.within(50, 1):
            self.expel("more than 50 messages in 1 s")
        elif "pong" in request:
            if request["pong"] in self._pings:
                backend.heard()
        elif request.get("event") == "sub" and backend.loses_request():
            return
        elif (why := self._answer(request)) is not None:
            message = f"Invalid request: {text}" + (why and f"; {why}")
            backend.reply(to_json({"event": request.get("event", ""), "code": "400", "msg": message}))

    def _answer(self, request: Json) -> str | None:
        """Returns None if the request was valid, and else what more can be said of it."""
        backend = self.backend
        event = request.get("event")
        name, product, interval = (request.get(key, "") for key in ("type", "product", "interval"))
        is_exact = all(isinstance(value, str) for value in (name, product, interval))
        is_exact &= request.get("biz") == "market" and isinstance(request.get("zip"), bool)
        if backend.is_strict and not (is_exact and (interval or name != "orderbook")):
            return ""
        name = str(name).lower()
        interval = str(interval)
        has_detail = name == "candles" or (name == "orderbook" and interval not in ("", "0"))
        stream = Stream("spot", str(product), f"{name}:{interval}" if has_detail else name)
        variant = ZIP if request.get("zip") is True else ""
        lacking = backend.unavailable(stream, variant)
        if lacking and not (event == "unsub" and lacking.channel_exists):
            return lacking.why
        reply: Json = {"biz": "market", "type": name, "product": product, "event": event}
        reply |= {"ts": backend.now_ms(), "code": 200, "status": "OK"}
        if name in ("candles", "orderbook"):
            reply["interval"] = int(interval or 0) if name == "orderbook" else interval
        if event == "sub":
            backend.reply(to_json(reply))
            backend.subscribe(stream, variant)
        elif event == "unsub":
            backend.reply(to_json(reply))
            for either in ("", ZIP):
                backend.unsubscribe(stream, either)
        elif event == "req" and (data := backend.query(stream, request)) is not None:
            backend.reply(self.encode(to_json(reply | {"data": data}).encode(), variant))
        else:
            return "" if backend.is_strict else "a replay answers only `sub` and `unsub`"
        return None

    def source(self, asked: Stream, recorded: Collection[Stream]) -> Stream | None:
        return super().source(asked._replace(channel=asked.channel.replace(":1hour", ":60min")), recorded)


SERVER = BgeServer

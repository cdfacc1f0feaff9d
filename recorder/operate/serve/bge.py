"""Acts as BGE's market socket."""

import gzip
import time
from collections.abc import Collection

from recorder.base.streams import Stream
from recorder.operate.serve.act import Act, Message, parse_request, to_json
from recorder.venues.bge.protocol import stream_of


class BGE(Act):
    exchange = "bge"
    beat_every = 5

    def __init__(self, path: str, recorded: Collection[Stream]) -> None:
        super().__init__(path, recorded)
        self._zipped: dict[Stream, bool] = {}

    def hear(self, text: str) -> list[Message]:
        request = parse_request(text)
        if "pong" in request:
            return []
        event, now = request.get("event"), time.time_ns() // 10**6
        reply = {
            key: request[key] for key in ("biz", "type", "product", "interval", "event") if key in request
        }
        stream = stream_of(*(str(request.get(key, "")) for key in ("type", "product", "interval")))
        if event not in ("sub", "unsub") or stream not in self.recorded:
            why = (
                "a replay answers no `req`"
                if event == "req"
                else f"Invalid request: {stream} is not recorded"
            )
            return [to_json(reply | {"ts": now, "code": 400, "msg": why})]
        if event == "sub":
            self.wanted[stream], self._zipped[stream] = stream, request.get("zip") is True
        else:
            self.wanted.pop(stream, None)
        return [to_json(reply | {"ts": now, "code": 200, "status": "OK"})]

    def beat(self) -> Message:
        return to_json({"ping": time.time_ns() // 10**6})

    def play(self, stream: Stream, payload: bytes) -> list[Message]:
        return [gzip.compress(payload, 1, mtime=0) if self._zipped[stream] else payload.decode()]

"""Acts as BingX's market sockets. A `depthN` that was not recorded is made from a fuller book."""

import gzip
import re
import secrets
import time
from collections.abc import Collection

import msgspec

from recorder.base.streams import Stream
from recorder.operate.serve.act import Act, Message, parse_request, text_book, to_json
from recorder.read.present.book_state import BookState, fullest
from recorder.venues.bingx.protocol import VENUE, stream_of
from recorder.venues.raw_book import RawBook


def _packed(message: str | bytes) -> bytes:
    return gzip.compress(message.encode() if isinstance(message, str) else message, 1, mtime=0)


class BingX(Act):
    exchange = "bingx"
    beat_every = 5

    def __init__(self, path: str, recorded: Collection[Stream]) -> None:
        super().__init__(path, recorded)
        words = path.split("/")
        usual = ("swap", "vst") if "swap-market" in words else ("spot", "coin-m") if "market" in words else ()
        self._markets = [market for market in VENUE.markets if market in words] or usual or VENUE.markets
        self._books: dict[Stream, RawBook] = {}

    def hear(self, text: str) -> list[Message]:
        request = parse_request(text)
        topic = request.get("dataType")
        if text == "Ping":
            return [_packed("Pong")]
        if not isinstance(topic, str):
            return []
        reply = {"id": request.get("id", ""), "code": 0, "msg": "", "dataType": "", "data": None}
        for asked in (stream_of(market, topic) for market in self._markets):
            if source := self._source(asked):
                if request.get("reqType") == "unsub":
                    self.wanted.pop(asked, None)
                else:
                    self.wanted[asked] = source
                return [_packed(to_json(reply))]
        return [
            _packed(to_json(reply | {"code": 80015, "msg": f"dataType not support: {topic} is not recorded"}))
        ]

    def _source(self, asked: Stream) -> Stream | None:
        if asked in self.recorded:
            return asked
        if not re.fullmatch(r"depth\d+(@\d+ms)?", asked.channel):
            return None
        books = [s for s in self.recorded if s[:2] == asked[:2] and VENUE.table(s.channel) == "books"]
        return fullest(self.exchange, books) if books else None

    def beat(self) -> Message:
        if self._markets[0] != "spot":
            return _packed("Ping")
        return _packed(
            to_json({"ping": secrets.token_hex(16), "time": time.strftime("%Y-%m-%dT%H:%M:%S.000%z")})
        )

    def play(self, stream: Stream, payload: bytes) -> list[Message]:
        messages: list[Message] = [_packed(payload)] * (stream in self.wanted)
        derived = [asked for asked, source in self.wanted.items() if source == stream != asked]
        if not derived and not VENUE.is_incremental(stream.channel):
            return messages
        frame = msgspec.json.decode(payload)
        data = frame["data"]
        if VENUE.is_incremental(stream.channel):
            if data.get("action") == "all":
                self._books[stream] = RawBook()
            self._books[stream].update(data.get("bids"), data.get("asks"))
            frame = {"code": 0, "ts": data.get("time") or frame.get("timestamp")}
            data = dict(zip(("bids", "asks"), self._books[stream].best(), strict=True)) if derived else {}
        for asked in derived:
            count = int(VENUE.book_depth(asked.channel))
            cut = {side: _best(data[side], count, falling=side == "bids") for side in ("bids", "asks")}
            messages.append(_packed(to_json(frame | {"dataType": "@".join(asked[1:]), "data": data | cut})))
        return messages

    def snapshot(self, book: BookState, update: bytes) -> bytes:
        frame = msgspec.json.decode(update)
        data = frame["data"]
        for side, levels in zip(("bids", "asks"), text_book(book).best(), strict=True):
            data[side] = dict(levels) if isinstance(data.get(side), dict) else levels
        data |= {"action": "all", "lastUpdateId": book.sequence}
        if "time" in data and book.event:
            data["time"] = book.event // 10**6
        return msgspec.json.encode(frame)


def _best(levels: list[list[str] | dict[str, str]], count: int, *, falling: bool) -> list[object]:
    def price(level: list[str] | dict[str, str]) -> float:
        return float(level["p"] if isinstance(level, dict) else level[0])

    return list(sorted(levels, key=price, reverse=falling)[:count])

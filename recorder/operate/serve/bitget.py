"""Acts as Bitget's public socket. Frames keep the version of the API in which they were recorded."""

from itertools import product

import msgspec

from recorder.operate.serve.act import Act, Message, parse_request, text_book, to_json
from recorder.read.present.book_state import BookState
from recorder.venues.bitget.checksum import checksum
from recorder.venues.bitget.protocol import Arg, stream_of
from recorder.venues.raw_book import pairs


class Bitget(Act):
    exchange = "bitget"

    def hear(self, text: str) -> list[Message]:
        if text == "ping":
            return ["pong"]
        request = parse_request(text)
        op, args = request.get("op"), request.get("args")
        if op == "login":
            return [to_json({"event": "error", "code": 30005, "msg": "a replay serves no private feeds"})]
        if op not in ("subscribe", "unsubscribe") or not isinstance(args, list):
            return [to_json({"event": "error", "code": 30002, "msg": f"Unrecognized request: {text[:200]}"})]
        return [self._answer(op, arg) for arg in args]

    def _answer(self, op: str, arg: object) -> str:
        try:
            stream = stream_of(msgspec.convert(arg, Arg))
        except msgspec.ValidationError:
            return to_json({"event": "error", "arg": arg, "code": 30016, "msg": "Param error", "op": op})
        if stream not in self.recorded:
            return to_json(
                {"event": "error", "arg": arg, "code": 30001, "msg": f"{stream} is not recorded", "op": op}
            )
        if op == "subscribe":
            self.wanted[stream] = stream
        else:
            self.wanted.pop(stream, None)
        return to_json({"event": op, "arg": arg})

    def snapshot(self, book: BookState, update: bytes) -> bytes:
        frame = msgspec.json.decode(update)
        row = frame["data"][0] if isinstance(frame["data"], list) else frame["data"]
        keys = ("b", "a") if "topic" in frame["arg"] else ("bids", "asks")
        sides = [row.get(key) for key in keys]
        places = (0, 0)
        if row.get("checksum"):
            # Clients check later frames against our text, so find the padding that the venue used.
            seen = [
                {len(level[at].partition(".")[2]) for side in sides for level in pairs(side)} for at in (0, 1)
            ]
            for candidate in product(*([0, *(each or range(1, 13))] for each in seen)):
                trial = text_book(book, candidate)
                trial.update(*sides)
                if checksum(trial) == int(row["checksum"]):
                    places = candidate[0], candidate[1]
                    break
        opening = text_book(book, places)
        row.update(zip(keys, opening.best(), strict=True))
        known = {
            "seq": book.sequence,
            "pseq": 0,
            "checksum": checksum(opening),
            "ts": str(book.event // 10**6),
        }
        row.update({key: value for key, value in known.items() if key in row})
        return msgspec.json.encode(frame | {"action": "snapshot"})

"""Bitget's side of its sockets. A replay's frames keep the version of the API in which they were recorded."""

from itertools import product

import msgspec

from recorder.base.streams import Stream
from recorder.book.raw_book import pairs
from recorder.venues.server import (
    Backend,
    Json,
    RebuiltBook,
    Server,
    ServerHeartbeat,
    parse_object,
    to_json,
)

PRIVATE = "private"  # the variant of a private channel; a public one's is its API
_V1_MARKETS = {"sp": "spot", "mc": "usdt-futures"}
_MOST_CHANNELS = 1000


class BitgetServer(Server):
    path = "/v2/ws/public"

    def __init__(self, backend: Backend, target: str) -> None:
        super().__init__(backend, target)
        self.logged_in = False
        self._is_private = self.words[-1] == "private"
        self._is_v3 = "v3" in self.words

    @classmethod
    def owns_path(cls, words: list[str]) -> bool:
        return words[-2:] in (["ws", "public"], ["ws", "private"], ["v1", "stream"]) or words == ["public"]

    @classmethod
    def owns_request(cls, request: Json) -> bool:
        args = request.get("args")
        return "op" in request and isinstance(args, list) and all("instType" in str(arg) for arg in args)

    def refusal(self) -> int | None:
        known = "/".join(self.words) in ("v2/ws/public", "v3/ws/public", "v2/ws/private")
        return 404 if self.backend.is_strict and not known else None

    def heartbeat(self) -> ServerHeartbeat:
        return ServerHeartbeat(patience=120)

    def error(self, code: int, text: str, subject: Json | None = None) -> None:
        # v3 never says which request it is refusing.
        extra = {"connId": ""} if self._is_v3 else subject or {}
        self.backend.reply(to_json({"event": "error", "code": code, "msg": text, **extra}))

    def receive(self, text: str) -> None:
        request = parse_object(text)
        backend = self.backend
        op = request.get("op")
        args = request.get("args")
        if not backend.within(10, 1):
            self.error(30007, "request over limit,connection close")
            self.expel("more than 10 messages in 1 s")
        elif text == "ping":
            backend.heard()
            backend.reply("pong")
        elif not (isinstance(args, list) and args and all(isinstance(arg, dict) for arg in args)):
            self.error(30002, "Unrecognized request")
        elif op == "login" and (self._is_private or not backend.is_strict):
            self._log_in(args[0])
        elif op not in ("subscribe", "unsubscribe"):
            self.error(30003, "Invalid op")
        elif self._admits(op, args):
            for arg in args:
                if op == "unsubscribe" or not backend.loses_request():
                    self._answer(op, arg)

    def _log_in(self, arg: Json) -> None:
        if error := self.backend.log_in(arg):
            self.error(error[0] or 30005, error[1])
            self.backend.cut()
        else:
            self.logged_in = True
            self.backend.reply(to_json({"event": "login", "code": 0, "connId": f"{id(self) % 2**32:08x}"}))

    def _admits(self, op: str, args: list[Json]) -> bool:
        backend = self.backend
        if backend.is_strict and len(msgspec.json.encode(args)) > 4096:
            backend.breach("more than 4096 bytes of channels in a request")
            self.error(30002, "Unrecognized request")
        elif op == "unsubscribe":
            return True
        elif not backend.within(240, 3600):
            backend.breach("more than 240 subscribe requests in 3600 s")
            self.error(30006, "request too many")
        elif backend.is_strict and sum(arg.get("topic") == "books" for arg in args) >= 25:
            self.expel("25 or more v3 books in a request")
        else:
            return True
        return False

    def _answer(self, op: str, arg: Json) -> None:
        backend = self.backend
        is_v3 = self._is_v3 if self.backend.is_strict else "topic" in arg
        kind = str(arg.get("instType", ""))
        channel = str(arg.get("topic" if is_v3 else "channel", ""))
        symbol_key = "symbol" if is_v3 else "coin" if channel.startswith("account") else "instId"
        interval = f":{arg['interval']}" if is_v3 and "interval" in arg else ""
        stream = Stream(
            _V1_MARKETS.get(kind.lower(), kind.lower()), str(arg.get(symbol_key, "")), channel + interval
        )
        variant = PRIVATE if self._is_private else "v3" if is_v3 else "v2"
        lacking = backend.unavailable(stream, variant)
        subject = {"arg": arg, "op": op}
        is_misspelt = backend.is_strict and kind != (stream.market if is_v3 else stream.market.upper())
        if self._is_private and not self.logged_in:
            self.error(30004, "User not logged in/User must be logged in", subject)
        elif lacking and not lacking.channel_exists and variant == "v2" and not is_misspelt:
            self.error(30016, "Param error", subject)
        elif is_misspelt or (lacking and (op == "subscribe" or not lacking.channel_exists)):
            named = f"instType:{kind},channel:{channel},instId:{stream.symbol}"
            if is_v3:
                named = msgspec.json.encode(arg, order="sorted").decode()
            elif variant == "v2":
                named += ",precision:null"
            why = f": {lacking.why}" if lacking and lacking.why else ""
            self.error(30001, f"{named} doesn't exist{why}", subject)
        elif op == "subscribe" and not backend.has_room(stream, variant, _MOST_CHANNELS):
            backend.breach(f"more than {_MOST_CHANNELS} channels on a connection")
            self.error(30006, "request too many", subject)
        else:
            backend.reply(to_json({"event": op, "arg": arg}))
            (backend.subscribe if op == "subscribe" else backend.unsubscribe)(stream, variant)

    def snapshot(self, book: RebuiltBook, update: bytes) -> bytes:
        frame = parse_object(update)
        row = frame["data"][0] if isinstance(frame["data"], list) else frame["data"]
        keys = ("b", "a") if "topic" in frame["arg"] else ("bids", "asks")
        sides = [row.get(key) for key in keys]
        places = (0, 0)
        if row.get("checksum"):
            # Clients check later frames against our text, so find the padding that the venue used.
            seen = [
                {len(level[at].partition(".")[2]) for side in sides for level in pairs(side)} for at in (0, 1)
            ]
            for candidate in product(*([0, *(places or range(1, 13))] for places in seen)):
                trial = book.text(candidate)
                trial.update(*sides)
                if trial.checksum() == int(row["checksum"]):
                    places = candidate[0], candidate[1]
                    break
        opening = book.text(places)
        row.update(zip(keys, opening.best(), strict=True))
        known = {
            "seq": book.sequence,
            "pseq": 0,
            "checksum": opening.checksum(),
            "ts": str(book.ms),
        }
        row.update({key: value for key, value in known.items() if key in row})
        return to_json(frame | {"action": "snapshot"}).encode()


SERVER = BitgetServer

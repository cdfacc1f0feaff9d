"""OKX's side of its two public sockets."""

import re
from collections.abc import Collection, Iterator, Sequence

from recorder.base.streams import Stream
from recorder.venues.server import Json, RebuiltBook, Server, ServerHeartbeat, parse_object, to_json

_ADVICE = "Please use the correct URL, channel and parameters referring to API document."
_NEED_LOGIN = ("books-l2-tbt", "books50-l2-tbt")
# A replay serves a channel that was not recorded from its nearest kin.
_KIN = {"trades": "trades-all", "trades-all": "trades", "books": "books-l2-tbt"}


def _stream(arg: Json) -> Stream:
    symbol = str(arg.get("instId", ""))
    channel = str(arg.get("channel", ""))
    if not symbol:
        return Stream(str(arg.get("instType", "")).lower(), "ALL", channel)
    last = symbol.rpartition("-")[2]
    return Stream(
        "swap" if last == "SWAP" else "futures" if re.fullmatch(r"\d{6}", last) else "spot", symbol, channel
    )


class OkxServer(Server):
    path = "/ws/v5/public"

    @classmethod
    def owns_path(cls, words: list[str]) -> bool:
        return words[-2:] in (["v5", "public"], ["v5", "business"])

    @classmethod
    def owns_request(cls, request: Json) -> bool:
        args = request.get("args")
        return "op" in request and isinstance(args, list) and all("channel" in str(arg) for arg in args)

    def refusal(self) -> int | None:
        return 404 if self.backend.is_strict and not self.owns_path(self.words) else None

    def heartbeat(self) -> ServerHeartbeat:
        return ServerHeartbeat(patience=30)

    def event(self, name: str, request: Json, **fields: object) -> None:
        echoed = {"id": request["id"]} if "id" in request else {}
        self.backend.reply(to_json({**echoed, "event": name, **fields, "connId": f"{id(self) % 2**32:08x}"}))

    def receive(self, text: str) -> None:
        request = parse_object(text)
        backend = self.backend
        op = request.get("op")
        args = request.get("args")
        if text == "ping":
            backend.heard()
            backend.reply("pong")
        elif not (isinstance(args, list) and args and all(isinstance(arg, dict) for arg in args)):
            self.event("error", request, code="60012", msg=f"Illegal request: {text[:200]}")
        elif not re.fullmatch(r"[A-Za-z0-9]{1,32}", str(request.get("id", 0))):
            self.event("error", {}, code="60033", msg="Parameter id error")
        elif op not in ("subscribe", "unsubscribe"):
            self.event("error", request, code="60019", msg=f"Invalid op: {op}")
        elif not backend.within(480, 3600):
            backend.breach("more than 480 requests in 3600 s")
            self.event("error", request, code="60014", msg="Requests too frequent.")
        else:
            for arg in args:
                if op == "unsubscribe" or not backend.loses_request():
                    self._answer(request, arg)

    def _answer(self, request: Json, arg: Json) -> None:
        backend = self.backend
        stream = _stream(arg)
        op = request["op"]
        is_business = stream.channel == "trades-all" or stream.channel.startswith("candle")
        is_misplaced = backend.is_strict and is_business != (self.words[-1] == "business")
        lacking = backend.unavailable(stream) if op == "subscribe" else None
        if backend.is_strict and stream.channel in _NEED_LOGIN:
            self.event("error", request, code="60011", msg="Please log in")
        elif lacking or is_misplaced:
            named = f"{stream.channel},instId:{stream.symbol}" if "instId" in arg else stream.channel
            why = lacking.why if lacking and lacking.why else _ADVICE
            self.event(
                "error", request, code="60018", msg=f"Wrong URL or channel:{named} doesn't exist. {why}"
            )
        else:
            self.event(op, request, arg=arg)
            (backend.subscribe if op == "subscribe" else backend.unsubscribe)(stream)

    def source(self, asked: Stream, recorded: Collection[Stream]) -> Stream | None:
        kin = asked._replace(channel=_KIN.get(asked.channel, ""))
        return asked if asked in recorded else kin if kin in recorded else None

    def adapt(
        self, source: Stream, payload: bytes, asked: Sequence[Stream]
    ) -> Iterator[tuple[Stream, bytes]]:
        for stream in asked:
            yield stream, payload.replace(f'"{source.channel}"'.encode(), f'"{stream.channel}"'.encode(), 1)

    def snapshot(self, book: RebuiltBook, update: bytes) -> bytes:
        """A rebuilt book has no order counts, so they are 0. The venue pads no number with zeros."""
        frame = parse_object(update)
        opening = book.text((0, 0))
        row = frame["data"][0]
        row["bids"], row["asks"] = ([[*level, "0", "0"] for level in side] for side in opening.best())
        known = {
            "ts": str(book.ms),
            "checksum": row.get("checksum") and opening.checksum(),
            "seqId": row.get("prevSeqId"),
            "prevSeqId": -1,
        }
        row.update({key: value for key, value in known.items() if key in row})
        return to_json(frame | {"action": "snapshot"}).encode()


SERVER = OkxServer

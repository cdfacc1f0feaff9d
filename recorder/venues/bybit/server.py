"""Bybit's side of its public sockets, one for each market."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from recorder.base.streams import Stream
from recorder.venues.server import Backend, Json, RebuiltBook, Server, ServerHeartbeat, parse_object, to_json

_MARKETS = ("spot", "linear", "inverse")
_BOOKS = [f"orderbook.{depth}" for depth in (50, 200, 500, 1000)]
_MOST_CHARACTERS = 21_000
_TICKER_COLUMNS = {
    "lastPrice": "last",
    "prevPrice24h": "open_24h",
    "highPrice24h": "high_24h",
    "lowPrice24h": "low_24h",
    "price24hPcnt": "change_24h",
    "prevPrice1h": "open_1h",
    "bid1Price": "bid",
    "bid1Size": "bid_size",
    "ask1Price": "ask",
    "ask1Size": "ask_size",
    "markPrice": "mark_price",
    "indexPrice": "index_price",
    "fundingRate": "funding_rate",
    "nextFundingTime": "ts_next_funding",
    "fundingIntervalHour": "funding_interval_hours",
    "fundingCap": "funding_cap",
    "basisRate": "basis_rate",
    "predictedDeliveryPrice": "predicted_delivery_price",
}
_AMOUNT_KEYS = ("volume24h", "turnover24h", "openInterest", "openInterestValue")
_AMOUNT_COLUMNS = {
    "linear": ("volume_24h", "quote_volume_24h", "open_interest", "open_interest_value"),
    "inverse": ("quote_volume_24h", "volume_24h", "open_interest_contracts", "open_interest"),
}


class BybitServer(Server):
    path = "/v5/public/spot"

    def __init__(self, backend: Backend, target: str) -> None:
        super().__init__(backend, target)
        self._market = self.words[-1] if self.words[-1] in _MARKETS else "spot"
        self._topics: set[str] = set()

    @classmethod
    def owns_path(cls, words: list[str]) -> bool:
        return words[-3:-1] == ["v5", "public"] and words[-1] in _MARKETS

    @classmethod
    def owns_request(cls, request: Json) -> bool:
        args = request.get("args", [])
        return "op" in request and isinstance(args, list) and all(isinstance(arg, str) for arg in args)

    def refusal(self) -> int | None:
        return 404 if self.backend.is_strict and not self.owns_path(self.words) else None

    def heartbeat(self) -> ServerHeartbeat:
        return ServerHeartbeat(patience=60)

    def receive(self, text: str) -> None:
        request = parse_object(text)
        backend = self.backend
        op = request.get("op")
        topics = request.get("args")
        if op == "ping":
            backend.heard()
            self._answer(request, "pong")
        elif op not in ("subscribe", "unsubscribe"):
            self._answer(request, "error:invalid op", success=False)
        elif not (isinstance(topics, list) and topics and all(isinstance(topic, str) for topic in topics)):
            self._answer(request, "args required!", success=False)
        elif op == "subscribe" and backend.loses_request():
            return
        elif op == "subscribe" and (objection := self._objection(topics)):
            self._answer(request, objection, success=False)
        else:
            self._answer(request, op if self._market == "spot" else "")
            for topic in topics:
                (self._topics.add if op == "subscribe" else self._topics.discard)(topic)
                (backend.subscribe if op == "subscribe" else backend.unsubscribe)(self._stream(topic))

    def _stream(self, topic: str) -> Stream:
        channel, _, symbol = topic.rpartition(".")
        return Stream(self._market, symbol, channel)

    def _objection(self, topics: list[str]) -> str:
        """One topic that is at fault sinks the whole request."""
        backend = self.backend
        is_spot = self._market == "spot"
        if backend.is_strict and is_spot and len(topics) > 10:
            backend.breach("more than 10 topics in a spot request")
            return "args size >10"
        if backend.is_strict and sum(map(len, self._topics.union(topics))) > _MOST_CHARACTERS:
            backend.breach(f"more than {_MOST_CHARACTERS} characters of topics on a connection")
            return "error:too many topics"
        for topic in topics:
            if lacking := backend.unavailable(self._stream(topic)):
                said = f"Invalid symbol :[{topic}]" if is_spot else f"error:handler not found,topic:{topic}"
                return f"{said} {lacking.why}".strip()
            if backend.is_strict and not is_spot and topic in self._topics:
                return f"error:already subscribed,topic:{topic}"
        return ""

    def _answer(self, request: Json, text: str, *, success: bool = True) -> None:
        reply = {"success": success, "ret_msg": text, "conn_id": f"{id(self) % 2**32:08x}"}
        self.backend.reply(
            to_json(reply | {"req_id": request.get("req_id", ""), "op": request.get("op", "")})
        )

    def source(self, asked: Stream, recorded: Collection[Stream]) -> Stream | None:
        """An incremental book that was not recorded is served from a deeper one, uncut."""
        deeper = _BOOKS[_BOOKS.index(asked.channel) :] if asked.channel in _BOOKS else [asked.channel]
        return next((stream for name in deeper if (stream := asked._replace(channel=name)) in recorded), None)

    def adapt(
        self, source: Stream, payload: bytes, asked: Sequence[Stream]
    ) -> Iterator[tuple[Stream, bytes]]:
        for stream in asked:
            yield stream, payload.replace(f'"{source.channel}.'.encode(), f'"{stream.channel}.'.encode(), 1)

    def snapshot(self, book: RebuiltBook, update: bytes) -> bytes:
        frame = parse_object(update)
        (bids, asks) = book.text((0, 0)).best()
        data = frame["data"] | {"b": bids, "a": asks, "u": frame["data"]["u"] - 1}
        times = {key: book.ms for key in ("ts", "cts") if key in frame}
        return to_json(frame | {"type": "snapshot", "data": data} | times).encode()

    def whole_frame(self, row: Mapping[str, str], partial: bytes) -> bytes:
        columns = _TICKER_COLUMNS | dict(zip(_AMOUNT_KEYS, _AMOUNT_COLUMNS[row["market"]], strict=True))
        frame = parse_object(partial)
        known = {key: row[name] for key, name in columns.items() if name in row}
        return to_json(frame | {"type": "snapshot", "data": known | frame["data"]}).encode()


SERVER = BybitServer

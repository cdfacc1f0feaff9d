"""Binance's side of its market sockets."""

from collections.abc import Collection, Iterator, Sequence
from urllib.parse import parse_qs, unquote, urlsplit

from recorder.base.streams import Stream
from recorder.venues.server import (
    Backend,
    Json,
    Message,
    RebuiltBook,
    Server,
    ServerHeartbeat,
    SnapshotRoute,
    parse_object,
    to_json,
)

REST_PATHS = {"spot": "/api/v3", "usdt-futures": "/fapi/v1", "coin-futures": "/dapi/v1"}
_MOST_STREAMS = 1024
_BARE = "bare"  # the variant of a client of /ws, whose frames do not name their stream


def _is_increments(stream: Stream) -> bool:
    return stream.channel.partition("@")[0] == "depth"


class DepthRoute(SnapshotRoute):
    def book_of(self, target: str) -> Stream | None:
        parts = urlsplit(target)
        symbol = parse_qs(parts.query).get("symbol", [""])[0]
        markets = (name for name, path in REST_PATHS.items() if parts.path.endswith(f"{path}/depth"))
        return next((Stream(market, symbol, "depth") for market in markets), None)

    def reply(self, market: str, book: RebuiltBook) -> Json:
        bids, asks = book.text((0, 0)).best()
        times = {} if market == "spot" else {"E": book.ms, "T": book.ms}
        return {"lastUpdateId": book.sequence, **times, "bids": bids, "asks": asks}


class BinanceServer(Server):
    path = "/stream"
    reads_pongs = True
    snapshot_route = DepthRoute()

    def __init__(self, backend: Backend, target: str) -> None:
        super().__init__(backend, target)
        # The real markets differ by host name. On one port, a word of the path may stand in for that.
        named = [market for market in REST_PATHS if market == backend.market or market in self.words]
        self._route = next((word for word in self.words if word in ("public", "market")), "")
        self._markets = named or (["usdt-futures"] if self._route else list(REST_PATHS))
        self._variant = _BARE if "ws" in self.words else ""
        self._query = parse_qs(urlsplit(target).query)

    @classmethod
    def owns_path(cls, words: list[str]) -> bool:
        after = words[words.index("ws") + 1 :] if "ws" in words else None
        return words[-1] == "stream" or (after is not None and all("@" in w or w.isdigit() for w in after))

    @classmethod
    def owns_request(cls, request: Json) -> bool:
        return request.get("method") == "SUBSCRIBE"

    @classmethod
    def encode(cls, payload: bytes, variant: str = "") -> Message:
        return to_json(parse_object(payload)["data"]) if variant else payload.decode()

    def refusal(self) -> int | None:
        return 404 if self.backend.is_strict and not self.owns_path(self.words) else None

    def heartbeat(self) -> ServerHeartbeat:
        return ServerHeartbeat(20, 80) if self._markets[0] == "spot" else ServerHeartbeat(180, 780)

    def open(self) -> None:
        names = self._query.get("streams", [""])[0].split("/") + list(map(unquote, self.words))
        self._subscribe([name for name in names if "@" in name])

    def receive(self, text: str) -> None:
        request = parse_object(text)
        backend = self.backend
        names = request.get("params", [])
        most = 5 if self._markets[0] == "spot" else 10
        if not backend.within(most, 1):
            self.expel(f"more than {most} messages in 1 s")
        elif request.get("method") not in ("SUBSCRIBE", "UNSUBSCRIBE"):
            self._refuse(request, "Invalid request: unknown variant")
        elif not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            self._refuse(request, "Invalid request: streams must be an array")
        elif request["method"] == "UNSUBSCRIBE":
            for stream in (stream for name in names for stream in self._streams(name)):
                backend.unsubscribe(stream, self._variant)
            backend.reply(to_json({"result": None, "id": request.get("id")}))
        elif not backend.loses_request():
            backend.reply(to_json({"result": None, "id": request.get("id")}))  # whatever the names
            self._subscribe(names)

    def _refuse(self, request: Json, text: str) -> None:
        error: Json = {"code": 2, "msg": text}
        reply = error if self._markets[0] == "spot" else {"error": error}
        self.backend.reply(to_json(reply | {"id": request.get("id")}))

    def _streams(self, name: str) -> list[Stream]:
        symbol, _, channel = name.partition("@")
        is_public = channel.startswith(("depth", "bookTicker", "trade"))
        is_elsewhere = self._markets == ["usdt-futures"] and is_public == (self._route == "market")
        if self.backend.is_strict and (is_elsewhere or symbol != symbol.lower()):
            return []
        return [Stream(market, symbol.upper(), channel) for market in self._markets]

    def _subscribe(self, names: list[str]) -> None:
        backend = self.backend
        variant = self._variant
        for name in names:
            stream = next((s for s in self._streams(name) if not backend.unavailable(s, variant)), None)
            if stream and not backend.has_room(stream, variant, _MOST_STREAMS):
                self.expel(f"more than {_MOST_STREAMS} streams on a connection")
            elif stream:
                backend.subscribe(stream, variant)

    def source(self, asked: Stream, recorded: Collection[Stream]) -> Stream | None:
        """Book updates are served at the pace at which they were recorded."""
        if asked in recorded or not _is_increments(asked):
            return super().source(asked, recorded)
        return min(
            (stream for stream in recorded if stream[:2] == asked[:2] and _is_increments(stream)),
            default=None,
        )

    def adapt(
        self, source: Stream, payload: bytes, asked: Sequence[Stream]
    ) -> Iterator[tuple[Stream, bytes]]:
        is_snapshot = b'"generated"' in payload[:200] and _is_increments(source)
        if is_snapshot and "snapshots" not in self._query:
            return
        for stream in asked:
            if stream == source and not is_snapshot:
                yield stream, payload
            else:
                name = f"{stream.symbol.lower()}@{stream.channel}"
                yield stream, to_json(parse_object(payload) | {"stream": name}).encode()

    def snapshot(self, book: RebuiltBook, update: bytes) -> bytes:
        frame = parse_object(update)
        data = DepthRoute().reply("usdt-futures" if "pu" in frame["data"] else "spot", book)
        return to_json({"stream": frame["stream"], "generated": True, "data": data}).encode()


SERVER = BinanceServer

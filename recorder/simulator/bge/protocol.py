"""BGE's conversation with a client, and its limits."""

from typing import ClassVar

import trio

from recorder.simulator.bge import frames, rest
from recorder.simulator.clock import Clock
from recorder.simulator.connection import Connection
from recorder.simulator.exchange import Settings
from recorder.simulator.http import Request, Response
from recorder.simulator.market import Market, Step
from recorder.simulator.topic import Topic
from recorder.simulator.venue import Heartbeat, Venue
from recorder.simulator.wire import Json, Push, parse_object, text_frame

_PATH = "/v2/ws"
_IDLE = 30  # seconds
_MAX_CANDLES = 300


class Bge(Venue):
    name = "bge"
    spellings: ClassVar = {"spot": "{}_USDT"}
    rest_prefix = "/hk"

    def __init__(self, settings: Settings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self.spelling: frames.Spelling = "v2"
        # The venue closes a socket with no push for 30 s, without saying whether a ping is one.
        self.pings_are_pushes = True

    def url(self, market: str | None = None, api: str = "v2", private: bool = False) -> str:
        return self._address(_PATH)

    def _refusal(self, request: Request, host: str) -> int | None:
        return None if request.path == _PATH else 404

    def _heartbeat(self, connection: Connection) -> Heartbeat:
        return Heartbeat(every=5, patience=30)

    def _ping(self, connection: Connection) -> None:
        ms = self.clock.ms()
        connection.pings.append(ms)
        connection.write(text_frame({"ping": ms}))

    async def _watch(self, connection: Connection) -> None:
        await trio.sleep(_IDLE)
        while connection.is_open and not connection.is_frozen:
            quiet = 0 if self.pings_are_pushes else trio.current_time() - connection.pushed_at
            if not connection.has_subscribed:
                self._expel(connection, f"no subscription within {_IDLE} s")
            elif quiet >= _IDLE - 1e-6:
                connection.close(1000)
            await trio.sleep(max(0, _IDLE - quiet))

    def _on_text(self, connection: Connection, text: str) -> None:
        message = parse_object(text) or {}
        if not connection.within(50, 1):
            self._expel(connection, "more than 50 messages in 1 s")
        elif "pong" in message:
            if message["pong"] in connection.pings:
                connection.heard()
        elif message.get("event") == "sub" and self._loses_request():
            return
        elif not self._on_request(connection, message):
            error = {"event": message.get("event", ""), "code": "400", "msg": f"Invalid request: {text}"}
            connection.write(text_frame(error))

    def _on_request(self, connection: Connection, request: Json) -> bool:
        """Whether the request was valid."""
        event, topic = request.get("event"), frames.parse_topic(request, self.spelling)
        if topic is None or request.get("biz") != "market" or not isinstance(request.get("zip"), bool):
            return False
        if not self.is_listed(topic.symbol) and event != "unsub":
            return False
        name, _, interval = topic.channel.partition(":")
        reply: Json = {"biz": "market", "type": name, "product": topic.symbol, "event": event}
        reply |= {"ts": self.clock.ms(), "code": 200, "status": "OK"}
        if interval:
            reply["interval"] = int(interval) if topic.kind == "depth" else interval
        if event == "sub":
            connection.write(text_frame(reply))
            self._subscribe(connection, topic)
        elif event == "unsub":
            connection.write(text_frame(reply))
            for dialect in ("", "zip"):
                self._unsubscribe(connection, topic._replace(dialect=dialect))
        elif event == "req" and (data := self._requested(topic, request)) is not None:
            connection.write(frames.encode(topic, reply | {"data": data}))
        else:
            return False
        return True

    def _requested(self, topic: Topic, request: Json) -> Json | list[Json] | None:
        market, ms = self.market(topic.symbol), self.clock.ms()
        if topic.kind == "ticker":
            return frames.ticker(market, ms, self.spelling)
        first, last = request.get("from"), request.get("to")
        if topic.kind != "candles" or not isinstance(first, int) or not isinstance(last, int):
            return None
        bars = market.candles.between(topic.interval, first * 1000, min(last * 1000, ms), _MAX_CANDLES)
        return [frames.past_candle(market, bar, self.spelling) for bar in bars]

    def _next_sequence(self, market: Market) -> int:
        return market.sequence + 1 + market.mid % 3

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str:
        # The frame's id, then three digits for the place within it.
        market.trade_number += index == 0
        return str(market.trade_number * 1000 + index)

    def _render(self, market: Market, topic: Topic, step: Step | None) -> list[Push]:
        return frames.render(market, topic, step, step.ms if step else self.clock.ms(), self.spelling)

    def _rest(self, request: Request) -> Response:
        return rest.answer(self, request)

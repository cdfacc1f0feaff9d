"""BingX's conversation with a client, and its limits."""

from dataclasses import replace
from datetime import datetime, timedelta, timezone
from typing import ClassVar

from recorder.simulator.bingx import frames, rest
from recorder.simulator.clock import Clock
from recorder.simulator.connection import Connection
from recorder.simulator.exchange import Settings
from recorder.simulator.http import Request, Response
from recorder.simulator.market import Instrument, Market, Step
from recorder.simulator.topic import Topic
from recorder.simulator.venue import Heartbeat, Venue
from recorder.simulator.wire import Json, Push, gzip_frame, parse_object

_PATHS = {"swap": "/swap-market", "spot": "/market", "coin-m": "/market"}
_ZONE = timezone(timedelta(hours=8))


class Bingx(Venue):
    name = "bingx"
    spellings: ClassVar = {"swap": "{}-USDT", "spot": "{}-USDT", "coin-m": "{}-USD"}
    hosts = tuple(_PATHS)

    def __init__(self, settings: Settings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self.trade_ids = True  # on the swap; the other markets always have them
        self._jumps: dict[Market, int] = {}

    def url(self, market: str | None = None, api: str = "v2", private: bool = False) -> str:
        host = self.market_name(market)
        return self._address(_PATHS[host], host)

    def instrument(self, symbol: str, market: str) -> Instrument:
        instrument = super().instrument(symbol, market)
        return replace(instrument, lot=20, size_places=0) if market == "coin-m" else instrument

    def swap_book_updates(self, symbol: str, market: str | None = None) -> None:
        """Send the symbol's next two book increments in the wrong order."""
        for connection in self._connections:
            connection.swap_book_updates(symbol, self.market_name(market))

    def jump_sequence(self, symbol: str, by: int = 3, market: str | None = None) -> None:
        """Make the next `lastUpdateId` rise by `by`, with no update lost."""
        self._jumps[self.market(symbol, market)] = by

    def _refusal(self, request: Request, host: str) -> int | None:
        if request.path != _PATHS[host]:
            return 404
        if len(self._connections) >= 60:
            self.breach("more than 60 connections")
            return 403
        return None

    def _heartbeat(self, connection: Connection) -> Heartbeat:
        return Heartbeat(30, 90) if connection.host == "spot" else Heartbeat(5, 30.5)

    def _ping(self, connection: Connection) -> None:
        if connection.host == "swap":
            connection.write(gzip_frame(b"Ping"))
            return
        token = f"{self.clock.ns():032x}"
        stamp = datetime.fromtimestamp(self.clock.ms() / 1000, _ZONE).isoformat(timespec="milliseconds")
        stamp = stamp.replace("+08:00", "+0800")
        connection.pings.append({"pong": token, "time": stamp})
        connection.write(gzip_frame({"ping": token, "time": stamp}))

    def _on_text(self, connection: Connection, text: str) -> None:
        message = parse_object(text)
        if (text == "Pong" and connection.host != "coin-m") or message in connection.pings:
            connection.heard()
        elif message is None or "pong" in message or not isinstance(message.get("dataType", ""), str):
            return
        elif message.get("reqType") not in ("sub", "unsub") or "dataType" not in message:
            self._reply(connection, message, 80014, "invalid params")
        elif message["reqType"] == "unsub":
            if topic := self._topic(connection, message):
                self._unsubscribe(connection, topic)
            self._reply(connection, message)
        elif not connection.within(9, 1):
            # The real penalty is unknown, so this is the harshest one.
            self._expel(connection, "10 or more subscribe requests in 1 s")
        elif not self._loses_request():
            self._on_subscribe(connection, message)

    def _on_subscribe(self, connection: Connection, message: Json) -> None:
        topic = self._topic(connection, message)
        if topic is None or not self.is_listed(topic.symbol, topic.market):
            if connection.host != "swap":
                self._reply(connection, message, 100400, f"dataType is error: {message['dataType']}")
            elif topic is None or topic.kind == "deltas":
                self._reply(connection, message, 80015, "dataType not support")
            else:
                self._reply(
                    connection, message, 80015, f"symbol:{topic.symbol} is not supported in websocket"
                )
        elif topic not in connection.topics and len(connection.topics) >= 200:
            self.breach("more than 200 topics on a connection")
            self._reply(connection, message, 80403, "your topic num over max 200")
        else:
            self._reply(connection, message)
            self._subscribe(connection, topic)

    def _topic(self, connection: Connection, message: Json) -> Topic | None:
        symbol, _, channel = message["dataType"].partition("@")
        return frames.parse_topic(connection.host, symbol, channel)

    def _reply(self, connection: Connection, request: Json, code: int = 0, text: str = "") -> None:
        reply = {"id": request.get("id", ""), "code": code, "msg": text}
        if connection.host == "swap":
            reply |= {"dataType": "", "data": None}
        else:
            reply |= {"msg": text or "SUCCESS", "timestamp": self.clock.ms()}
        if code and connection.host == "coin-m":
            del reply["id"]
        connection.write(gzip_frame(reply))

    def _next_sequence(self, market: Market) -> int:
        return market.sequence + self._jumps.pop(market, 1)

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str | None:
        market.trade_number += 1
        return str(market.trade_number) if self.trade_ids or market.name != "swap" else None

    def _render(self, market: Market, topic: Topic, step: Step | None) -> list[Push]:
        return frames.render(market, topic, step, step.ms if step else self.clock.ms())

    def _rest(self, request: Request) -> Response:
        return rest.answer(self, request)

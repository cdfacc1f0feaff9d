"""Bitget's conversation with a client, and its limits."""

import math
from typing import ClassVar

import msgspec
import trio

from recorder.simulator.bitget import accounts, frames, rest
from recorder.simulator.clock import Clock
from recorder.simulator.connection import Connection
from recorder.simulator.exchange import Settings
from recorder.simulator.http import Request, Response
from recorder.simulator.market import Instrument, Market, Step
from recorder.simulator.topic import Topic
from recorder.simulator.venue import Heartbeat, Venue
from recorder.simulator.wire import Json, Push, parse_object, text_frame

_PRIVATE = "/v2/ws/private"
_ID_EPOCH_MS = 1_435_700_000_000  # gives trade ids their 19 digits


class _Refused(Exception):
    """Carries the code and the text of an error event."""


class Bitget(Venue):
    name = "bitget"
    spellings: ClassVar = {
        "spot": "{}USDT",
        "usdt-futures": "{}USDT",
        "usdc-futures": "{}PERP",
        "coin-futures": "{}USD",
    }

    def __init__(self, settings: Settings, clock: Clock) -> None:
        super().__init__(settings, clock)
        self.trade_snapshots = True
        self.checksums = False
        self._accounts: dict[str, accounts.Account] = {}
        self._orders = 0
        self._notices: dict[Connection, trio.CancelScope] = {}

    def url(self, market: str | None = None, api: str = "v2", private: bool = False) -> str:
        return self._address(f"/{api}/ws/{'private' if private else 'public'}")

    def instrument(self, symbol: str, market: str) -> Instrument:
        return Instrument.named(symbol, padded=False)

    def add_account(
        self, key: str, passphrase: str, secret: str | None = None, public_key_pem: str | bytes | None = None
    ) -> None:
        if (secret is None) == (public_key_pem is None):
            raise ValueError("give an account either a secret (HMAC) or a public_key_pem (RSA)")
        pem = public_key_pem.encode() if isinstance(public_key_pem, str) else public_key_pem
        self._accounts[key] = accounts.Account(passphrase, secret, pem)

    def push_private(self) -> None:
        """Fill one order, and tell the subscribers of orders, fills, positions and balances."""
        self._orders += 1
        for connection in self.connections:
            for topic in sorted(connection.topics) if connection.logged_in else ():
                self._push_account(connection, topic)
        self._flush()

    def announce_maintenance(self, after: float = 5.0) -> None:
        """Warn the open connections, and cut them `after` seconds later. New ones are left alone."""
        for connection, notice in list(self._notices.items()):
            self._error(connection, 30033, "Service upgrade in progress, the connection will be reset")
            notice.deadline = trio.current_time() + after

    async def _watch(self, connection: Connection) -> None:
        try:
            with trio.CancelScope() as self._notices[connection]:
                await trio.sleep_forever()
            connection.cut()
        finally:
            del self._notices[connection]

    def _refusal(self, request: Request, host: str) -> int | None:
        if request.path not in ("/v2/ws/public", "/v3/ws/public", _PRIVATE):
            return 404
        if not self.within("connection attempts", 300, 300):
            return 429
        if len(self._connections) >= 100:
            self.breach("more than 100 connections")
            return 429
        return None

    def _heartbeat(self, connection: Connection) -> Heartbeat:
        return Heartbeat(every=math.inf, patience=120)

    def _on_text(self, connection: Connection, text: str) -> None:
        if not connection.within(10, 1):
            self._error(connection, 30007, "request over limit,connection close")
            self._expel(connection, "more than 10 messages in 1 s")
            return
        if text == "ping":
            connection.heard()
            connection.write(text_frame(b"pong"))
            return
        message = parse_object(text) or {}
        op, args = message.get("op"), message.get("args")
        if not (isinstance(args, list) and args and all(isinstance(arg, dict) for arg in args)):
            self._error(connection, 30002, "Unrecognized request")
        elif op == "login" and connection.path == _PRIVATE:
            self._login(connection, args[0])
        elif op not in ("subscribe", "unsubscribe"):
            self._error(connection, 30003, "Invalid op")
        elif self._admits(connection, op, args):
            for arg in args:
                self._on_arg(connection, op, arg)

    def _admits(self, connection: Connection, op: str, args: list[Json]) -> bool:
        if len(msgspec.json.encode(args)) > 4096:
            self.breach("more than 4096 bytes of channels in a request")
            self._error(connection, 30002, "Unrecognized request")
        elif op == "unsubscribe":
            return True
        elif not connection.within(240, 3600):
            self.breach("more than 240 subscribe requests in 3600 s")
            self._error(connection, 30006, "request too many")
        elif sum(arg.get("topic") == "books" for arg in args) >= 25:
            self._expel(connection, "25 or more v3 books in a request")
        else:
            return True
        return False

    def _on_arg(self, connection: Connection, op: str, arg: Json) -> None:
        if op == "subscribe" and self._loses_request():
            return
        try:
            topic = (
                self._private_topic(connection, arg)
                if connection.path == _PRIVATE
                else self._topic(connection, op, arg)
            )
            if op == "subscribe" and topic not in connection.topics and len(connection.topics) >= 1000:
                self.breach("more than 1000 channels on a connection")
                raise _Refused(30006, "request too many")
        except _Refused as refusal:
            code, text = refusal.args
            self._error(connection, code, text, {"arg": arg, "op": op})
            return
        connection.write(text_frame({"event": op, "arg": arg}))
        if op == "unsubscribe":
            self._unsubscribe(connection, topic)
            return
        self._subscribe(connection, topic)
        if (topic.market, topic.channel) == ("spot", "account"):
            self._push_account(connection, topic)

    def _topic(self, connection: Connection, op: str, arg: Json) -> Topic:
        api = connection.path[1:3]
        keys = ("instType", "topic", "symbol") if api == "v3" else ("instType", "channel", "instId")
        kind, channel, symbol = (str(arg.get(key, "")) for key in keys)
        market = kind.lower()
        if (api, channel) in (("v3", "liquidation"), ("v2", "index-price")):
            return Topic(market, symbol, channel, "silent")
        if api == "v3":
            missing = _Refused(30001, f"{msgspec.json.encode(arg, order='sorted').decode()} doesn't exist")
        else:
            missing = _Refused(
                30001, f"instType:{kind},channel:{channel},instId:{symbol},precision:null doesn't exist"
            )
        if market not in self.spellings or kind != (market if api == "v3" else market.upper()):
            raise missing
        if (api, market) == ("v3", "coin-futures"):
            if not symbol.endswith("_CM"):
                raise missing
            symbol = symbol.removesuffix("_CM")
        topic = frames.parse_topic(api, market, symbol, channel, str(arg.get("interval")))
        if topic is None:
            raise missing if api == "v3" else _Refused(30016, "Param error")
        if self.is_listed(symbol, market) or (op == "unsubscribe" and topic in connection.topics):
            return topic
        # A symbol of another market is acknowledged, and then never heard of.
        if any(self.is_listed(symbol, other) for other in self.spellings):
            return topic._replace(kind="silent")
        raise missing

    def _private_topic(self, connection: Connection, arg: Json) -> Topic:
        if not connection.logged_in:
            raise _Refused(30004, "User not logged in/User must be logged in")
        market, channel = str(arg.get("instType")).lower(), str(arg.get("channel"))
        symbol = str(arg.get("coin" if channel.startswith("account") else "instId", ""))
        by_symbol = market == "margin" or (market == "spot" and self.is_listed(symbol, market))
        is_addressed = symbol == "default" or channel == "equity" or by_symbol
        if channel not in accounts.CHANNELS.get(market, ()) or not is_addressed:
            raise _Refused(
                30001, f"instType:{market.upper()},channel:{channel},instId:{symbol} doesn't exist"
            )
        return Topic(market, symbol, channel, "silent")

    def _login(self, connection: Connection, arg: Json) -> None:
        if error := accounts.login_error(self._accounts, arg, self.clock.ms()):
            self._error(connection, *error)
            connection.cut()
        else:
            connection.logged_in = True
            connection.write(text_frame({"event": "login", "code": 0, "connId": f"{len(self.connects):08x}"}))

    def _push_account(self, connection: Connection, topic: Topic) -> None:
        ms, symbol = self.clock.ms(), topic.symbol
        if symbol == "default":
            symbol = self.spellings.get(topic.market, "{}USDT").format("BTC")
        if row := accounts.event(topic.market, topic.channel, symbol, self._orders, ms):
            key = "coin" if topic.channel == "account" else "instId"
            arg = {"instType": topic.market.upper(), "channel": topic.channel, key: topic.symbol}
            connection.push(
                topic, Push(text_frame({"action": "snapshot", "arg": arg, "data": [row], "ts": ms}))
            )

    def _error(self, connection: Connection, code: int, text: str, subject: Json | None = None) -> None:
        # v3 never says which request it is refusing.
        extra = {"connId": ""} if connection.path.startswith("/v3") else subject or {}
        connection.write(text_frame({"event": "error", "code": code, "msg": text, **extra}))

    def _past_trades(self) -> int:
        return frames.SNAPSHOT_TRADES if self.trade_snapshots else 0

    def _next_sequence(self, market: Market) -> int:
        # Uneven steps, to catch a client that expects plus one.
        return market.sequence + 2 + market.mid % 7

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str:
        market.trade_number = max(market.trade_number + 2, (ms - _ID_EPOCH_MS) << 22)
        return str(market.trade_number)

    def _render(self, market: Market, topic: Topic, step: Step | None) -> list[Push]:
        ms = step.ms if step else self.clock.ms()
        return frames.render(market, topic, step, ms, self.trade_snapshots, self.checksums)

    def _rest(self, request: Request) -> Response:
        return rest.answer(self, request)

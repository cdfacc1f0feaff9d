"""A simulated Bitget: its markets, its accounts, its caps and its REST API."""

import re
from collections.abc import Sequence
from itertools import islice

import trio

from recorder.base.streams import Stream
from recorder.venues.bitget import simulated_accounts as accounts
from recorder.venues.bitget import simulated_frames as frames
from recorder.venues.bitget.server import PRIVATE, SERVER, BitgetServer
from recorder.venues.server import Json
from recorder.venues.simulator.clock import SimulatedClock
from recorder.venues.simulator.http import HttpRequest, Response
from recorder.venues.simulator.market import Market, MarketStep, Scale, SimulatedTrade
from recorder.venues.simulator.markets import SimulatorSettings
from recorder.venues.simulator.session import ClientSession
from recorder.venues.simulator.topic import Push, Topic
from recorder.venues.simulator.venue import SimulatedVenue

_ID_EPOCH_MS = 1_435_700_000_000  # gives trade ids their 19 digits
_HISTORY_MS = 90 * 86_400_000
_QUOTES = {"spot": "USDT", "usdt-futures": "USDT", "usdc-futures": "USDC", "coin-futures": "USD"}


class SimulatedBitget(SimulatedVenue):
    name = "bitget"
    server = SERVER
    symbol_formats = {
        "spot": "{}USDT",
        "usdt-futures": "{}USDT",
        "usdc-futures": "{}PERP",
        "coin-futures": "{}USD",
    }

    def __init__(self, settings: SimulatorSettings, clock: SimulatedClock) -> None:
        super().__init__(settings, clock)
        self.trade_snapshots = True
        self.checksums = False
        self.login_error: tuple[int, str] | None = None  # the answer to every login
        self._accounts: dict[str, accounts.SimulatedAccount] = {}
        self._orders = 0
        self._notices: dict[ClientSession, trio.CancelScope] = {}
        self._new_names: dict[str, str] = {}

    def url(self, market: str | None = None, api: str = "", private: bool = False) -> str:
        return self._address(f"/{api or 'v2'}/ws/{'private' if private else 'public'}")

    def instrument(self, symbol: str, market: str) -> Scale:
        return Scale.named(symbol, padded=False)

    def add_account(
        self, key: str, passphrase: str, secret: str | None = None, public_key_pem: str | bytes | None = None
    ) -> None:
        if (secret is None) == (public_key_pem is None):
            raise ValueError("give an account either a secret (HMAC) or a public_key_pem (RSA)")
        pem = public_key_pem.encode() if isinstance(public_key_pem, str) else public_key_pem
        self._accounts[key] = accounts.SimulatedAccount(passphrase, secret, pem)

    def push_private(self) -> None:
        """Fill one order, and tell the subscribers of orders, fills, positions and balances."""
        self._orders += 1
        for connection in self.connections:
            for topic in sorted(topic for topic in connection.topics if topic.variant == PRIVATE):
                self._push_account(connection, topic)
        self._flush()

    def announce_maintenance(self, after: float = 5.0) -> None:
        """Warn the open connections, and cut them `after` seconds later. New ones are left alone."""
        for connection, notice in list(self._notices.items()):
            assert isinstance(connection.server, BitgetServer)
            connection.server.error(30033, "Service upgrade in progress, the connection will be reset")
            notice.deadline = trio.current_time() + after

    async def _watch(self, connection: ClientSession) -> None:
        try:
            with trio.CancelScope() as self._notices[connection]:
                await trio.sleep_forever()
            connection.cut()
        finally:
            del self._notices[connection]

    def rename_symbol(self, old: str, new: str, market: str | None = None) -> None:
        """The old name is still accepted, and is answered with frames under the new one."""
        self.delist_symbol(old, market)
        self.list_symbol(new, market)
        self._new_names[old] = new

    def log_in(self, request: Json) -> tuple[int, str] | None:
        return self.login_error or accounts.login_error(self._accounts, request, self.clock.ms())

    def topic(self, stream: Stream, variant: str) -> Topic | None:
        market, symbol, channel = stream
        silent = Topic(market, symbol, channel, "silent", variant=variant)
        if variant == PRIVATE:
            return silent if self._has_private(stream) else None
        if (variant, channel) == ("v3", "liquidation") or stream == ("margin", "default", "index-price"):
            return silent
        if market not in self.symbol_formats:
            return None
        if (variant, market) == ("v3", "coin-futures"):
            symbol = symbol.removesuffix("_CM") if symbol.endswith("_CM") else ""
        symbol = self._new_names.get(symbol, symbol)
        topic = frames.parse_topic(variant, market, symbol, channel)
        # A symbol of another market is acknowledged, and then never heard of.
        elsewhere = any(self.is_listed(symbol, other) for other in self.symbol_formats)
        return (
            topic._replace(kind="silent")
            if topic and elsewhere and not self.is_listed(symbol, market)
            else topic
        )

    def _has_private(self, stream: Stream) -> bool:
        market, symbol, channel = stream
        if channel not in accounts.CHANNELS.get(market, ()):
            return False
        if market == "margin" and channel.startswith("orders"):
            return self.is_listed(symbol, "spot")
        return (
            symbol == "default"
            or channel == "equity"
            or (market == "spot" and self.is_listed(symbol, market))
        )

    def join(self, connection: ClientSession, topic: Topic) -> None:
        super().join(connection, topic)
        if (topic.market, topic.channel) == ("spot", "account"):
            self._push_account(connection, topic)

    def _over_caps(self, peer: str) -> int | None:
        if not self.within("connection attempts", 300, 300):
            return 429
        if len(self._connections) >= 100:
            self.breach("more than 100 connections")
            return 429
        return None

    def _push_account(self, connection: ClientSession, topic: Topic) -> None:
        ms = self.clock.ms()
        symbol = topic.symbol
        if symbol == "default":
            symbol = self.symbol_formats.get(topic.market, "{}USDT").format("BTC")
        if row := accounts.event(topic.market, topic.channel, symbol, self._orders, ms):
            key = "coin" if topic.channel == "account" else "instId"
            arg = {"instType": topic.market.upper(), "channel": topic.channel, key: topic.symbol}
            for push in self._encode(
                topic, [Push({"action": "snapshot", "arg": arg, "data": [row], "ts": ms})]
            ):
                connection.push(topic, push)

    def _past_trades(self) -> int:
        return frames.SNAPSHOT_TRADES if self.trade_snapshots else 0

    def _next_sequence(self, market: Market) -> int:
        # Uneven steps, to catch a client that expects plus one.
        return market.sequence + 2 + market.mid % 7

    def _next_trade_id(self, market: Market, ms: int, index: int) -> str:
        market.trade_number = max(market.trade_number + 2, (ms - _ID_EPOCH_MS) << 22)
        return str(market.trade_number)

    def _render(self, market: Market, topic: Topic, step: MarketStep | None) -> list[Push]:
        ms = step.ms if step else self.clock.ms()
        return frames.render(market, topic, step, ms, self.trade_snapshots, self.checksums)

    def _rest(self, request: HttpRequest) -> Response:
        return _answer_rest(self, request)


SIMULATOR = SimulatedBitget


def _answer_rest(venue: SimulatedVenue, request: HttpRequest) -> Response:
    path = request.path
    is_history = path.endswith("/fills-history")
    if not venue.within(f"requests for {path}", 10 if is_history else 20, 1):
        return _failure(venue, 429, "429", "Too Many Requests")
    try:
        match path.removeprefix("/api/"):
            case "v2/public/time":
                return _success(venue, {"serverTime": str(venue.clock.ms())})
            case "v2/spot/public/symbols":
                return _success(venue, [_pair(venue, symbol, "spot") for symbol in venue.symbols("spot")])
            case "v2/mix/market/contracts":
                market = _futures(venue, request)
                return _success(venue, [_contract(venue, symbol, market) for symbol in venue.symbols(market)])
            case "v3/market/instruments":
                market = venue.market_name(request.query.get("category", "").lower())
                return _success(venue, [_unified(venue, symbol, market) for symbol in venue.symbols(market)])
            case "v2/spot/market/fills-history":
                return _history(venue, request, "spot")
            case "v2/mix/market/fills-history":
                return _history(venue, request, _futures(venue, request))
            case "v3/market/fills":
                return _latest(venue, request)
    except ValueError:
        return _failure(venue, 400, "40034", "Parameter does not exist")
    return _failure(venue, 404, "40404", "Request URL NOT FOUND")


def _futures(venue: SimulatedVenue, request: HttpRequest) -> str:
    market = venue.market_name(request.query.get("productType", "").lower())
    if market == "spot":
        raise ValueError(market)
    return market


def _history(venue: SimulatedVenue, request: HttpRequest, market: str) -> Response:
    limit = request.integer("limit", 500)
    below = request.integer("idLessThan", 1 << 64)
    first = request.integer("startTime", 0)
    last = request.integer("endTime", 1 << 64)
    if not 1 <= limit <= 1000 or 0 < first < venue.clock.ms() - _HISTORY_MS:
        raise ValueError(limit)
    newest_first = reversed(venue.market(request.query.get("symbol", ""), market).recent)
    trades = list(
        islice((t for t in newest_first if int(t.trade_id or 0) < below and first <= t.ms <= last), limit)
    )
    rows = [
        {
            "symbol": trade.symbol,
            "tradeId": trade.trade_id,
            "side": trade.side.capitalize(),
            "price": trade.price,
            "size": trade.size,
            "ts": str(trade.ms),
        }
        for trade in trades
    ]
    return _success(venue, rows, trades[::-1])


def _latest(venue: SimulatedVenue, request: HttpRequest) -> Response:
    """v3 has no paging."""
    symbol = request.query.get("symbol", "")
    market = request.query.get("category", "").lower()
    trades = venue.market(symbol.removesuffix("_CM"), market).latest(min(100, request.integer("limit", 100)))
    rows = [
        {"execId": t.trade_id, "price": t.price, "size": t.size, "side": t.side, "ts": str(t.ms)}
        for t in trades
    ]
    return _success(venue, rows[::-1], trades)


def _coins(symbol: str, market: str) -> Json:
    return {
        "symbol": symbol,
        "baseCoin": re.sub("(USDT|USD|PERP)$", "", symbol),
        "quoteCoin": _QUOTES[market],
    }


def _pair(venue: SimulatedVenue, symbol: str, market: str) -> Json:
    instrument = venue.instrument(symbol, market)
    return _coins(symbol, market) | {
        "pricePrecision": str(instrument.price_places),
        "quantityPrecision": str(instrument.size_places),
        "status": venue.statuses.get(symbol, "online"),
    }


def _unified(venue: SimulatedVenue, symbol: str, market: str) -> Json:
    return _pair(venue, symbol, market) | {
        "symbol": frames.v3_symbol(symbol, market),
        "category": market.upper(),
    }


def _contract(venue: SimulatedVenue, symbol: str, market: str) -> Json:
    instrument = venue.instrument(symbol, market)
    return _coins(symbol, market) | {
        "pricePlace": str(instrument.price_places),
        "priceEndStep": "1",
        "volumePlace": str(instrument.size_places),
        "sizeMultiplier": instrument.size(1),
        "symbolType": "perpetual",
        "symbolStatus": venue.statuses.get(symbol, "normal"),
        "fundInterval": "8",
        "deliveryTime": "",
    }


def _success(venue: SimulatedVenue, data: object, trades: Sequence[SimulatedTrade] = ()) -> Response:
    body = {"code": "00000", "msg": "success", "requestTime": venue.clock.ms(), "data": data}
    return Response(body, trades=trades)


def _failure(venue: SimulatedVenue, status: int, code: str, text: str) -> Response:
    return Response({"code": code, "msg": text, "requestTime": venue.clock.ms(), "data": None}, status)

"""Bitget's channels, addresses, limits and REST API."""

import difflib
import re
from collections.abc import Sequence, Set
from typing import TypeVar

import msgspec

from recorder.base.errors import UsageError
from recorder.base.streams import Stream
from recorder.base.symbols import Perpetual
from recorder.base.times import DAY, MILLISECOND
from recorder.book.chains import LinkedChain
from recorder.venues import protocol
from recorder.venues.bitget.client import ALL, INCREMENTAL, UNIFIED, WITHOUT_SYMBOL, BitgetClient
from recorder.venues.bitget.login import BitgetLogin
from recorder.venues.contracts import ContractName
from recorder.venues.history import History, OutOfReach, Pages
from recorder.venues.instruments import Instrument, Number, number_text, step_of
from recorder.venues.intervals import standard_interval
from recorder.venues.names import join_pair
from recorder.venues.protocol import FOLLOWS_TRADES, Endpoint, Rate, RestRequest
from recorder.venues.subscribing import Renames

T = TypeVar("T")


# Bars of six hours or more start at UTC+8 unless the name ends in `utc`; v3 has only the former.
_V2_BARS = "1m 3m 5m 15m 30m 1H 2H 4H 8H 6Hutc 12Hutc 1Dutc 3Dutc 1Wutc 1Mutc"
_V2_LOCAL_BARS = "6H 12H 1D 3D 1W 1M"
_V3_BARS = "1m 3m 5m 15m 30m 1H 4H"
_V3_LOCAL_BARS = "6H 12H 1D"

_TABLES = {
    "trades": "trade publicTrade",
    "books": "books books1 books5 books15 books50",
    "tickers": "ticker index-price",
    "liquidations": "liquidation",
    "auctions": "auction",
    "orders": "orders order",
    "fills": "fill",
    "positions": "positions position",
    "balances": "account",
}
_TABLE_OF = {channel: table for table, channels in _TABLES.items() for channel in channels.split()}
_PRIVATE_CHANNELS = {
    "spot": "account orders fill orders-algo",
    "futures": "account orders fill positions positions-history orders-algo equity adl-noti",
    "margin": "account-crossed account-isolated orders-crossed orders-isolated",
    UNIFIED: "account order fill position fast-fill strategy-order adl-notification",
}
_NEEDS_SYMBOL = ("orders-crossed", "orders-isolated")

_HISTORY_PAGE = 1000
_HISTORY_SPAN = 7 * DAY
_HISTORY_REACH = 90 * DAY
_V3_RECENT_TRADES = 100
_TRY_AGAIN_CODE = re.compile(rb'"code": ?"?(45001|40725|40808|40015|429)\b')  # sent during releases
# Trading goes on in the last four, though only for some users or in one direction.
_TRADING = ("online", "normal", "gray", "limit_open", "limit_close", "restrictedAPI")


class _Reply(msgspec.Struct):
    code: str | int
    msg: str = ""
    data: msgspec.Raw = msgspec.Raw(b"null")


def _rows(body: bytes, shape: type[list[T]]) -> list[T]:
    reply = msgspec.json.decode(body, type=_Reply)
    if int(reply.code) != 0:
        raise ValueError(f"{reply.code} {reply.msg}")
    return [] if bytes(reply.data) == b"null" else msgspec.json.decode(reply.data, type=shape, strict=False)


class _Fill(msgspec.Struct):
    ts: int
    tradeId: str | int = ""


def _first_given(*values: Number) -> Number:
    return next((value for value in values if value is not None), None)


class _Listed(msgspec.Struct):
    """The spot and futures rows of v2, those of v3, and those of v1 in imported captures."""

    symbol: str
    baseCoin: str = ""
    quoteCoin: str = ""
    status: str = ""
    symbolStatus: str = ""
    symbolType: str = ""
    type: str = ""
    pricePrecision: Number = None
    pricePlace: Number = None
    priceEndStep: Number = None
    priceMultiplier: Number = None
    quantityPrecision: Number = None
    quantityMultiplier: Number = None
    sizeMultiplier: Number = None
    priceScale: Number = None
    quantityScale: Number = None
    volumePlace: Number = None

    def instrument(self, market: str) -> Instrument:
        status = self.status or self.symbolStatus
        inverse = market == "coin-futures"
        kind = VENUE.kinds[market]
        places = _first_given(self.pricePlace, self.pricePrecision, self.priceScale)
        size_places = _first_given(self.quantityPrecision, self.quantityScale, self.volumePlace)
        symbol = re.sub(r"_(SPBL|[UDC]MCBL)", "", self.symbol)
        is_v1_contract = symbol != self.symbol and not status  # which was listed only while it traded
        lot_size = number_text(self.quantityMultiplier or self.sizeMultiplier)
        settlement = self.baseCoin if inverse else self.quoteCoin
        return Instrument(
            symbol=symbol,
            base=self.baseCoin,
            quote=self.quoteCoin,
            kind="future" if "delivery" in (self.type, self.symbolType) else kind,
            status=status,
            is_trading=status in _TRADING or is_v1_contract,
            tick_size=number_text(self.priceMultiplier) or step_of(places, self.priceEndStep),
            lot_size=lot_size or step_of(size_places),
            settlement=None if kind == "spot" else settlement,
            # v3 counts a coin-margined contract in USD. v2 counted it in coins, which is no fixed value.
            contract_size=None if inverse and not self.symbol.endswith("_CM") else "1",
            is_inverse=inverse,
        )


class BitgetHistory(History):
    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        trades = VENUE.channels(endpoint).get("trades")
        return {"trades": trades} if trades else {}

    def reach(self, stream: Stream) -> int:
        return _HISTORY_REACH

    def pages(self, stream: Stream, start: int, end: int) -> Pages:
        if (stream.market, stream.channel) == ("coin-futures", "publicTrade"):
            # v2 no longer has this market, and v3 gives the latest trades only.
            query = {"category": "COIN-FUTURES", "symbol": stream.symbol, "limit": str(_V3_RECENT_TRADES)}
            times = [
                row.ts * MILLISECOND
                for row in _rows((yield RestRequest("/api/v3/market/fills", query)), list[_Fill])
            ]
            if len(times) >= _V3_RECENT_TRADES and min(times) > start:
                raise OutOfReach(min(times))
            return
        kind = "spot" if stream.market == "spot" else "mix"
        product = {} if kind == "spot" else {"productType": stream.market.upper()}
        for since in range(start, end, _HISTORY_SPAN):
            params: dict[str, str | int] = {
                "symbol": stream.symbol,
                **product,
                "startTime": since // MILLISECOND,
                "endTime": min(since + _HISTORY_SPAN, end) // MILLISECOND,
                "limit": _HISTORY_PAGE,
            }
            while True:
                rows = _rows((yield RestRequest(f"/api/v2/{kind}/market/fills-history", params)), list[_Fill])
                oldest = str(rows[-1].tradeId) if rows else None
                # A short page does not prove the end: the venue may cap pages below our limit.
                if oldest is None or oldest == params.get("idLessThan"):
                    break
                params = {**params, "idLessThan": oldest}


class BitgetRenames(Renames):
    def old_name(self, stream: Stream, silent: Set[str]) -> str | None:
        """Where several symbols are silent, only a channel that opens with a snapshot tells which."""
        if len(silent) > 1 and not VENUE.opens_with_snapshot(stream.channel):
            return None
        nearest = difflib.get_close_matches(stream.symbol, silent, n=1, cutoff=0)
        return nearest[0] if nearest else None


class Bitget(protocol.Venue):
    name = "bitget"
    title = "Bitget"
    kinds = {
        "spot": "spot",
        "usdt-futures": "perpetual",
        "usdc-futures": "perpetual",
        "coin-futures": "perpetual",
        "margin": "spot",
    }
    apis = ("v2", "v3")
    contract_names = {
        "usdt-futures": [ContractName(r"(?P<base>.+)USDT", "USDT")],
        "usdc-futures": [ContractName(r"(?P<base>.+)(PERP|USDC)", "USDC")],
        "coin-futures": [
            ContractName(r"(?P<base>.+)USD(?P<expiry>[A-Z]\d\d)?_CM", "USD", is_inverse=True),
            ContractName(
                r"(?P<base>.+)USD(?P<expiry>[A-Z]\d\d)?",
                "USD",
                is_inverse=True,
                contract_size=None,
                counts_coins=True,
            ),
        ],
    }
    limits = protocol.Limits(
        streams_preferred=49,
        streams_most=1000,
        connections=100,
        connects=Rate(290, 305),
        messages=Rate(8, 1.1),
        subscribes=Rate(235, 3630),
    )
    client = BitgetClient
    chain_rule = LinkedChain
    history = BitgetHistory()
    login = BitgetLogin()
    renames = BitgetRenames()
    all_symbols = ALL
    private_markets = (UNIFIED,)
    market_wide = ("liquidation", "index-price")
    domains = ("bitget.com",)
    frame_mark = re.compile(rb'"instType": ?"\w+(-\w+)?", ?"(channel|topic)"')
    time_mark = re.compile(rb'"ts": ?"?(\d{13})\b')
    price_mark = re.compile(rb'"(?:lastPr|lastPrice)": ?"?([\d.]+)')
    paces = {"ticker": FOLLOWS_TRADES}
    stream_mark = re.compile(rb'"arg": ?\{[^}]{0,200}')

    def symbol(self, text: str, market: str) -> str:
        if text.strip().lower() == ALL:
            return ALL
        written = text.strip().upper()
        symbol = join_pair(written.removesuffix("_CM"), "")
        if written.endswith("_CM"):
            symbol += "_CM"
        return re.sub("USDC$", "PERP", symbol) if market == "usdc-futures" else symbol

    def perpetual_market(self, perpetual: Perpetual) -> str | None:
        if perpetual.is_inverse:
            return "coin-futures"
        return {"USDT": "usdt-futures", "USDC": "usdc-futures"}.get(perpetual.quote)

    def channels(self, endpoint: Endpoint) -> dict[str, str]:
        names = self._channel_names(endpoint)
        words: dict[str, str] = {}
        for name in names:
            if name in _TABLE_OF:
                words.setdefault(_TABLE_OF[name], name)  # a table's word means the first of its channels
        return words | {name: name for name in (*names, *self._local_bars(endpoint))}

    def _channel_names(self, endpoint: Endpoint) -> list[str]:
        market = endpoint.market
        is_v3 = endpoint.api == "v3"
        if endpoint.private:
            return _PRIVATE_CHANNELS[UNIFIED if is_v3 else market.rpartition("-")[2]].split()
        if market == "margin":
            return [] if is_v3 else ["index-price"]
        if is_v3:
            names = ["publicTrade", "books", "books1", "books5", "books50", "ticker"]
            return names if market == "spot" else [*names, "liquidation"]
        names = ["trade", "books", "books1", "books5", "books15", "ticker"]
        return [*names, "auction"] if market == "spot" else names

    def _local_bars(self, endpoint: Endpoint) -> list[str]:
        if endpoint.private or endpoint.market == "margin":
            return []
        if endpoint.api == "v3":
            return [f"kline:{bar}" for bar in _V3_LOCAL_BARS.split()]
        return [f"candle{bar}" for bar in _V2_LOCAL_BARS.split()]

    def candle_channels(self, endpoint: Endpoint) -> dict[str, str]:
        if endpoint.private or endpoint.market == "margin":
            return {}
        prefix, bars = ("kline:", _V3_BARS) if endpoint.api == "v3" else ("candle", _V2_BARS)
        return {str(standard_interval(bar)): prefix + bar for bar in bars.split()}

    def table(self, channel: str) -> str | None:
        return "candles" if channel.startswith(("candle", "kline")) else _TABLE_OF.get(channel)

    def is_incremental(self, channel: str) -> bool:
        return channel in INCREMENTAL

    def opens_with_snapshot(self, channel: str) -> bool:
        return channel == "ticker" or super().opens_with_snapshot(channel)

    def streams(self, endpoint: Endpoint, symbols: Sequence[str], channels: Sequence[str]) -> list[Stream]:
        market = UNIFIED if endpoint.private and endpoint.api == "v3" else endpoint.market
        for channel in channels:
            if channel in _NEEDS_SYMBOL and (not symbols or ALL in symbols):
                raise UsageError(f'{channel} is sent by symbol only; name some, as in symbols = ["BTC/USDT"]')
        if endpoint.private and not symbols:
            symbols = [ALL]
        by_symbol = ("orders", "fill") if market == "spot" else _NEEDS_SYMBOL

        def covers_all(channel: str) -> bool:
            return (
                channel not in by_symbol if endpoint.private else channel in (*WITHOUT_SYMBOL, "index-price")
            )

        return list(
            dict.fromkeys(
                Stream(market, ALL if covers_all(channel) else symbol, channel)
                for symbol in symbols
                for channel in channels
            )
        )

    def default_url(self, endpoint: Endpoint) -> str:
        return f"wss://ws.bitget.com/{endpoint.api}/ws/{'private' if endpoint.private else 'public'}"

    def heartbeat(self, endpoint: Endpoint) -> protocol.Heartbeat:
        return protocol.Heartbeat(dead_after=25, ping="ping", ping_every=15)

    def default_rest_url(self, endpoint: Endpoint) -> str:
        return "https://api.bitget.com"

    def listing(self, endpoint: Endpoint, now: int) -> list[RestRequest]:
        if endpoint.api == "v3":
            return [RestRequest("/api/v3/market/instruments", {"category": endpoint.market.upper()})]
        if endpoint.market.endswith("futures"):
            return [RestRequest("/api/v2/mix/market/contracts", {"productType": endpoint.market.upper()})]
        return [RestRequest("/api/v2/spot/public/symbols")]

    def parse_listing(self, body: bytes, market: str) -> list[Instrument]:
        return [row.instrument(market) for row in _rows(body, list[_Listed])]

    def is_transient_error(self, reply: bytes) -> bool:
        return _TRY_AGAIN_CODE.search(reply[:200]) is not None

    def clock_request(self, endpoint: Endpoint) -> protocol.ClockRequest:
        return protocol.ClockRequest(
            RestRequest("/api/v2/public/time"), re.compile(rb'"serverTime": ?"?(\d+)')
        )


VENUE = Bitget()

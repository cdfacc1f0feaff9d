"""Binance's data as other tools store it."""

import re
from urllib.parse import parse_qs, urlsplit

import msgspec

from recorder.base.streams import Stream
from recorder.venues.binance.protocol import INVERSE, LINEAR, SPOT
from recorder.venues.import_rules import ImportRules, SnapshotRequest

_STREAM = re.compile(rb'\{"stream": ?"([^"@]+)@([A-Za-z]+)')
_INVERSE_SYMBOL = re.compile(rb"usd_(perp|\d{6})$")
_BARE_SNAPSHOT = re.compile(rb'\{\s*"lastUpdateId"')
_SYMBOL = re.compile(rb'"symbol": ?"([^"]+)"')
_FUTURES_CHANNELS = (b"markPrice", b"forceOrder")
# For each channel, a key that only spot sends, or one that only futures send.
_SPOT_KEYS = {b"trade": b'"M":', b"aggTrade": b'"M":'}
_FUTURES_KEYS = {b"trade": b'"X":', b"depth": b'"pu":', b"bookTicker": b'"E":'}


class BinanceImportRules(ImportRules):
    has_history_files = True

    def market_of(self, frame: bytes) -> str | None:
        stream = _STREAM.match(frame)
        if stream is None or b'"generated"' in frame[:200]:
            return None
        symbol, channel = stream.groups()
        if _INVERSE_SYMBOL.search(symbol):
            return INVERSE
        if channel in _FUTURES_CHANNELS:
            return LINEAR
        if channel in _FUTURES_KEYS and _FUTURES_KEYS[channel] in frame:
            return LINEAR
        if channel in _SPOT_KEYS:
            return SPOT if _SPOT_KEYS[channel] in frame else None
        return SPOT if channel in _FUTURES_KEYS else None

    def snapshot_request(self, url: str) -> SnapshotRequest | None:
        parts = urlsplit(url)
        query = parse_qs(parts.query)
        if not parts.path.endswith("/depth") or "symbol" not in query:
            return None
        limit = query.get("limit", [""])[0]
        return SnapshotRequest(query["symbol"][0], int(limit) if limit.isdecimal() else None)

    def is_bare_snapshot(self, payload: bytes) -> bool:
        return _BARE_SNAPSHOT.match(payload) is not None

    def symbol_of_snapshot(self, reply: bytes) -> str | None:
        named = _SYMBOL.search(reply)
        return named[1].decode(errors="replace") if named else None

    def snapshot_frame(self, stream: Stream, reply: bytes, limit: int | None) -> bytes:
        name = msgspec.json.encode(f"{stream.symbol.lower()}@{stream.channel}")
        limit_field = b"" if limit is None else b'"limit":%d,' % limit
        return b'{"stream":%s,"generated":true,%s"data":%s}' % (name, limit_field, reply)


IMPORT_RULES = BinanceImportRules()

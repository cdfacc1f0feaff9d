"""Other tools' names for perpetual contracts, which say the kind of market as well as the pair."""

import re
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["spot", "perpetual", "future"]

_PERPETUAL = re.compile(r"(?P<pair>.+?)\s*(?::\s*(?P<settlement>[^\W\d_]\w*)|\.P|[-_ ](?:SWAP|PERP))")
_DATED_SETTLEMENT = re.compile(r".+:\s*(?P<settlement>[^\W\d_]\w*)-\d{6}")
_STABLE_COINS = ("USDT", "USDC", "USD")


class Perpetual(NamedTuple):
    pair: str  # as written, in capitals and without the suffix
    quote: str  # USDT, USDC or USD; empty for any other
    is_inverse: bool  # settled in the base coin


def parse_perpetual(text: str) -> Perpetual | None:
    """Reads `BTC/USDT:USDT` (ccxt), `BTCUSDT.P` (TradingView), `BTC-USDT-SWAP` and `BTC-USDT-PERP`."""
    match = _PERPETUAL.fullmatch(text.strip().upper())
    if match is None:
        return None
    pair = match["pair"]
    settlement = match["settlement"]
    quote = next((coin for coin in _STABLE_COINS if pair.endswith(coin)), "")
    if not settlement:
        return Perpetual(pair, quote, is_inverse=quote == "USD")
    if settlement in _STABLE_COINS:
        return Perpetual(pair, quote or settlement, is_inverse=False)
    return Perpetual(pair, quote, is_inverse=not pair.endswith(settlement))


def named_settlement(text: str) -> str | None:
    """The settlement coin of a name in ccxt's form: `BTC/USD:BTC`, or dated, `BTC/USD:BTC-270326`."""
    written = text.strip().upper()
    match = _PERPETUAL.fullmatch(written) or _DATED_SETTLEMENT.fullmatch(written)
    return match["settlement"] if match else None

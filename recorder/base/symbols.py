"""Other tools' names for perpetual contracts, which say the kind of market as well as the pair."""

import re
from typing import Literal, NamedTuple, TypeAlias

from recorder.base.streams import fold_symbol

Kind: TypeAlias = Literal["spot", "perpetual", "future"]

_PERPETUAL = re.compile(r"(?P<pair>.+?)\s*(?::\s*(?P<settlement>[^\W\d_]\w*)|\.P|[-_ ](?:SWAP|PERP))")
_STABLE_QUOTE = re.compile(r"(USDT|USDC|USD)$")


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
    quote = found[0] if (found := _STABLE_QUOTE.search(pair)) else ""
    is_inverse = pair.startswith(settlement) if settlement else quote == "USD"
    return Perpetual(pair, quote, is_inverse)


def pair_name(symbol: str) -> str:
    """What the venues' names of one pair have in common: `BTC-USDT-SWAP` and `btc_usdt` give `BTCUSDT`."""
    return fold_symbol(re.sub(r"[-_](SWAP|PERP|[UDC]MCBL|SPBL)$", "", symbol.upper()))

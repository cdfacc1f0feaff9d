"""What a symbol's name says about its instrument, by the venue's own rules. It needs no instrument list."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from recorder.base.streams import fold_symbol
from recorder.base.symbols import Kind


class Terms(NamedTuple):
    """Base and quote are empty where the name does not show them."""

    base: str
    quote: str
    kind: Kind
    settlement: str | None  # None for spot
    is_inverse: bool = False
    contract_size: str | None = "1"  # as in `Instrument`; None if only the venue's list gives it
    counts_coins: bool = False  # sizes are in the base coin, although the contract is inverse


class ContractName(NamedTuple):
    """A form of name. `pattern` has the group `base`, and may have `quote` and `expiry`."""

    pattern: str
    quote: str = ""  # where the name leaves it out
    is_inverse: bool = False
    contract_size: str | None = "1"
    counts_coins: bool = False


def named_terms(symbol: str, kind: Kind, names: Sequence[ContractName]) -> Terms:
    """Of a symbol in a market whose instruments are mostly of that kind. The first name that fits counts."""
    if kind == "spot":
        base, quote = _spot_pair(symbol, names)
        return Terms(base, quote, kind, None)
    for name in names:
        if match := re.fullmatch(name.pattern, symbol.upper()):
            parts = match.groupdict()
            quote = parts.get("quote") or name.quote
            return Terms(
                base=parts["base"],
                quote=quote,
                kind="future" if parts.get("expiry") else kind,
                settlement=parts["base"] if name.is_inverse else quote,
                is_inverse=name.is_inverse,
                contract_size=name.contract_size,
                counts_coins=name.counts_coins,
            )
    return Terms("", "", kind, None, contract_size=None)


_SPOT_NAMES = (
    r"(.+?)[-_/]([^-_/]+)",
    r"(.+?)(FDUSD|USDT|USDC|TWD|HKD|USD|EUR|BRL|TRY|BTC|ETH|BNB)",
)


def _spot_pair(symbol: str, venue_names: Sequence[ContractName]) -> tuple[str, str]:
    for pattern in (*(name.pattern for name in venue_names), *_SPOT_NAMES):
        if match := re.fullmatch(pattern, symbol.upper()):
            return match[1], match[2]
    return "", ""


def pair_name(symbol: str, terms: Terms) -> str:
    """What the venues' names of one pair have in common: `BTC-USDT-SWAP` and `btc_usdt` give `BTCUSDT`.

    A dated future keeps its own name, since it compares with no other date.
    """
    return terms.base + terms.quote if terms.base and terms.kind != "future" else fold_symbol(symbol)

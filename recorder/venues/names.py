"""From the channels and pairs that users write to a venue's own names."""

import re
from collections.abc import Mapping
from datetime import date, datetime

from recorder.base.errors import UsageError, unknown
from recorder.base.symbols import Perpetual, parse_perpetual
from recorder.venues.intervals import choose_interval


def choose_channel(word: str, valid: Mapping[str, str], venue: str) -> str:
    """Case and spaces do not matter, except that `1m` is a minute and `1M` a month."""
    word = "".join(word.split())
    words = {channel: channel for channel in valid.values()} | dict(valid)
    if word in words:
        return words[word]
    kind, _, interval = word.partition(":")
    intervals = [name.removeprefix("candles:") for name in words if name.startswith("candles:")]
    if kind.lower() == "candles" and intervals:
        return words["candles:" + choose_interval(interval, intervals)]
    alike = [name for name in words if name.lower() == word.lower()]
    if alike:
        same_last_letter = [name for name in alike if name[-1] == word[-1]]
        return words[(same_last_letter or alike)[0]]
    raise unknown(f"{venue} channel", word, words)


_QUOTES = ("USDT", "USDC", "TWD", "HKD", "USD", "BTC", "ETH")


def parse_dated(text: str) -> tuple[Perpetual, date] | None:
    """Reads ccxt's `BTC/USDT:USDT-270326`, as the perpetual that the future is like, and its expiry."""
    match = re.fullmatch(r"(.+:\s*\w+)-(\d{6})", text.strip())
    named = parse_perpetual(match[1]) if match else None
    if match is None or named is None or "*" in text:
        return None
    try:
        return named, datetime.strptime(match[2], "%y%m%d").date()
    except ValueError:
        raise UsageError(f"{text!r} does not end in a date like 270326, for 26 March 2027") from None


def join_pair(text: str, separator: str) -> str:
    """`btc/usdt`, `BTC-USDT` or `BTCUSDT`, written with the venue's separator."""
    symbol = text.strip().upper()
    if separator and separator in symbol:
        return re.sub(rf"\s*{separator}\s*", separator, symbol)
    parts = re.split(r"\s*[/_-]\s*|\s+", symbol)
    if len(parts) > 1 or not separator:
        return separator.join(parts)
    for quote in _QUOTES:
        if symbol.endswith(quote) and symbol != quote:
            return symbol.removesuffix(quote) + separator + quote
    raise UsageError(f"cannot tell base from quote in the symbol {text!r}; write it like BTC/USDT")

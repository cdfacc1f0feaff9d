"""Checks the `[[feed]]` tables against what each venue offers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from recorder.base.errors import UsageError, choose
from recorder.base.streams import fold_symbol
from recorder.capture.config import fields
from recorder.capture.config.credentials import load_credentials
from recorder.capture.config.fields import Fields, about
from recorder.capture.config.model import Feed
from recorder.venues import venue_of
from recorder.venues.protocol import Endpoint, Venue

_KEYS = (
    *("exchange", "market", "symbols", "channels", "name", "url", "rest_url", "api", "zip", "private"),
    *("redundancy", "strict_sequence", "backfill", "stall_after", "dead_after", "refresh_every"),
)
_LONGEST_SYMBOL = 100


def read_feeds(tables: Sequence[Any]) -> tuple[Feed, ...]:
    feeds: dict[str, Feed] = {}
    for number, table in enumerate(tables, 1):
        labels = {str(k).strip().lower(): v for k, v in table.items()} if isinstance(table, Mapping) else {}
        label = str(labels.get("name") or labels.get("exchange") or "").strip()
        with about(f"feed {number}" + (label and f" ({label})")):
            feed = _read_feed(Fields(table, _KEYS))
            if feed.name in feeds and "name" in labels:
                raise UsageError(f"another feed is named {feed.name!r}")
        names = (feed.name, *(f"{feed.name}-{suffix}" for suffix in range(2, len(feeds) + 2)))
        name = next(name for name in names if name not in feeds)
        feeds[name] = replace(feed, name=name)
    return tuple(feeds.values())


def read_endpoint(table: Mapping[str, Any]) -> tuple[Venue, Endpoint]:
    return _read_endpoint(Fields(table, _KEYS))


def _read_endpoint(given: Fields) -> tuple[Venue, Endpoint]:
    exchange = given.get("exchange", fields.text)
    if exchange is None:
        raise UsageError('exchange is missing; add one, as in exchange = "bitget"')
    venue = venue_of(exchange)
    market = choose(
        f"{venue.name} market", given.get("market", fields.text) or venue.markets[0], venue.markets
    )
    api = venue.apis[0]
    if word := given.get("api", fields.text):
        if not api:
            raise UsageError(f"{venue.name} has only one API; remove the key `api`")
        api = choose(f"{venue.name} api", word, venue.apis)
    if given.get("zip", fields.flag):
        if "zip" not in venue.api_switches:
            raise UsageError(f"{venue.name} has no `zip` option")
        api = "zip"
    private = bool(given.get("private", fields.flag))
    url = given.get("url", fields.url("wss", "ws"))
    if private and not venue.has_private:
        raise UsageError(f"{venue.name} has no private feed here; only bitget has")
    if private and url and url.startswith("ws:") and not fields.is_loopback(urlsplit(url).hostname or ""):
        raise UsageError("a private feed needs a wss:// address, or its keys would travel in the clear")
    return venue, Endpoint(market, api, private, url, given.get("rest_url", fields.url("https", "http")))


def _read_feed(given: Fields) -> Feed:
    venue, endpoint = _read_endpoint(given)
    written = given.get("symbols", fields.words) or []
    if endpoint.private and written == ["*"]:
        written = []
    elif not written and not endpoint.private:
        raise UsageError('symbols is missing; add some, as in symbols = ["BTC/USDT"], or "*" for all')
    if too_long := [symbol for symbol in written if len(symbol) > _LONGEST_SYMBOL]:
        raise UsageError(f"the symbol {too_long[0][:20]!r}... is over {_LONGEST_SYMBOL} characters long")
    patterns = [fold_symbol(symbol) for symbol in written if "*" in symbol]
    if patterns and venue.rest_url(endpoint) is None:
        raise UsageError(f"{patterns[0]!r} needs the venue's list of symbols; with url set, set rest_url too")
    symbols = [venue.symbol(symbol, endpoint.market) for symbol in written if "*" not in symbol]

    offered = venue.channels(endpoint)
    usual = (
        ("orders", "fills", "positions", "balances") if endpoint.private else ("trades", "books", "tickers")
    )
    channels = given.get("channels", fields.words)
    channels = [word for word in usual if word in offered] if channels is None else channels
    if not channels:
        raise UsageError(f"channels is empty; choose from {', '.join(offered) or 'another market or api'}")
    options = given.given(
        redundancy=fields.whole(1, 3),
        strict_sequence=fields.flag,
        backfill=fields.flag,
        stall_after=fields.seconds,
        dead_after=fields.seconds,
        refresh_every=fields.seconds,
    )
    if endpoint.private and options.get("redundancy", 1) > 1:
        raise UsageError("a private feed cannot have redundancy: its events have no order to arbitrate by")
    return Feed(
        name=given.get("name", fields.text)
        or f"{venue.name}-{endpoint.market}" + "-private" * endpoint.private,
        exchange=venue.name,
        endpoint=endpoint,
        symbols=tuple(dict.fromkeys(symbols)),
        patterns=tuple(patterns),
        channels=tuple(dict.fromkeys(venue.channel(word, endpoint) for word in channels)),
        credentials=load_credentials(venue.name) if endpoint.private else None,
        **options,
    )

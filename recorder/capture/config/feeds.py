"""Checks the `[[feed]]` tables against what each venue offers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from urllib.parse import urlsplit

from recorder.base.egress import Egress
from recorder.base.errors import UsageError, choose
from recorder.capture.config import fields
from recorder.capture.config.credentials import load_credentials
from recorder.capture.config.fields import Fields, about
from recorder.capture.config.model import Feed
from recorder.venues import EXCHANGES, venue_of
from recorder.venues.protocol import Endpoint, Venue

_KEYS = (
    *("exchange", "market", "symbols", "channels", "name", "url", "rest_url", "files_url", "api", "private"),
    *("redundancy", "strict_sequence", "backfill", "stall_after", "dead_after", "refresh_every"),
    *("proxy", "local_address"),
)
_LONGEST_SYMBOL = 100


def read_feeds(tables: Sequence[object], proxy: object = None) -> tuple[Feed, ...]:
    """`proxy` is for the feeds that name neither a proxy nor a local address."""
    feeds: dict[str, Feed] = {}
    for number, table in enumerate(tables, 1):
        labels = {str(k).strip().lower(): v for k, v in table.items()} if isinstance(table, Mapping) else {}
        label = str(labels.get("name") or labels.get("exchange") or "").strip()
        with about(f"feed {number} ({label})" if label else f"feed {number}"):
            given = _fields(table)
            own = [_read_feed(given, *part, proxy) for part in _symbols_by_market(given).items()]
            if own[0].name in feeds and "name" in labels:
                raise UsageError(f"another feed is named {own[0].name!r}")
        for feed in own:
            names = (feed.name, *(f"{feed.name}-{suffix}" for suffix in range(2, len(feeds) + 2)))
            name = next(name for name in names if name not in feeds)
            feeds[name] = replace(feed, name=name)
    return tuple(feeds.values())


def read_endpoint(table: Mapping[str, object]) -> tuple[Venue, Endpoint]:
    given = _fields(table)
    return _venue(given), _read_endpoint(given, _market(given) or _venue(given).markets[0], None)


def _switches() -> list[str]:
    return [switch for name in EXCHANGES for switch in venue_of(name).api_switches]


def _fields(table: object) -> Fields:
    return Fields(table, (*_KEYS, *_switches()))


def _venue(given: Fields) -> Venue:
    exchange = given.get("exchange", fields.text)
    if exchange is None:
        raise UsageError(f'exchange is missing; add one, as in exchange = "{EXCHANGES[0]}"')
    return venue_of(exchange)


def _market(given: Fields) -> str | None:
    venue = _venue(given)
    word = given.get("market", fields.text)
    return choose(f"{venue.name} market", word, venue.markets) if word else None


def _symbols_by_market(given: Fields) -> dict[str, list[str]]:
    """Without a `market`, a name like `BTC/USDT:USDT` chooses one, so one table can make several feeds."""
    venue = _venue(given)
    market = _market(given)
    found: dict[str, list[str]] = {}
    for written in given.get("symbols", fields.words) or ():
        if len(written) > _LONGEST_SYMBOL:
            raise UsageError(f"the symbol {written[:20]!r}... is over {_LONGEST_SYMBOL} characters long")
        own, symbol = venue.locate(written, market)
        found.setdefault(own, []).append(symbol)
    return found or {market or venue.markets[0]: []}


def _read_endpoint(given: Fields, market: str, proxy: object) -> Endpoint:
    venue = _venue(given)
    api = venue.apis[0]
    if word := given.get("api", fields.text):
        if not api:
            raise UsageError(f"{venue.name} has only one API; remove the key `api`")
        api = choose(f"{venue.name} api", word, venue.apis)
    for switch in _switches():
        if given.get(switch, fields.flag):
            if switch not in venue.api_switches:
                raise UsageError(f"{venue.name} has no `{switch}` option")
            api = switch
    private = bool(given.get("private", fields.flag))
    url = given.get("url", fields.url("wss", "ws"))
    if private and not venue.has_private:
        others = ", ".join(name for name in EXCHANGES if venue_of(name).has_private)
        raise UsageError(f"{venue.name} has no private feed here; only {others} has")
    if private and url and url.startswith("ws:") and not fields.is_loopback(urlsplit(url).hostname or ""):
        raise UsageError("a private feed needs a wss:// address, or its keys would travel in the clear")
    rest_url = given.get("rest_url", fields.url("https", "http"))
    files_url = given.get("files_url", fields.url("https", "http"))
    endpoint = Endpoint(market, api, private, url, rest_url, files_url=files_url)
    local = given.get("local_address", fields.ip_address)
    read_proxy = fields.proxy(venue.address(endpoint))
    if given.has("proxy") or local or proxy is None:
        chosen = given.get("proxy", read_proxy)
    else:
        with about("proxy"):
            chosen = read_proxy(proxy)
    if local and chosen:
        raise UsageError("give either a proxy or a local_address; the venue sees only the proxy's address")
    return replace(endpoint, egress=Egress(chosen, local))


def _read_feed(given: Fields, market: str, written: list[str], proxy: object) -> Feed:
    venue = _venue(given)
    endpoint = _read_endpoint(given, market, proxy)
    if endpoint.private and written == ["*"]:
        written = []
    elif not written and not endpoint.private:
        raise UsageError('symbols is missing; add some, as in symbols = ["BTC/USDT"], or "*" for all')
    patterns = [symbol for symbol in written if "*" in symbol]
    if patterns and venue.rest_url(endpoint) is None:
        raise UsageError(f"{patterns[0]!r} needs the venue's list of symbols; with url set, set rest_url too")
    symbols = [symbol for symbol in written if "*" not in symbol]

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
    channels = list(dict.fromkeys(venue.channel(word, endpoint) for word in channels))
    venue.streams(endpoint, [*symbols, *patterns], channels)  # refuses what cannot be subscribed to
    polled = [channel for channel in channels if venue.polls and channel in venue.polls.channels]
    if polled and venue.rest_url(endpoint) is None:
        raise UsageError(f"{polled[0]} is polled by REST; with url set, set rest_url too")
    usual_name = f"{venue.name}-{endpoint.market}"
    if endpoint.private:
        usual_name += "-private"
    credentials = None
    missing_keys = ""
    try:
        credentials = load_credentials(venue.name) if endpoint.private else None
    except UsageError as error:
        missing_keys = str(error)
    return Feed(
        name=given.get("name", fields.text) or usual_name,
        exchange=venue.name,
        endpoint=endpoint,
        symbols=tuple(dict.fromkeys(symbols)),
        patterns=tuple(patterns),
        channels=tuple(channels),
        credentials=credentials,
        missing_keys=missing_keys,
        **options,
    )

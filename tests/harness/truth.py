"""Compares an archive with what the simulator did."""

from collections import Counter

from recorder import Archive
from recorder.venues import venue_of
from recorder.venues.protocol import Endpoint
from tests.harness.history import apply_levels, best_first


def key_of(trade):
    return (
        trade.market,
        trade.symbol,
        trade.trade_id,
        trade.ts_ns,
        float(trade.price),
        float(trade.size),
        trade.side,
    )


def landed_trades(data, exchange):
    """Single fills, where the venue's aggregates were recorded beside them."""
    events = list(Archive(data).replay(exchange, table="trades"))
    events = [e for e in events if not venue_of(exchange).aggregates_trades(e.channel)] or events
    return Counter((e.market, e.symbol, e.trade_id, e.ts_event, e.price, e.size, e.side) for e in events)


def gaps_of(data, exchange=None):
    return list(Archive(data).replay(exchange, table="gaps"))


def check_books(data, venue):
    """After every frame, each book is one that the simulator had, and no older. Returns the count."""
    books, reached, count = {}, {}, 0
    for event in Archive(data).replay(venue.name, table="books"):
        key = event.market, event.symbol
        if event.in_gap:
            continue
        if event.is_snapshot:
            books[key] = {}, {}
        apply_levels(books[key], event.bids, event.asks)
        number = event.ts_event // 10**6 if venue.name == "bitopro" else event.sequence
        truth = [
            [(float(price), float(size)) for price, size in side] for side in venue.book_history[key][number]
        ]
        assert list(best_first(books[key])) == truth, event
        assert number >= reached.get(key, 0) + (not event.is_snapshot), event
        reached[key], count = number, count + 1
    return count


def all_channels(venue):
    ours = venue_of(venue.name)
    endpoint = Endpoint(ours.markets[0], ours.apis[0])
    return ["trades", "books", "tickers"] + ["candles:1m"] * bool(ours.candle_channels(endpoint))


def unaccounted_trades(data, venue, since=0):
    """Those that the venue made and the archive has twice, or neither has nor covers with a gap."""
    landed = landed_trades(data, venue.name)
    spans = {}
    for gap in gaps_of(data, venue.name):
        if venue_of(venue.name).table(gap.channel) == "trades":
            spans.setdefault((gap.market, gap.symbol), []).append((gap.ts_start, gap.ts_end))

    def is_in_gap(trade):
        return any(
            start <= trade.made_ns <= end for start, end in spans.get((trade.market, trade.symbol), ())
        )

    made = Counter(map(key_of, venue.produced))
    return [
        trade
        for trade in venue.produced
        if landed[key_of(trade)] > made[key_of(trade)]
        or (not landed[key_of(trade)] and trade.made_ns > since and not is_in_gap(trade))
    ]

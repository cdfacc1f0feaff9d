"""Quotes, the join to trades, funding and the maintained book, each against a slow computation."""

from bisect import bisect_left
from collections import defaultdict
from itertools import groupby

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder import Archive, OrderBook, UsageError
from recorder.base.times import HOUR
from recorder.read.order import time_merge
from tests.harness import frames
from tests.harness.captures import numbers, read_capture
from tests.harness.history import START, apply_levels, best_first
from tests.harness.journals import Script, roll

QUOTE, NOTHING = ["bid", "bid_size", "ask", "ask_size"], (None,) * 4


def top(book):
    return tuple(value for side in book or ([], []) for value in (side[0] if side else (None, None)))


def values(table, columns=QUOTE):
    return [tuple(row.values()) for row in table.select(columns).to_pylist()]


def changes(timed):
    return [(next(run)[0], value) for value, run in groupby(timed, key=lambda each: each[1])]


def timed_quotes(table):
    return list(zip(table["ts_recv"].cast("int64").to_pylist(), values(table), strict=True))


@pytest.fixture(scope="module")
def real_books(captures):
    """Per market and symbol, the time and the book after each frame."""
    books, after = {}, defaultdict(list)
    for ts, market, symbol, frame in read_capture(captures, "books"):
        if frame["action"] == "snapshot":
            books[symbol] = {}, {}
        apply_levels(books[symbol], *(numbers(frame["data"][0][side]) for side in ("bids", "asks")))
        after[market, symbol].append((ts, best_first(books[symbol])))
    return after


def test_real_quotes_and_their_join_equal_a_dictionary_rebuild(real, real_books):
    joined = 0
    for (market, symbol), books in real_books.items():
        expected = changes((ts, top(book)) for ts, book in books)
        assert timed_quotes(Archive(real).quotes(symbol=symbol, market=market, arrow=True)) == expected
        trades = Archive(real).trades_with_quotes(symbol=symbol, market=market, arrow=True)
        for (ts, quote), is_history in zip(
            timed_quotes(trades), trades["is_history"].to_pylist(), strict=True
        ):
            before = [each for at, each in expected if at < ts and not is_history]
            assert quote == (before[-1] if before else NOTHING)
            joined += bool(before)
    assert joined > 20


def test_a_maintained_book_equals_a_dictionary_rebuild_of_real_frames(real, real_books):
    books, seen = defaultdict(OrderBook), defaultdict(list)
    for event in Archive(real).replay():
        (book := books[event.stream]).apply(event)
        if event.type == "book":
            seen[event.market, event.symbol].append((book.ts_recv, (book.bids[:], book.asks[:])))
    assert seen == real_books
    with pytest.raises(UsageError, match="an OrderBook per"):
        list(map(OrderBook().apply, Archive(real).replay()))


def test_a_maintained_book_is_unknown_through_gaps(history):
    book, known = Archive(history.data).book_at("bitget", "BTCUSDT", START + HOUR), []
    for event in Archive(history.data).replay(symbol="BTCUSDT", start=START + HOUR + 1):
        book.apply(event)
        if event.type == "book":
            assert (book.bids, book.asks) == (history.book_at("BTCUSDT", event.ts_recv) or ([], []))
        if event.type in ("book", "gap") and event.channel == "books":
            known.append(book.is_known)
            assert book.is_known == (event.type == "book" and not event.in_gap)
    assert not all(known) and known[-1]


@settings(max_examples=8)
@given(start=st.integers(START - HOUR, START + 2 * HOUR))
def test_quotes_from_any_start_follow_the_truth_through_gaps_and_midnight(history, start):
    truth = [(ts, top(book)) for ts, book in history.truth["BTCUSDT"]]
    opening = [(start, quote) for ts, quote in truth if ts < start][-1:]
    expected = changes([each for each in opening if each[1] != NOTHING] + [t for t in truth if t[0] >= start])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(time_merge, "_SLICE_BYTES", 1)
        assert (
            timed_quotes(Archive(history.data).quotes(symbol="BTCUSDT", start=start, arrow=True)) == expected
        )
    trades = Archive(history.data).trades_with_quotes(symbol="BTCUSDT", start=start, arrow=True)
    for ts, quote in timed_quotes(trades):
        assert quote == truth[bisect_left(truth, (ts,)) - 1][1]


@pytest.mark.parametrize("numbers", ["float", "decimal"])
def test_the_best_source_is_used_and_the_next_best_in_its_gaps(tmp_path, numbers):
    def best(bid):
        return frames.bingx("bookTicker", {"b": str(bid), "B": "1", "a": "9", "A": "2", "E": frames.MS})

    trade = frames.bingx("trade", [{"q": "1", "p": "5", "T": frames.MS, "m": True}])
    with Script(tmp_path, "bingx") as script:
        other = script.connect()
        script.send(trade, frames.bingx_book(1, {1: 1}, {20: 1}, "all"))
        script.connect()
        second = script.send(best(5), best(5)) + 1
        script.send(trade, conn=other)
        script.disconnect()
        script.send(trade)
        script.connect()
        script.send(best(5))
        last = script.send(trade, conn=other)
    roll(tmp_path, numbers=numbers)
    archive, quote = Archive(tmp_path), (5, 1, 9, 2)
    of_book = 1, 1, 20, 1
    assert values(archive.quotes(end=last, arrow=True)) == [of_book, quote, of_book, quote]
    assert timed_quotes(archive.quotes(start=second, arrow=True))[0] == (second, quote)
    assert values(archive.trades_with_quotes(arrow=True)) == [NOTHING, quote, of_book, quote]
    only = {"channel": "bookTicker", "arrow": True}
    assert values(archive.quotes(**only)) == [quote, NOTHING, quote]
    assert values(archive.trades_with_quotes(**only)) == [NOTHING, quote, NOTHING, quote]


def test_funding_has_a_row_per_change(tmp_path):
    with Script(tmp_path) as script:
        for symbol, rate in ("A1", "B1", "A1", "A2", "B1", "A1"):
            row = {
                "lastPr": "1",
                "fundingRate": f"0.000{rate}",
                "nextFundingTime": str(frames.MS),
                "ts": str(frames.MS),
            }
            script.send(frames.bitget("ticker", [row], "snapshot", f"{symbol}USDT", "USDT-FUTURES"))
        script.send(frames.bitget_ticker(1))
    rows = Archive(tmp_path).funding()
    assert list(rows.symbol.str[0] + (rows.funding_rate * 1e4).round().astype(int).astype(str)) == [
        "A1",
        "B1",
        "A2",
        "A1",
    ]
    assert set(rows.ts_next_funding) == {pd.Timestamp(frames.MS, unit="ms", tz="UTC")}


def test_real_funding_equals_the_frames(real, captures):
    rates = defaultdict(list)
    for ts, market, symbol, frame in read_capture(captures, "ticker"):
        if market != "spot":
            rates[symbol].append((ts, float(frame["data"][0]["capitalRate"])))
    expected = sorted((ts, symbol, rate) for symbol in rates for ts, rate in changes(rates[symbol]))
    rows = Archive(real).funding()
    assert (
        expected
        and list(zip(rows.ts_recv.astype("int64"), rows.symbol, rows.funding_rate, strict=True)) == expected
    )

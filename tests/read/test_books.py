from random import Random

import pandas as pd
import pytest

from recorder import Archive, BookUnknown, UsageError
from recorder.base.times import DAY, HOUR, SECOND
from tests.harness.captures import numbers, read_capture
from tests.harness.frames import bitget_book
from tests.harness.history import START, SYMBOLS, apply_levels, best_first
from tests.harness.journals import Script, roll


def book_or_none(archive, symbol, ts, **options):
    try:
        book = archive.book_at("bitget", symbol, ts, **options)
    except BookUnknown:
        return None
    return book.bids, book.asks


def test_after_every_real_frame_the_book_equals_a_dictionary_rebuild(real, captures):
    archive, books, checked = Archive(real), {}, 0
    for ts, market, symbol, frame in read_capture(captures, "books"):
        if frame["action"] == "snapshot":
            books[symbol] = {}, {}
        apply_levels(books[symbol], *(numbers(frame["data"][0][side]) for side in ("bids", "asks")))
        assert book_or_none(archive, symbol, ts, market=market) == best_first(books[symbol])
        checked += 1
    assert checked == 637


def test_at_any_instant_the_book_is_the_true_one_or_unknown(history):
    archive, random = Archive(history.data), Random(3)
    edges = [
        ts + step for ts, book in history.truth["BTCUSDT"] if book is None for step in (-1, 0, 20 * SECOND)
    ]
    hours = [ts + step for ts in range(START - START % HOUR, history.end, HOUR) for step in (-1, 0, 1)]
    times = [*edges, *hours, *(random.randrange(START, history.end) for _ in range(60))]
    expected = [history.book_at("BTCUSDT", ts) for ts in times]
    assert [book_or_none(archive, "btc/usdt", ts) for ts in times] == expected
    assert 5 < expected.count(None) < 50


def test_an_unknown_book_says_why(history):
    archive = Archive(history.data)
    lost = next(ts for ts, book in history.truth["BTCUSDT"] if book is None)
    for symbol, ts, why in [
        ("BTCUSDT", lost + SECOND, "disconnect"),
        ("BTCUSDT", START - SECOND, "no snapshot came before"),
        ("BTCUSDT", history.end + 3 * DAY, "not_running"),
        ("DOGEUSDT", START, "has books of bitget spot BTCUSDT"),
    ]:
        with pytest.raises(BookUnknown, match=why):
            archive.book_at("bitget", symbol, ts)


def test_sampled_books_agree_with_the_truth(history):
    for symbol in SYMBOLS:
        samples = Archive(history.data).sample_books("bitget", symbol, every="17s", depth=3)
        assert len(samples) > 500 and not samples.is_known.all()
        for ts, row in zip(samples.index, samples.to_dict("records"), strict=True):
            truth = history.book_at(symbol, ts.value)
            sides = [
                [(row[f"{side}_price_{n}"], row[f"{side}_size_{n}"]) for n in range(3)]
                for side in ("bid", "ask")
            ]
            assert row["is_known"] == (truth is not None)
            assert [[level for level in side if pd.notna(level[0])] for side in sides] == [
                s[:3] for s in truth or ([], [])
            ]


def test_channels_and_markets_are_never_mixed(tmp_path):
    with Script(tmp_path) as script:
        script.send(bitget_book(1, 0, {5: 1, 4: 1}), bitget_book(2, 0, {5: 7}, channel="books5"))
        script.wait(2 * 3600)
        at = script.send(bitget_book(3, 1, {3: 1}))
    roll(tmp_path)
    archive = Archive(tmp_path)
    assert archive.book_at("bitget", "BTCUSDT", at).bids == [(5, 1), (4, 1), (3, 1)]
    assert archive.book_at("bitget", "BTCUSDT", at, channel="books5").bids == [(5, 7)]
    with Script(tmp_path, start=at - SECOND) as script:
        script.send(bitget_book(1, 0, {9: 9}, market="USDT-FUTURES"))
    with pytest.raises(UsageError, match="choose one with `market`"):
        archive.book_at("bitget", "BTCUSDT", at)
    assert archive.book_at("bitget", "BTCUSDT", script.now - 200, market="spot").bids == [(5, 1), (4, 1)]


def test_a_whole_book_channel_is_unknown_from_an_outage_until_its_next_frame(tmp_path):
    with Script(tmp_path) as script:
        before = script.send(bitget_book(1, 0, {5: 1}, channel="books5"))
        script.disconnect()
        script.wait(5)
        after = script.send(bitget_book(2, 0, {5: 2}, channel="books5"))
    found = [book_or_none(Archive(tmp_path), "BTCUSDT", ts) for ts in (before, after - 1, after)]
    assert found == [([(5, 1)], []), None, ([(5, 2)], [])]

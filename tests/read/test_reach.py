"""A book that is called known is right: crossed frames, and the reach of a fetched snapshot."""

import json
import pickle
import shutil
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

from recorder import Archive, BookUnknown, OrderBook
from recorder.base.times import DAY, HOUR, MINUTE, SECOND
from recorder.roll.stitch import book_record, pieces, timeline
from tests.harness import binance_books as binance
from tests.harness.binance_books import BOOK, MARKET, WanderingMarket
from tests.harness.commands import json_lines, recorder
from tests.harness.journals import NOON, Script, every_table, roll, table

BIDS = {(10000 - step) / 10: 1 for step in range(1000)}  # from 1000 down to 900.1


def followed(archive, **options):
    """(time, bids, asks) after each book event; None for the sides while it is unknown."""
    book = OrderBook(beyond_reach=options.pop("keep_all", False))
    for event in archive.replay(*BOOK, table=["books", "gaps"], **options):
        book.apply(event)
        if event.type == "book":
            yield event.ts_recv, *((book.bids[:5], book.asks[:5]) if book.is_known else (None, None))


@pytest.mark.parametrize("every", [10 * SECOND, HOUR])
def test_a_crossing_is_a_gap_over_exactly_its_frames_wherever_a_roll_ends(tmp_path, every):
    with Script(tmp_path, "binance", every=every) as script:
        script.connect(MARKET)
        script.send(binance.snapshot(1, {100: 1}, {101: 1}))
        crossed = script.send(binance.update(2, {105: 1}))
        for sequence in range(3, 32):
            script.wait(1)
            script.send(binance.update(sequence, {99: sequence}))
            script.flush()
            if sequence == 25:
                (outcome,) = roll(tmp_path)
                assert [reason for _, reason in outcome.broken_books] == ["crossed_book"] * (every < HOUR)
                with pytest.raises(BookUnknown, match="crossed_book"):
                    Archive(tmp_path).book_at(*BOOK, crossed)
        uncrossed = script.send(binance.update(32, {105: 0}))
        script.wait(1)
    roll(tmp_path)
    (gap,) = table(tmp_path, "binance", "gaps").itertuples()
    assert (gap.reason, gap.ts_start.value, gap.ts_end.value) == ("crossed_book", crossed - 1, uncrossed)
    archive = Archive(tmp_path)
    assert sum(event.in_gap for event in archive.replay(table="books")) == 30
    quotes = archive.quotes()
    assert list(quotes.bid.fillna(0)) == [100, 0, 100]
    assert [ts.value for ts in quotes.ts_recv[1:]] == [crossed, uncrossed]
    assert archive.book_at(*BOOK, uncrossed).bids == [(100, 1), (99, 31)]
    assert list(followed(archive))[-1] == (uncrossed, [(100, 1), (99, 31)], [(101, 1)])
    recorder("verify", "--data", tmp_path)


@pytest.fixture(scope="module", params=["float", "decimal"])
def swept(request, tmp_path_factory):
    """1,000 bids and an update far below them. The next day all 1,000 go, and a minute later one is back."""
    data = tmp_path_factory.mktemp("swept")
    with Script(data, "binance", every=DAY) as script:
        script.connect(MARKET)
        script.send(binance.snapshot(1, BIDS, {1001: 1}), binance.update(2, {500: 1}, {5000: 1}))
        script.now += 13 * HOUR
        gone = script.send(binance.update(3, dict.fromkeys(BIDS, 0), ms=script.now // 10**6))
        script.now += MINUTE
        back = script.send(binance.update(4, {950: 2}, ms=script.now // 10**6))
        script.wait(1)
    roll(data, numbers=request.param)
    return data, gone, back


def test_no_call_passes_off_a_level_beyond_the_reach(swept):
    data, gone, back = swept
    archive = Archive(data)
    before = archive.book_at(*BOOK, gone - 1)
    assert (len(before.bids), before.asks) == (1000, [(1001, 1), (5000, 1)])
    assert (Decimal(str(before.bid_reach)), before.ask_reach) == (Decimal("900.1"), None)
    with pytest.raises(BookUnknown, match="beyond the reach"):
        archive.book_at(*BOOK, gone)
    assert archive.book_at(*BOOK, back).bids == [(950, 2)]
    quotes = archive.quotes(arrow=True)
    assert (quotes["bid"].to_pylist(), quotes["ask"].to_pylist()) == ([1000, None, 950], [1001] * 3)
    samples = archive.sample_books(*BOOK, gone - SECOND, back + SECOND, every="30s", depth=2)
    assert list(samples.is_known) == [True, False, False] and samples.bid_price_0[1:].isna().all()
    assert list(archive.sample_books(*BOOK, every=None, depth=2).is_known) == [True, True, False, True]
    for options in ({}, {"start": gone - 1}, {"start": gone + 1}, {"depth": 5}):
        assert [bids for _, bids, _ in followed(archive, **options)][-2:] == [None, [(950, 2)]]
    *_, last = followed(archive, start=gone - 1, end=gone)
    for event in archive.replay(start=gone):
        if not event.is_keyframe:
            before.apply(event)
    assert before.bids == [(950, 2)] and len(last[1]) == 5
    assert pickle.loads(pickle.dumps(before)) == before


def test_those_levels_can_be_asked_for(swept):
    data, gone, _ = swept
    archive, knowingly = Archive(data), {"beyond_reach": True}
    assert archive.book_at(*BOOK, gone, **knowingly).bids == [(500, 1)]
    assert list(archive.quotes(**knowingly).bid) == [1000, 500, 950]
    assert list(archive.sample_books(*BOOK, every=None, depth=1, **knowingly).bid_price_0) == [1000, 500, 950]
    for options in ({"keep_all": True}, {"depth": 5, **knowingly}):
        assert list(followed(archive, **options))[-1][1] == [(950, 2), (500, 1)]


def test_replay_and_exports_keep_every_update_and_an_export_says_for_how_long(swept, tmp_path):
    data, gone, back = swept
    lines = json_lines(recorder("replay", "--data", data, "--to", NOON + SECOND))
    assert lines[0]["bid_reach"] == 900.1 and lines[1]["bids"] == [[500, 1]] and "bid_reach" not in lines[1]
    best = json_lines(recorder("replay", "--data", data, "--depth", 1))
    assert [(line["bids"], line["in_gap"]) for line in best] == [
        ([[1000, 1]], False),
        ([], True),
        ([[950, 2]], False),
    ]
    span = "--data", data, "--from", back - 4 * MINUTE, "--to", back
    for layout in ("tardis", "hftbacktest", "nautilus", "csv"):
        said = recorder("export", *span, "--format", layout, "-o", f"{tmp_path / layout}/").stderr
        assert "BTCUSDT: for 25% of the time" in said and "beyond the reach" in said
    rows = pd.read_csv(next(tmp_path.glob("tardis/*/incremental_book_L2/*/*/*/*")))
    assert len(rows) == 2003 and 500 in set(rows.price)
    early = recorder(
        "export", "--data", data, "--to", gone, "--format", "tardis", "--type", "quotes", "-o", tmp_path
    )
    assert "reach" not in early.stderr


def test_a_late_snapshot_widens_the_reach_with_no_gap_and_revives_no_level(tmp_path):
    with Script(tmp_path, "binance") as script:
        script.connect(MARKET)
        script.send(binance.snapshot(1, {10: 1, 9: 1}, {11: 1}, limit=2), binance.update(2, {10: 0}))
        script.send(binance.update(3, {8: 0, 7: 5}))
        widened = script.send(binance.snapshot(2, {9: 1, 8: 1, 7: 1, 6: 1}, {11: 1}, limit=4))
        script.send(binance.update(4, {9: 0}))
        script.wait(20)
        script.send(binance.update(5, {1: 0}))
        too_old = script.send(binance.snapshot(2, {9: 1, 8: 1, 7: 1, 6: 1, 5: 1}, {11: 1}, limit=5))
    roll(tmp_path)
    archive = Archive(tmp_path)
    assert table(tmp_path, "binance", "gaps").empty
    assert archive.book_at(*BOOK, widened).bids == [(9, 1), (7, 5), (6, 1)]
    assert archive.book_at(*BOOK, too_old - 10**6).bids == [(7, 5), (6, 1)]
    assert list(archive.load("book_reach").bid_reach) == [9, 6]
    assert [event.sequence for event in archive.replay(table="books") if not event.is_snapshot] == [
        2,
        3,
        4,
        5,
    ]
    text = recorder(
        "export", "--data", tmp_path, "--format", "tardis", "--type", "incremental_book_L2"
    ).stdout
    assert ",true,bid,6,1" in text


@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_called_known_is_the_venues_book(tmp_path, seed, monkeypatch):
    monkeypatch.setattr(book_record, "KEYFRAME_LEVELS", 200)
    monkeypatch.setattr(book_record, "KEYFRAME_MULTIPLE", 2)
    market = WanderingMarket(tmp_path / "data", seed)
    small = shutil.copytree(tmp_path / "data", tmp_path / "small batches")
    archive = Archive(tmp_path / "data")
    unrolled = list(followed(archive))
    roll(tmp_path / "data")
    events = list(followed(archive))
    assert events == unrolled

    def check(ts, bids, asks):
        true_bids, true_asks = market.book_at(ts)
        assert bids and asks and bids[0] < asks[0]
        assert (bids, asks) == (true_bids[: len(bids)], true_asks[: len(asks)])

    latest = {ts: sides for ts, *sides in events}  # a keyframe shares its time with an update
    known = {ts: sides for ts, sides in latest.items() if sides[0] is not None}
    assert len(latest) / 4 < len(known) < len(latest)
    for ts, sides in known.items():
        check(ts, *sides)
    samples = archive.sample_books(*BOOK, every=None, depth=5)
    best = {ts: sides for ts, *sides in followed(archive, depth=5)}
    for ts, row in zip(samples.index.asi8, samples.to_dict("records"), strict=True):
        pairs = [[(row[f"{s}_price_{n}"], row[f"{s}_size_{n}"]) for n in range(5)] for s in ("bid", "ask")]
        assert row["is_known"] == (ts in known)
        if row["is_known"]:
            assert [[level for level in side if level[1] > 0] for side in pairs] == known[ts] == best[ts]
    for ts in list(latest)[::25]:
        if ts in known:
            book = archive.book_at(*BOOK, ts)
            check(ts, book.bids, book.asks)
        else:
            with pytest.raises(BookUnknown):
                archive.book_at(*BOOK, ts)

    monkeypatch.setattr(pieces, "BATCH_BYTES", 900)
    monkeypatch.setattr(timeline, "PIECE_BYTES", 500)
    roll(small)
    assert every_table(small) == every_table(tmp_path / "data")
    assert table(small, "binance", "books").query("is_keyframe").ts_recv.nunique() > 8


def test_a_quote_of_zero_is_null(tmp_path):
    with Script(tmp_path, "binance") as script:
        script.connect(MARKET)
        script.send(binance.best_quote(1, (5, 1), (6, 1)), binance.best_quote(2, (0, 0), (6, 1)))
    roll(tmp_path)
    for rows in (Archive(tmp_path).quotes(), table(tmp_path, "binance", "tickers")):
        assert rows[["bid", "bid_size", "ask"]].isna().to_numpy().tolist() == [
            [False] * 3,
            [True, True, False],
        ]


def test_an_earlier_releases_archive_is_read_by_todays_rules_and_goes_on(tmp_path):
    source = Path(__file__).parents[1] / "golden/damaged/earlier-book-rules"
    data = shutil.copytree(source, tmp_path / "data", copy_function=shutil.copyfile)

    def check_answers():
        archive = Archive(data)
        assert list(archive.quotes(channel="depth@0ms").bid.fillna(0)) == [1000, 0, 1000, 0, 950]
        assert list(archive.quotes(channel="depth@0ms", start=NOON + HOUR).bid.fillna(0)) == [1000, 0, 950]
        assert archive.quotes(channel="bookTicker").bid.isna().all()
        with pytest.raises(BookUnknown, match="crossed"):
            archive.book_at(*BOOK, NOON + 5 * SECOND)
        opened_crossed = archive.sample_books(*BOOK, NOON + 5 * SECOND, NOON + 6 * SECOND, every="1s")
        assert list(opened_crossed.is_known) == [False]

    for _ in ("as it was left, with its last segment not rolled", "rolled on"):
        check_answers()
        said = recorder("verify", "--data", data).stdout
        assert "2026-03-02 was rolled by an earlier release; `recorder roll --rebuild` would improve" in said
        roll(data)
    roll(data, rebuild=True)
    check_answers()
    assert "earlier release" not in recorder("verify", "--data", data).stdout
    assert json.loads(next(data.glob("checkpoints/binance/*.json")).read_text())["rules"] == 2


@pytest.mark.parametrize("market", ["spot", "usdt-futures", "coin-futures"])
def test_on_real_captures_a_known_best_price_is_the_venues_best_quote(collected, market):
    archive, book, compared, unknown = Archive(collected), OrderBook(), 0, 0
    quotes = archive.load("tickers", market=market, channel="bookTicker")
    by_sequence = dict(zip(quotes.sequence, zip(quotes.bid, quotes.ask, strict=True), strict=True))
    for event in archive.replay(market=market, table="books"):
        book.apply(event)
        unknown += not book.is_known and not event.in_gap
        if book.is_known and event.sequence in by_sequence:
            assert (book.bids[0][0], book.asks[0][0]) == by_sequence[event.sequence]
            compared += 1
    assert compared > 100 and (unknown > 0 or market != "spot")

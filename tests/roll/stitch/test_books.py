"""Chains, reordering, crossing and keyframes."""

import pytest

from recorder import Archive, BookUnknown
from recorder.base.times import HOUR
from tests.harness.frames import bingx_book, bitget_book, bitget_trades
from tests.harness.journals import Script, roll, table


def test_a_broken_chain_is_a_gap_until_the_next_snapshot(tmp_path):
    with Script(tmp_path) as script:
        good = script.send(bitget_book(10, 0, {5: 1}, {6: 1}), bitget_book(11, 10, {5: 2}))
        script.send(bitget_book(13, 12, {4: 1}))
        mended = script.send(bitget_book(20, 0, {5: 9}, {6: 9}))
    roll(tmp_path)
    (gap,) = table(tmp_path, "bitget", "gaps").itertuples()
    assert (gap.reason, gap.ts_start.value, gap.ts_end.value) == ("sequence_gap", good, mended)
    assert list(table(tmp_path, "bitget", "books").in_gap) == [False, False, False, True, False, False]


def test_an_early_bingx_frame_is_stamped_just_after_the_one_it_waited_for(tmp_path):
    with Script(tmp_path, "bingx") as script:
        script.send(bingx_book(1, {5: 1}, action="all"), bingx_book(3, {5: 3}))
        awaited = script.send(bingx_book(2, {5: 2}))
        script.send(bingx_book(4, {5: 4}))
    roll(tmp_path)
    books = table(tmp_path, "bingx", "books")
    assert list(books.sequence) == [1, 2, 3, 4]
    assert [ts.value for ts in books.ts_recv[1:3]] == [awaited, awaited + 1]
    assert table(tmp_path, "bingx", "gaps").empty


@pytest.mark.parametrize("strict", [False, True])
def test_a_bingx_jump_is_recorded_and_breaks_the_book_only_if_strict(tmp_path, strict):
    with Script(tmp_path, "bingx") as script:
        script.connect(strict=strict)
        script.send(bingx_book(1, {5: 1}, action="all"))
        last = script.send(*(bingx_book(number, {5: number}) for number in range(4, 10)))
        script.send(bingx_book(20, {5: 1}, action="all"))
    roll(tmp_path)
    (gap,) = table(tmp_path, "bingx", "gaps").itertuples()
    if strict:
        assert gap.reason == "sequence_gap"
        with pytest.raises(BookUnknown, match="sequence_gap"):
            Archive(tmp_path).book_at("bingx", "BTC/USDT", last)
    else:
        assert (gap.reason, gap.ts_start) == ("sequence_jump", gap.ts_end)
        assert Archive(tmp_path).book_at("bingx", "BTC/USDT", last).bids == [(5, 9)]


def test_a_crossed_book_is_unknown_from_the_frame_that_crossed_it(tmp_path):
    with Script(tmp_path) as script:
        script.send(bitget_book(1, 0, {5: 1}, {6: 1}))
        crossed = script.send(bitget_book(2, 1, {7: 1}))
        script.send(bitget_book(3, 2, {4: 1}))
        mended = script.send(bitget_book(4, 0, {5: 1}, {6: 1}))
    roll(tmp_path)
    (gap,) = table(tmp_path, "bitget", "gaps").itertuples()
    assert (gap.reason, gap.ts_start.value, gap.ts_end.value) == ("crossed_book", crossed - 1, mended)


def test_each_hour_opens_with_a_keyframe_even_if_nothing_came(tmp_path):
    with Script(tmp_path, every=HOUR) as script:
        script.send(bitget_book(1, 0, {5: 1, 4: 1}, {6: 1}), bitget_book(2, 1, {5: 0}, {7: 2}))
        script.wait(2 * 3600)
    roll(tmp_path)
    keyframes = table(tmp_path, "bitget", "books").query("is_keyframe")
    assert [ts.strftime("%H:%M:%S.%f") for ts in keyframes.ts_recv.unique()] == [
        "13:00:00.000000",
        "14:00:00.000000",
    ]
    assert (
        keyframes[["side", "price", "size"]].to_numpy().tolist()
        == [["bid", 4, 1], ["ask", 6, 1], ["ask", 7, 2]] * 2
    )


def test_an_empty_snapshot_is_one_row_with_a_null_side(tmp_path):
    with Script(tmp_path) as script:
        at = script.send(bitget_book(1))
    roll(tmp_path)
    assert table(tmp_path, "bitget", "books").side.isna().tolist() == [True]
    book, (event,) = Archive(tmp_path).book_at("bitget", "BTCUSDT", at), Archive(tmp_path).replay()
    assert book.bids == book.asks == event.bids == event.asks == []


def test_a_damaged_block_is_a_gap_and_its_neighbours_land(tmp_path):
    with Script(tmp_path) as script:
        sizes = []
        for number in (1, 2, 3):
            script.send(bitget_trades(number), bitget_book(number, number - 1, {5: number}))
            script.flush()
            sizes.append(next(tmp_path.glob("journal/*/*/*")).stat().st_size)
    (path,) = tmp_path.glob("journal/*/*/*")
    with path.open("r+b") as file:
        file.seek(sizes[0] + 40)
        file.write(b"\0\0\0\0")
    roll(tmp_path)
    assert list(table(tmp_path, "bitget", "trades").trade_id) == ["1", "3"]
    assert list(table(tmp_path, "bitget", "books").in_gap) == [False, True]
    assert set(table(tmp_path, "bitget", "gaps").reason) == {"corrupt_journal"}

"""A question about a few days or symbols reads little of an old archive, and the answer stays the same."""

import shutil

import msgspec
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from recorder import Archive
from recorder.base.streams import Stream
from recorder.base.times import DAY, HOUR, day_of
from recorder.catalog.checkpoint import Extent
from recorder.catalog.lazy_extents import decode_extents
from tests.harness import frames
from tests.harness.day_index import opened_days
from tests.harness.journals import NOON, Script, roll

FIRST_DAY = {"start": NOON - 12 * HOUR, "end": NOON + 12 * HOUR}


def send_trade(script, number, ts):
    script.send(frames.bitget("trade", [frames.bitget_trade(number, ts // 10**6)], ts=script.now // 10**6))


def fetch_late_trade(data, number, day):
    """A trade of the first day, which a backfill brings on a later one."""
    with Script(data, start=NOON + day * DAY + number * HOUR // 1000) as script:
        trade = frames.bitget_trade(number, NOON // 10**6 + number) | {"symbol": "BTCUSDT"}
        script.reply(("spot", "BTCUSDT", "trade"), {"code": "00000", "data": [trade]})


@pytest.fixture
def data(tmp_path):
    with Script(tmp_path, every=DAY) as script:
        for day in range(10):
            script.now = NOON + day * DAY
            send_trade(script, day + 1, script.now)
    fetch_late_trade(tmp_path, 100, day=4)
    roll(tmp_path)
    return tmp_path


def first_days_trades(data):
    return Archive(data).bars(every="1d", **FIRST_DAY).trades.sum()


def test_a_days_bars_open_only_the_days_that_hold_its_trades(data):
    trades, days = opened_days(lambda: first_days_trades(data))
    assert trades == 2
    assert day_of(NOON + 4 * DAY) in days
    assert not days & {day_of(NOON + day * DAY) for day in (2, 3, 5, 6, 7)}


def indexed_days(path):
    return list(msgspec.msgpack.decode(zstandard.decompress(path.read_bytes()))["days"])


@pytest.mark.parametrize("content", [None, b"", b"[1]", zstandard.compress(b"\x90")])
def test_a_missing_or_damaged_index_changes_no_answer_and_the_roll_makes_it_again(data, content):
    path = data / "index/bitget.zst"
    days = indexed_days(path)
    if content is None:
        shutil.rmtree(path.parent)
    else:
        path.write_bytes(content)
    assert first_days_trades(data) == 2
    assert path.exists() == (content is not None)  # a reader writes nothing
    roll(data)
    assert indexed_days(path) == days


def test_an_index_from_before_a_day_changed_hides_nothing(data):
    path = data / "index/bitget.zst"
    old = path.read_bytes()
    fetch_late_trade(data, 101, day=6)
    assert first_days_trades(data) == 3  # not rolled yet
    roll(data)
    path.write_bytes(old)  # as an earlier release would leave it
    assert first_days_trades(data) == 3


names = st.text('AB,[]"\\é', max_size=4)
extents = st.builds(
    Extent, st.sampled_from(["trades", "books"]), st.builds(Stream, st.just("spot"), names, st.just("a:1")),
    st.integers(0, 9), st.integers(0, 9), st.integers(0, 9),
)  # fmt: skip


@given(st.lists(extents, max_size=12), names)
def test_the_extents_of_one_symbol_are_those_that_decoding_all_gives(every, symbol):
    found, is_partial = decode_extents(
        msgspec.json.encode(every), lambda symbols: symbols & {symbol.encode()}
    )

    def own(extents):
        return sorted(extent for extent in extents if extent.stream.symbol == symbol)

    assert own(found) == own(every)
    assert is_partial == (len(found) < len(every))

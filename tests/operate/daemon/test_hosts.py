"""Several recorders: merged after the fact, and sharded."""

import signal
from collections import Counter

import pytest
import trio

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.capture.config.model import Shard
from recorder.operate.importer.merge import copy_journals
from recorder.venues.simulator import open_simulator
from tests.harness import frames
from tests.harness.commands import recorder_async
from tests.harness.daemons import daemon, feed, write_config
from tests.harness.journals import NOON, Script, roll, table
from tests.harness.truth import all_channels, check_books, gaps_of, key_of, landed_trades


async def test_two_recorders_killed_at_different_times_merge_into_a_complete_archive(tmp_path):
    async with open_simulator(keep_books=True) as sim:
        a, b = (
            write_config(tmp_path / name, [feed(v, all_channels(v), local_address=address) for v in sim])
            for name, address in (("a", "127.0.0.2"), ("b", "127.0.0.3"))
        )
        async with daemon(a) as first, daemon(b) as second:
            await first.live()
            begun = {venue: venue.produced[-1].serial for venue in sim}
            await second.live()
            await trio.sleep(1.5)
            await first.stop(signal.SIGKILL)
            async with daemon(a) as third:
                await third.live()
                await trio.sleep(1.5)
                await second.stop(signal.SIGKILL)
                await trio.sleep(0.5)
                sim.pause()
                assert await third.stop() == 0
    out = tmp_path / "out"
    await recorder_async("merge", first.data, second.data, "--data", out)
    assert gaps_of(first.data) and not gaps_of(out)
    for venue in sim:
        complete = Counter(key_of(trade) for trade in venue.produced if trade.serial > begun[venue])
        assert complete <= landed_trades(out, venue.name) <= Counter(map(key_of, venue.produced))
        assert check_books(out, venue) > 60
    assert "0 new segments" in (await recorder_async("merge", first.data, second.data, "--data", out)).stderr


@pytest.mark.parametrize("skew", [-3, 3])
def test_a_merge_tolerates_seconds_of_clock_skew(tmp_path, skew):
    for name, steps, offset in (("a", range(1, 300), 0), ("b", range(100, 400), skew)):
        with Script(tmp_path / name) as script:
            for step in steps:
                script.now, ms = NOON + step * 10**8 + offset * 10**9, frames.MS + 100 * step
                book = frames.bitget_book(step, (step - 1) * (step > steps[0]), {5: step}, ts=ms)
                script.send(book, frames.bitget_trades(step), frames.bitget_ticker(step, ms))
        copy_journals(LocalFolder(tmp_path / name), LocalFolder(tmp_path / "out"))
    roll(tmp_path / "out")
    trades, books, tickers = (
        table(tmp_path / "out", "bitget", name) for name in ("trades", "books", "tickers")
    )
    assert sorted(map(int, trades.trade_id)) == list(range(1, 400)) and not gaps_of(tmp_path / "out")
    for values in (books["size"], tickers["last"]):
        assert values.is_monotonic_increasing and values.is_unique and values.iloc[-1] == 399
    assert not books.in_gap.any()


def test_shards_split_symbols_evenly_and_a_new_shard_only_takes_from_the_others():
    def owners(count):
        shards = [Shard(index, count) for index in range(1, count + 1)]
        return [[s.index for s in shards if s.owns("bitget", "spot", f"S{n}USDT")] for n in range(1000)]

    five, six = owners(5), owners(6)
    assert all(len(each) == 1 for each in five) and min(Counter(each[0] for each in five).values()) > 160
    assert all(after in (before, [6]) for before, after in zip(five, six, strict=True))
    assert [each[0] for each in five[:8]] == [
        3,
        3,
        3,
        5,
        2,
        5,
        1,
        4,
    ]  # hosts that are upgraded one at a time must agree


async def test_two_shards_share_a_data_directory(tmp_path):
    async with open_simulator(extra_symbols=9, rate=5) as sim:
        venue = sim["bitget"]
        config = write_config(tmp_path, [feed(venue, symbols=venue.symbols())], roll_every="1s")
        async with (
            daemon(config, "--shard", "1/2", role="run1of2") as one,
            daemon(config, "--shard", "2of2", role="run2of2") as two,
        ):
            await one.live()
            await two.live()
            assert (
                sum(len(connection.topics) for connection in venue.connections) == 12
                and len(venue.connections) == 2
            )
            assert (await one.stop(), await two.stop()) == (0, 0)
    assert sorted(table(one.data, "bitget", "trades").trade_id) == sorted(
        trade.trade_id for trade in venue.delivered
    )
    assert len(Archive(one.data).coverage()) == 12

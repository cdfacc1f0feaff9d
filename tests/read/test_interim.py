"""A follower that starts from the daemon's interim state sees what a replay of the whole journal sees."""

import random
import time

import pytest
import trio

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, MINUTE, SECOND
from recorder.operate.daemon.journal_watch import JournalWatch
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.roll import interim
from recorder.venues import EXCHANGES
from recorder.venues.simulator import open_simulator
from tests.harness import frames
from tests.harness.daemons import daemon, feed, write_config
from tests.harness.journals import NOON, Script, roll


@pytest.fixture(autouse=True)
def _saving_small_journals(monkeypatch):
    monkeypatch.setattr(interim, "_WORTH_SKIPPING", 0)


def look(data, journal="bitget"):
    JournalWatch(LocalFolder(data), journal, "run", lambda: False).look()


def skips_rows(data, start, exchange="bitget"):
    index = ArchiveIndex(LocalFolder(data), needed_from=start)
    index.extents(Selection.parse(exchange, start=start))
    return index.interim_at(exchange) > 0


def in_order(events):
    """Those of a symbol's channels that share an instant have no fixed order."""
    return sorted(events, key=lambda event: (event.ts_recv, event.type, event.stream))


def followed(data, start, end, **options):
    """The events, which are checked against those of a plain replay."""
    options |= {"start": start, "end": end, "losses": True}
    events = list(Archive(data).replay(follow=True, **options))
    assert in_order(events) == in_order(Archive(data).replay(**options))
    return events


class Market:
    """Seeded frames of three symbols, with holes in the sequence, crossings and reconnects."""

    def __init__(self, script, seed):
        self._script = script
        self._random = random.Random(seed)
        self._sequences = {}
        self._trade_id = 0
        script.connect()

    def go_on(self, steps):
        acts = [self._update, self._whole_book, self._trade, self._snapshot, self._hole, self._reconnect]
        for act in self._random.choices(acts, [24, 4, 6, 3, 1, 1], k=steps):
            act(self._random.choice(["AUSDT", "BUSDT", "CUSDT"]))
        self._script.flush()

    def _next_sequence(self, symbol):
        self._sequences[symbol] = self._script.now // 10**6
        return self._sequences[symbol]

    def _snapshot(self, symbol):
        self._script.send(frames.bitget_book(self._next_sequence(symbol), 0, {5: 1}, {9: 1}, symbol=symbol))

    def _update(self, symbol):
        if symbol not in self._sequences:
            self._snapshot(symbol)
        previous = self._sequences[symbol]
        bids = self._random.choices([{}, {4: self._random.randint(0, 3)}, {10: 1}, {10: 0}], [3, 9, 1, 4])[0]
        self._script.send(frames.bitget_book(self._next_sequence(symbol), previous, bids, symbol=symbol))

    def _whole_book(self, symbol):
        bids = {5: self._random.randint(1, 9)}
        sequence = self._script.now // 10**6
        self._script.send(frames.bitget_book(sequence, 0, bids, {9: 1}, channel="books5", symbol=symbol))

    def _trade(self, symbol):
        self._trade_id += 1
        self._script.send(frames.bitget_trades(self._trade_id - 1, self._trade_id, symbol=symbol))

    def _hole(self, symbol):
        if symbol in self._sequences:
            self._sequences[symbol] -= 1

    def _reconnect(self, symbol):
        self._script.disconnect()
        self._sequences.clear()
        self._script.connect()


@pytest.mark.parametrize("seed", range(9))
def test_any_history_opens_as_it_does_in_a_replay(tmp_path, seed):
    with Script(tmp_path, every=MINUTE) as script:
        market = Market(script, seed)
        market.go_on(40)
        if seed % 3:
            script.wait(60)
            market.go_on(1)
            roll(tmp_path)
        market.go_on(30)
        script.wait(6)  # no frame waits any longer for a missing one
        script.flush()
        look(tmp_path)
        market.go_on(seed % 4)
        start = script.now + 1
        market.go_on(15)
        assert skips_rows(tmp_path, start)
        assert followed(tmp_path, start, script.now - 2 * 10**6)


def send_book_and_trade(script):
    script.send(frames.bitget_book(1, 0, {5: 1}, {9: 1}), frames.bitget_trades(1))
    script.flush()


def test_it_is_not_used_for_an_earlier_start_nor_when_damaged_or_out_of_date(tmp_path):
    with Script(tmp_path, every=MINUTE) as script:
        send_book_and_trade(script)
        look(tmp_path)
        assert skips_rows(tmp_path, script.now + SECOND)
        assert not skips_rows(tmp_path, NOON)

        path = tmp_path / "run/interim-bitget.zst"
        whole = path.read_bytes()
        path.write_bytes(whole[:-1])
        assert not skips_rows(tmp_path, script.now + SECOND)

        path.write_bytes(whole)
        script.wait(60)
        send_book_and_trade(script)
        roll(tmp_path)
        assert not skips_rows(tmp_path, script.now + SECOND)


def test_it_is_not_used_once_another_source_has_written_into_its_time(tmp_path):
    with Script(tmp_path) as script:
        send_book_and_trade(script)
        look(tmp_path)
        with Script(tmp_path, role="backfill") as other:
            other.send(frames.bitget_trades(2))
        assert not skips_rows(tmp_path, script.now + SECOND)


def test_a_crash_at_its_last_record_is_not_missed(tmp_path):
    script = Script(tmp_path)
    send_book_and_trade(script)
    look(tmp_path)
    script.crash()
    assert not skips_rows(tmp_path, script.now + SECOND)


def test_a_trade_that_only_the_skipped_rows_know_still_comes_once(tmp_path):
    with Script(tmp_path) as script:
        old = [frames.bitget_trade(number, frames.MS + 100 * number) for number in range(600)]
        script.send(frames.bitget("trade", old[::-1]))
        script.flush()
        look(tmp_path)
        start = script.now + SECOND
        assert skips_rows(tmp_path, start)
        script.wait(2)
        script.send(frames.bitget("trade", [frames.bitget_trade(600, frames.MS + 60_000), old[0]]))
        script.wait(1)
        script.flush()
        assert [event.trade_id for event in followed(tmp_path, start, script.now - 10**6)] == ["600"]


def test_none_is_kept_where_the_watch_had_to_guess_that_a_trade_is_new(tmp_path):
    with Script(tmp_path) as script:
        script.send(frames.bitget("trade", [frames.bitget_trade(1, (NOON - 30 * DAY) // 10**6)]))
        script.flush()
        look(tmp_path)
        assert not skips_rows(tmp_path, script.now + SECOND)


async def test_every_venue_opens_from_it_beside_a_real_daemon(tmp_path):
    def follow(data):
        while unsaved := [name for name in EXCHANGES if not skips_rows(data, time.time_ns(), name)]:
            for name in unsaved:
                look(data, name)
        start = time.time_ns()
        span = {"start": start, "end": start + SECOND // 2}
        return span, list(Archive(data).replay(follow=True, **span))

    async with open_simulator(rate=5) as sim:
        feeds = [feed(sim[name], ["trades", "books"]) for name in EXCHANGES]
        async with daemon(write_config(tmp_path, feeds)) as running:
            await running.live()
            span, events = await trio.to_thread.run_sync(follow, running.data, abandon_on_cancel=True)
            assert await running.stop() == 0
    assert {event.exchange for event in events if event.ts_recv == span["start"]} == set(EXCHANGES)
    assert in_order(events) == in_order(Archive(running.data).replay(**span))

"""A follower beside a real daemon sees what a later replay sees."""

import asyncio
import os
import signal
import threading
import time
from collections import defaultdict
from contextlib import asynccontextmanager
from decimal import Decimal
from itertools import islice

import pytest
import trio

from recorder import Archive, Book, Gap, Loss, OrderBook
from recorder.arrays.types import DECIMAL
from recorder.base.times import DAY, FOREVER, SECOND
from recorder.journal.ring import SOCKET_PATH
from recorder.read.order.live import LiveFollower
from recorder.read.present.event_streams import AsyncEvents, Events
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder_async
from tests.harness.daemons import daemon, feed, until, write_config
from tests.harness.journals import Script

ring_slices = []  # the follower that made each slice of rows from a ring


@pytest.fixture(autouse=True)
def _note_ring_slices(monkeypatch):
    run = LiveFollower.run

    def noting(self):
        for piece in run(self):
            if piece.tables or piece.working:
                ring_slices.append(self)
            yield piece

    ring_slices.clear()
    monkeypatch.setattr(LiveFollower, "run", noting)


class Follower:
    def __init__(self):
        self.events = []
        self.is_awake = threading.Event()
        self.is_awake.set()
        self.end = FOREVER
        self.has_ended = False

    def run(self, data, options):
        for event in Archive(data).replay(follow=True, losses=True, **options):
            if event.ts_recv >= self.end:
                self.has_ended = True
                return
            self.events.append(event)
            self.is_awake.wait()

    async def goes_live(self):
        seen = len(ring_slices)
        await until(lambda: len(ring_slices) > seen + 5)

    def saw(self, kind, reason=None):
        return [
            e for e in self.events if isinstance(e, kind) and reason in (None, getattr(e, "reason", None))
        ]


@asynccontextmanager
async def following(data, **options):
    """Leave it while events still come."""
    follower = Follower()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(
            lambda: trio.to_thread.run_sync(follower.run, data, options, abandon_on_cancel=True)
        )
        yield follower
        follower.end = min(follower.end, time.time_ns())


def market(sim):
    return [feed(sim[name], ["trades", "books"], ["BTC/USDT", "ETH/USDT"]) for name in ("bitget", "binance")]


def replayed(data, follower, **options):
    return list(Archive(data).replay(end=follower.end, losses=True, **options))


async def test_a_follower_lives_through_a_cut_a_stall_and_a_restart_and_equals_the_replay(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import recorder.journal.ring as r; r.RING_BYTES = 2**17")
    async with open_simulator(rate=10) as sim, trio.open_nursery() as nursery:
        config = write_config(tmp_path, market(sim), roll_every="5s")
        env = {"PYTHONPATH": f"{tmp_path}:{os.environ['PYTHONPATH']}"}

        async def run_daemon(task_status):
            async with daemon(config, env=env) as running:
                await running.live()
                task_status.started(running)
                await running.process.wait()

        def written():
            return sum(own["frames"] for own in running.status()["feeds"])

        running = await nursery.start(run_daemon)
        start = time.time_ns()
        await until(lambda: running.status()["updated"] > start + 2 * SECOND)
        async with following(running.data, start=start) as follower:
            await follower.goes_live()
            sim["bitget"].cut_all()
            sim["binance"].cut_all()
            await until(lambda: len(follower.saw(Gap, "disconnect")) >= 8)
            await follower.goes_live()

            follower.is_awake.clear()
            stalled = ring_slices[-1]
            before = written()
            await until(lambda: written() > before + 600)  # more than the ring holds
            follower.is_awake.set()
            await until(lambda: ring_slices[-1] is not stalled)
            await follower.goes_live()

            assert await running.stop() == 0
            await until(lambda: len(follower.saw(Loss, "not_running")) == 8)
            running = await nursery.start(run_daemon)
            await until(lambda: len(follower.saw(Gap, "not_running")) == 8)
            await follower.goes_live()
        assert await running.stop() == 0
    assert [event.is_keyframe for event in follower.events[:4]] == [True] * 4
    assert follower.events == replayed(running.data, follower, start=start)


@pytest.mark.parametrize("options", [{"symbol": "ETH/USDT", "channel": "books"}, {"depth": 3}])
async def test_a_follower_of_a_part_equals_its_replay(tmp_path, options):
    async with open_simulator(rate=10) as sim, daemon(write_config(tmp_path, market(sim))) as running:
        await running.live()
        options = options | {"start": time.time_ns()}
        async with following(running.data, **options) as follower:
            await follower.goes_live()
            sim["binance"].cut_all()
            await until(lambda: follower.saw(Gap))
            await follower.goes_live()
        assert await running.stop() == 0
    assert follower.events == replayed(running.data, follower, **options)


@pytest.mark.filterwarnings("ignore:nothing matches")
async def test_a_follower_from_before_the_first_run_gets_its_decimals_and_a_venue_added_later(tmp_path):
    (tmp_path / "data").mkdir()
    start = time.time_ns()
    batches = Archive(tmp_path / "data").replay_batches(table="trades", start=start, follow=True)
    async with open_simulator(rate=10) as sim:
        config = write_config(tmp_path, [feed(sim["bitget"])], numbers="decimal")
        async with following(tmp_path / "data", start=start) as follower, daemon(config) as running:
            await follower.goes_live()
            assert "message_id" not in (await trio.to_thread.run_sync(next, batches))["trades"].column_names
            write_config(tmp_path, [feed(sim["bitget"]), feed(sim["bge"])], numbers="decimal")
            running.process.send_signal(signal.SIGHUP)
            await until(lambda: any(event.exchange == "bge" for event in follower.events))
            await follower.goes_live()
            follower.end = time.time_ns()
            await until(lambda: follower.has_ended)
            assert await running.stop() == 0
    assert follower.events == replayed(running.data, follower, start=start)
    assert isinstance(follower.events[-1].price, Decimal)
    trades = next(batch["trades"] for batch in batches if "bge" in batch["trades"]["exchange"].to_pylist())
    assert "message_id" in trades.column_names and trades["price"].type == DECIMAL


async def test_a_follower_beside_a_silent_shard_gets_its_opening_book_and_its_last_seconds(tmp_path):
    async with open_simulator(rate=10) as sim:
        config = write_config(tmp_path, [feed(sim["bitget"], ["books"])])
        async with daemon(config) as running:
            await running.live()
            (running.data / SOCKET_PATH).unlink()  # shards offer no ring
            with Script(running.data, start=time.time_ns(), every=DAY, role="other") as silent:
                silent.connect()
                silent.flush()
                await trio.sleep(1)
                span = {"start": time.time_ns(), "end": time.time_ns() + SECOND}
                events = Archive(running.data).replay(**span, follow=True)
                seen = await trio.to_thread.run_sync(list, events)
            assert await running.stop() == 0
    assert seen[0].is_keyframe and seen == list(Archive(running.data).replay(**span))


async def test_a_follower_learns_of_a_crash_at_once_and_its_book_turns_unknown(tmp_path):
    async with open_simulator(rate=10) as sim:
        config = write_config(tmp_path, [feed(sim["bitget"], ["books"])])
        async with daemon(config) as running:
            await running.live()
            async with following(running.data) as follower:
                await follower.goes_live()
                await running.stop(signal.SIGKILL)
                (loss,) = await until(lambda: follower.saw(Loss))
                book = OrderBook()
                for event in follower.events:
                    book.apply(event)
                assert loss.reason == "not_running" and not book.is_known
                async with daemon(config):
                    await until(lambda: follower.saw(Gap))
                    await follower.goes_live()
                    follower.end = time.time_ns()
                    await until(lambda: follower.has_ended)
    assert follower.saw(Loss) == [loss]


async def test_a_loss_comes_when_it_was_known_and_only_if_asked_for(tmp_path):
    async with open_simulator(rate=10) as sim:
        venue = sim["bitget"]
        async with daemon(write_config(tmp_path, [feed(venue, ["books"])])) as running:
            await running.live()
            venue.cut_all()
            await until(lambda: running.status()["feeds"][0]["reconnects"])
            await running.live()
            assert await running.stop() == 0
    archive = Archive(running.data)
    events = list(archive.replay(losses=True))
    loss, gap, stop = (event for event in events if not isinstance(event, Book))
    assert (loss.type, loss.reason, stop.reason) == ("loss", "disconnect", "not_running")
    assert gap.ts_start == loss.ts_start < loss.ts_recv < gap.ts_end
    assert list(archive.replay()) == [event for event in events if not isinstance(event, Loss)]
    books = defaultdict(OrderBook)
    for event in events:
        books[event.stream].apply(event)
        assert books[event.stream].is_known == isinstance(event, Book)
    lines = await recorder_async("replay", "--data", running.data, "--losses", "--table", "gaps")
    assert lines.stdout.count('"type":"loss"') == 2


async def test_an_async_follower_leaves_the_loop_free_and_can_be_cancelled(tmp_path):
    async with open_simulator(rate=10) as sim:  # on this same loop, so it must not be blocked
        config = write_config(tmp_path, [feed(sim["bitget"])])
        async with daemon(config) as running:
            await running.live()
            start = time.time_ns()
            events = Archive(running.data).replay_async(start=start, follow=True)
            seen = [await anext(events) for _ in range(10)]
            sim.pause()
            with trio.move_on_after(1):
                async for event in events:
                    seen.append(event)
            assert await running.stop() == 0
    assert seen == list(islice(Archive(running.data).replay(start=start), len(seen)))

    async def under_asyncio():
        archive = Archive(running.data)
        assert [event async for event in archive.replay_async()] == list(archive.replay())
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(archive.replay_async(start="now", follow=True)), 0.3)

    await trio.to_thread.run_sync(lambda: asyncio.run(under_asyncio()))


def test_an_error_that_comes_after_a_wait_was_cancelled_is_raised_by_the_next():
    was_cancelled = threading.Event()

    def batches():
        was_cancelled.wait(60)
        raise OSError("a damaged file")
        yield

    async def main():
        events = AsyncEvents(lambda: Events.of(batches()))
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(events), 0.2)
        was_cancelled.set()
        with pytest.raises(OSError, match="a damaged file"):
            await anext(events)

    asyncio.run(main())

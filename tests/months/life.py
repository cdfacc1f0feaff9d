"""The real capture, journal, roll, compaction and retention against the simulator, on a virtual clock.

The daemon's two processes run in one here, so that they share that clock. What is done twice a second in
earnest is done every few minutes, and the venues' heartbeats are as much slower.
"""

import gc
import os
import pickle
import queue
import shutil
import sys
import time
import types
from collections import Counter
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import trio
import trio.testing

from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, SECOND, parse_time
from recorder.capture.capture import open_capture
from recorder.capture.config.file import read_config
from recorder.capture.rest import _load_client
from recorder.catalog.checkpoint import list_checkpoints, read_checkpoint
from recorder.operate.daemon.messages import RollRequest
from recorder.operate.daemon.roll_passes import RollPasses
from recorder.operate.daemon.stream_checks import StreamChecks
from recorder.venues.simulator import market, open_simulator
from recorder.venues.simulator.http import Response
from tests.harness.daemons import feed
from tests.harness.virtual_time import wall_clock_following

START = parse_time("2026-01-01")
VENUES = ("binance", "bitget", "okx")
HOUR = 3600
STEP_EVERY = 600  # seconds between two moves of each market
ROLL_EVERY = 6  # hours
# For which each new listing lasts. The roll forgets it a week later, so on day 10 as many go as come.
SYMBOL_DAYS = 1
# By the day's number and the hour: for how many hours the recorder is down, and whether it stops cleanly.
# There are none between days 7 and 90, since a restart would hide whatever grows.
RESTARTS = {(1, 20): (1, True), (2, 22): (4, False), (6, 3): (9, True), (90, 20): (1, False)}


@dataclass
class DayRecord:
    """Taken at noon."""

    objects: int  # that capture and the roll hold
    blocks: int  # of Python's memory, in the whole process
    open_files: int
    state_bytes: int  # the mean over the last day's passes
    pass_input: "PassInput | None" = None


@dataclass
class PassInput:
    """A copy of the archive just before a pass, so that passes of different days can be timed in turns."""

    data: object
    now: int
    maintained_since: str


@dataclass
class Life:
    data: object
    request: RollRequest
    days: dict = field(default_factory=dict)
    events: Counter = field(default_factory=Counter)
    problems: set = field(default_factory=set)
    breaches: list = field(default_factory=list)

    def trades(self, venue):
        """All that the simulator made."""
        with (self.data.parent / f"{venue}.trades").open("rb") as file:
            while file.peek():
                yield from pickle.load(file)


@contextmanager
def slow_motion():
    async def inline(function, *arguments, **options):
        """While a thread works, the virtual clock would leap ahead."""
        await trio.lowlevel.checkpoint()
        return function(*arguments)

    _load_client()
    with ExitStack() as stack:
        for name, value in {
            "trio.to_thread.run_sync": inline,
            "recorder.capture.connection.TICK": 150,
            "recorder.capture.capture.FLUSH_EVERY": 900,
            "recorder.capture.transport.sockets._GATHER": 0,
            "recorder.operate.daemon.roll_passes._UPKEEP_SECONDS": 0,
        }.items():
            stack.enter_context(mock.patch(name, value))
        yield


def objects_held_by(*roots):
    """Code is left out, and so is the simulator, which no object of the recorder's refers to."""
    code = (type, types.ModuleType, types.FunctionType, types.CodeType, trio.lowlevel.Task)
    seen, waiting = set(), list(roots)
    while waiting:
        value = waiting.pop()
        if id(value) not in seen and not isinstance(value, code):
            seen.add(id(value))
            if not type(value).__module__.startswith("trio."):
                waiting += gc.get_referents(value)
    return len(seen)


class Weather:
    """What the venues do to the recorder, in a cycle of ten days."""

    def __init__(self, sim, events):
        self._sim, self._events = sim, events
        self._venues = [sim[name] for name in VENUES]
        self._set("rate", 1 / STEP_EVERY)

    def at(self, day, hour):
        if hour == 2:
            self._list_and_delist(day)
        match day % 10, hour:
            case 1, 9:
                self._sim["bitget"].announce_maintenance(after=60)
                self._sim["binance"].announce_shutdown()
                self._events["maintenance"] += 1
            case (2, 4) | (7, 22):  # the second lasts across midnight
                self._set("refuse_connections", True)
                self._cut("outages of hours")
            case (2, 7) | (8, 3):
                self._set("refuse_connections", False)
            case 3, 5:
                self._set("fail_rest", Response(b"<html>blocked</html>", 403))
                self._events["blocks of REST"] += 1
            case 3, 6 | 7 | 8 | 9 | 10 | 11:
                self._cut("cuts while REST is blocked")
            case 3, 13:
                self._set("fail_rest", False)
            case 5, 15:
                for venue in self._venues:
                    venue.skip_book_update(venue.symbols()[0])
                self._events["lost updates"] += 1

    def _set(self, fault, value):
        for venue in self._venues:
            setattr(venue, fault, value)

    def _cut(self, what):
        self._events[what] += 1
        for venue in self._venues:
            venue.cut_all()
            venue.step()

    def _list_and_delist(self, day):
        for venue in self._venues:
            form = venue.symbol_formats["spot"]
            venue.list_symbol(form.format(f"NEW{day:03}"))
            if day > SYMBOL_DAYS:
                venue.delist_symbol(form.format(f"NEW{day - SYMBOL_DAYS:03}"))
        self._events["listings"] += 1
        self._events["delistings"] += day > SYMBOL_DAYS


class Run:
    def __init__(self, folder, sim, timed_days):
        self._sim, self._timed_days = sim, timed_days
        options = {"symbols": ["BTC*", "NEW*"], "channels": ["trades", "books"], "dead_after": "30m"}
        feeds = [feed(sim[name], rest_url=sim[name].rest_url, **options) for name in VENUES]
        table = {"feed": feeds, "roll_every": f"{ROLL_EVERY}h", "retention": {"journal_age": "7d"}}
        self._config = config = read_config(table, folder)
        self.life = Life(
            config.data_dir, RollRequest(str(config.data_dir), None, True, None, config.retention)
        )
        self._weather = Weather(sim, self.life.events)
        self._state_sizes = []
        self._hour = 0  # since the start

    async def live(self, days, progress):
        while self._hour < days * 24:
            self._passes = RollPasses(queue.SimpleQueue(), self._take_report)
            self._checks = {name: StreamChecks(name, time.time_ns()) for name in VENUES}
            hours_down = 0
            with trio.CancelScope() as crash:
                async with open_capture(self._config) as self._capture:
                    while self._hour < days * 24 and not hours_down:
                        await self._next_hour()
                        self._look_after(progress)
                        hours_down, is_clean = RESTARTS.get(self._time(), (0, True))
                    if not is_clean:
                        crash.cancel()
            self.life.events["restarts"] += bool(hours_down)
            for _ in range(hours_down):
                await self._next_hour()
        self._sim.pause()
        self.life.problems |= self._passes.make_pass(self.life.request)
        self._put_records_away()

    def _time(self):
        return self._hour // 24 + 1, self._hour % 24

    async def _next_hour(self):
        self._hour += 1
        # A little after the hour, when its segment has been sealed.
        await trio.sleep((START + self._hour * HOUR * SECOND - time.time_ns()) / SECOND + 1000)
        self._weather.at(*self._time())

    def _look_after(self, progress):
        day, hour = self._time()
        self._capture.status()
        if hour % ROLL_EVERY:
            return
        for journal in self._capture.journals.values():
            journal.tick()
            while journal.buffered:
                time.sleep(0.001)
        for journal, samples in self._capture.take_samples().items():
            self._checks[journal].check_samples(samples)
        pass_input = self._copy_archive(day) if hour == 12 and day in self._timed_days else None
        self.life.problems |= self._passes.make_pass(self.life.request)
        self._state_sizes = [*self._state_sizes[-3:], self._state_size()]
        if hour == 12:
            self._put_records_away()
            gc.collect()
            self.life.days[day] = record = DayRecord(
                objects=objects_held_by(self._capture, self._passes._rollers, self._checks),
                blocks=sys.getallocatedblocks(),
                open_files=len(os.listdir("/proc/self/fd")),
                state_bytes=sum(self._state_sizes) // len(self._state_sizes),
                pass_input=pass_input,
            )
            progress(day, record)

    def _take_report(self, report):
        checks = self._checks[report.journal]
        checks.check_roll(LocalFolder(self.life.data))
        self._capture.take_findings(checks.findings(time.time_ns()))
        for stream, reason in report.broken_books:
            self._capture.resync(report.journal, stream, reason, report.through)

    def _copy_archive(self, day):
        copy = shutil.copytree(self.life.data, self.life.data.with_name(f"day-{day}"))
        return PassInput(copy, time.time_ns(), self._passes._maintained_since)

    def _state_size(self):
        folder, size = LocalFolder(self.life.data), 0
        for name in VENUES:
            for paths in list(list_checkpoints(folder, name).values())[-1:]:
                size += folder.size(read_checkpoint(folder, paths[0]).state_path)
        return size

    def _put_records_away(self):
        """The simulator remembers all that it did, which is not the recorder's growth."""
        self.life.breaches = self._sim.breaches
        horizon = time.time_ns() - 2 * DAY
        for name in VENUES:
            venue = self._sim[name]
            with (self.life.data.parent / f"{name}.trades").open("ab") as file:
                pickle.dump([trade for trade in venue.produced if not trade.backdated], file)
            self.life.events[f"connections to {name}"] += len(venue.connects)
            venue.forget_before(horizon)
        market._decimal.cache_clear()


def live(folder, days, *, timed_days=(), progress=lambda day, record: None):
    async def main():
        async with open_simulator(rate=0, heartbeat_scale=30) as sim:
            run = Run(folder, sim, timed_days)
            await run.live(days, progress)
            return run.life

    clock = trio.testing.MockClock(autojump_threshold=0)
    with wall_clock_following(clock, START), slow_motion():
        return trio.run(main, clock=clock)


def cpu_of_pass(life, pass_input):
    """In seconds, on a fresh copy."""
    data = life.data.with_name("timed")
    shutil.rmtree(data, ignore_errors=True)
    shutil.copytree(pass_input.data, data)
    passes = RollPasses(queue.SimpleQueue(), lambda report: None)
    passes._maintained_since = pass_input.maintained_since
    request = RollRequest(str(data), None, True, None, life.request.retention)
    with mock.patch.object(time, "time_ns", lambda: pass_input.now):
        began = time.process_time()
        assert not passes.make_pass(request)
        return time.process_time() - began

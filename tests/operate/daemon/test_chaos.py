"""Seeded faults against the real daemon. `make chaos` runs 200 rounds; CHAOS_SEED picks others."""

import os
import signal
import time
from collections import Counter
from contextlib import suppress
from random import Random

import trio

from recorder.base.times import SECOND
from recorder.venues import venue_of
from recorder.venues.simulator import open_simulator
from tests.harness.commands import recorder_async
from tests.harness.daemons import daemon, feed, fill_disk, until, write_config
from tests.harness.journals import table
from tests.harness.truth import check_books, gaps_of, key_of, landed_trades

ROUNDS, SEED = int(os.environ.get("CHAOS_ROUNDS", 6)), int(os.environ.get("CHAOS_SEED", 1))
FAULTS = ["kill daemon", "kill roll", "cut", "half-open", "full disk", "kill both on a full disk"]
# Gaps are in receive time, and trades in the venue's: this allows for the way between, on a busy machine.
TRANSIT = SECOND
# A gap is dated back to the last trade on disk, by at most the unflushed second and one more in doubt.
DATED_BACK = 2 * SECOND + TRANSIT


async def recovered(running):
    since = time.time_ns()

    def is_sound():
        status = running.status()
        flowing = status and all(f["state"] == "live" and f["last_data"] > since for f in status["feeds"])
        return flowing and not any(journal["shedding"] or journal["error"] for journal in status["journals"])

    await until(is_sound)
    return time.time_ns()


async def inflict(fault, running, venue, random):
    pids = running.process.pid, running.status()["roll_pid"]
    if "full disk" in fault:
        for pid in pids:
            fill_disk(pid)
        await trio.sleep(random.uniform(0.5, 2.5))
    if fault in ("kill roll", "kill both on a full disk"):
        with suppress(ProcessLookupError):
            os.kill(pids[1], signal.SIGKILL)
    if fault in ("kill daemon", "kill both on a full disk"):
        await running.stop(signal.SIGKILL)
    elif fault == "full disk":
        for pid in pids:
            fill_disk(pid, full=False)
    elif fault in ("cut", "half-open"):
        connects, connection = (
            len(venue.connects),
            random.choice([c for c in venue.connections if not c.is_frozen]),
        )
        connection.cut() if fault == "cut" else connection.freeze()
        await until(lambda: len(venue.connects) > connects)


async def test_every_trade_lands_once_or_lies_in_a_gap_that_a_fault_explains(tmp_path):
    random, data, windows = Random(SEED), tmp_path / "data", []
    script = [fault for _ in range(0, ROUNDS, len(FAULTS)) for fault in random.sample(FAULTS, len(FAULTS))][
        :ROUNDS
    ]
    async with open_simulator(seed=SEED, rate=20, keep_books=True) as sim:
        # Its whole books are what overflows the buffer on a full disk. A busy host alone must not do that.
        sim["bitopro"].rate = 8
        feeds = [feed(venue, ["trades", "books"], dead_after="3s") for venue in sim]
        config, pending = write_config(tmp_path, feeds, roll_every="1s", buffer="100kB"), (0, "start", None)
        while pending:
            async with daemon(config) as running:
                while pending and running.process.poll() is None:
                    windows.append((*pending, await recovered(running)))
                    await trio.sleep(random.uniform(0, 0.6))
                    pending = script and (time.time_ns(), script.pop(), random.choice(list(sim)))
                    if pending:
                        await inflict(pending[1], running, pending[2], random)
                if not pending:
                    sim.pause()
                    assert await running.stop() == 0

    counts = Counter()
    for venue in sim:
        gaps, landed = gaps_of(data, venue.name), landed_trades(data, venue.name)
        assert len(table(data, venue.name, "trades")) == landed.total()
        assert landed <= Counter(map(key_of, venue.produced)), "a trade is doubled or made up"
        own = [gap for gap in gaps if venue_of(venue.name).table(gap.channel or "") == "trades"]
        outside = [
            trade
            for trade in venue.produced
            if trade.made_ns > windows[0][-1]
            and not any(g.ts_start - TRANSIT <= trade.made_ns <= g.ts_end for g in own)
        ]
        assert outside and Counter(map(key_of, outside)) <= landed, "a trade is missing outside every gap"
        excused = [
            (start - DATED_BACK, end + TRANSIT) for start, fault, hit, end in windows
            if fault != "kill roll" and (fault not in ("cut", "half-open") or hit is venue)
        ]  # fmt: skip
        for gap in gaps:
            assert any(a <= gap.ts_start <= b for a, b in excused) and any(
                a <= gap.ts_end <= b for a, b in excused
            ), gap
        counts.update(
            produced=len(venue.produced),
            landed=landed.total(),
            gaps=len(gaps),
            books=check_books(data, venue),
        )
        counts.update(gap.reason for gap in gaps)
    await recorder_async("verify", "--data", data)
    print(f"\n{ROUNDS} rounds: {dict(counts)}")

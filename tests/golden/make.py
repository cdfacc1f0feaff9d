"""Makes the golden archive of a new format: `python -m tests.golden.make tests/golden/format-N`.

All its data is made up. It holds what a later version will meet on a real disk: two days, packed and live
segments, compacted and fresh Parquet, a private feed, and a segment that a crash left open and unrolled.
"""

import gzip
import os
import shutil
import sys
import time
from pathlib import Path

import trio
import trio.testing

from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, MINUTE
from recorder.roll.maintenance import maintain
from recorder.venues.simulator import open_simulator
from tests.golden.reading import READINGS, read
from tests.harness import frames
from tests.harness.daemons import all_live, capturing, feed
from tests.harness.history import History
from tests.harness.journals import Script, roll
from tests.harness.truth import all_channels


async def record(folder):
    async with open_simulator(rate=0) as sim:
        sim["bitget"].add_account("made-up-KEY", "made-up-PASSPHRASE", secret="made-up-SECRET")
        os.environ.update({f"BITGET_API_{n}": f"made-up-{n}" for n in ("KEY", "PASSPHRASE", "SECRET")})
        feeds = [feed(venue, all_channels(venue), ["SOL/USDT"]) for venue in sim]
        feeds.append(
            feed(sim["bitget"], ["orders", "fills", "positions"], market="usdt-futures", private=True)
        )
        # The second run stays unrolled. It is sent the first one's trades again, which must not land twice.
        for run in range(2):
            async with capturing(folder, *feeds) as capture:
                await all_live(capture)
                for venue in sim:
                    venue.step(4)
                sim["bitget"].push_private()
                await trio.sleep(2)
            if run == 0:
                roll(folder / "data")


def make(folder):
    folder.mkdir()  # an existing one is never made again
    data, now = folder / "data", time.time_ns()
    History(data, steps=140, start=now - now % DAY - DAY - 20 * MINUTE)
    roll(data)
    maintain(LocalFolder(data), "bitget")
    trio.run(record, folder, clock=trio.testing.MockClock(autojump_threshold=0.02))
    script = Script(data, start=time.time_ns())
    script.send(frames.bitget_trades(10**6, 10**6 + 1, symbol="XRPUSDT"), b"\xff not a frame")
    script.crash()
    for name in READINGS.keys() - {"lists"}:
        (folder / f"{name}.jsonl.gz").write_bytes(gzip.compress(read(data, name).encode(), mtime=0))
    shutil.rmtree(data / "run")


if __name__ == "__main__":
    make(Path(sys.argv[1]))

"""Makes the golden archive of a release, in that release's checkout.

    python -m tests.golden.make_release tests/golden/release-NAME

All its data is made up. It has every market of Binance, OKX and Bybit with their instrument lists and
liquidations, single and aggregated trades, a cut socket with its backfill, and a last run that is not rolled.
"""

import gzip
import shutil
import sys
from pathlib import Path

import trio
import trio.testing

from recorder.venues.simulator import open_simulator
from tests.golden.reading import read
from tests.harness.daemons import all_live, capturing, feed
from tests.harness.journals import roll

USUAL = ["trades", "books", "tickers", "candles:1m"]
FEEDS = [
    ("binance", "spot", "SOL/USDT", [*USUAL, "bookTicker"]),
    ("binance", "usdt-futures", "SOL/USDT", [*USUAL, "aggTrade", "markPrice", "liquidations"]),
    ("binance", "coin-futures", "BTC/USD", ["trades"]),
    ("okx", "spot", "SOL/USDT", ["trades"]),
    ("okx", "swap", "SOL/USDT", [*USUAL, "funding-rate", "liquidations"]),
    ("bybit", "spot", "SOL/USDT", ["trades"]),
    ("bybit", "linear", "SOL/USDT", [*USUAL, "liquidations"]),
    ("bybit", "inverse", "BTC/USD", ["trades"]),
]


async def record(folder):
    async with open_simulator(rate=0) as sim:
        feeds = [
            feed(sim[exchange], channels, [symbol], market, rest_url=sim[exchange].rest_url)
            for exchange, market, symbol, channels in FEEDS
        ]
        for steps in (12, 2):
            async with capturing(folder, *feeds) as capture:
                await all_live(capture)
                await trio.sleep(2)
                for _ in range(steps):
                    sim.step()
                    await trio.sleep(0.1)
                if steps > 2:
                    sim["okx"].cut_all()
                    sim.step(2)
                    await trio.sleep(10)
            if steps > 2:
                roll(folder / "data")


def make(folder):
    folder.mkdir()  # an existing one is never made again
    trio.run(record, folder, clock=trio.testing.MockClock(autojump_threshold=0.05))
    for name in ("events", "frames", "lists"):
        (folder / f"{name}.jsonl.gz").write_bytes(
            gzip.compress(read(folder / "data", name).encode(), mtime=0)
        )
    shutil.rmtree(folder / "data" / "run")


if __name__ == "__main__":
    make(Path(sys.argv[1]))

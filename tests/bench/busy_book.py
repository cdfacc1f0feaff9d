"""Following one busy book for an hour, in CPU time, beside hftbacktest stepping through our export of it."""

import resource
import subprocess
import sys
from functools import partial
from pathlib import Path

from recorder import Archive, OrderBook
from recorder.base.times import HOUR, MINUTE, SECOND, parse_time
from recorder.operate.cli import cli
from tests.bench.measuring import (
    ROOT,
    command_cost,
    cpu_seconds,
    folder_size,
    isolated,
    report,
    scratch,
    side_by_side,
)
from tests.bench.site_pages import report_pages

GENERATOR = ROOT.parent / "shared/tools/busy_symbol.py"
START = parse_time("2026-11-16")
BOOK = "binance", "BTCUSDT"
PAGES = {
    "the front page": "/",
    "the page of the hour": "/symbol?symbol=BTCUSDT",
    "the page of a minute": "/symbol?symbol=BTCUSDT&from=2026-11-16T00:58&to=2026-11-16T00:59",
    "the page of an instant": "/instant?symbol=BTCUSDT&at=2026-11-16T00:59",
    "the streams page": "/streams",
}


def hftbacktest_seconds(events):
    """From the `.npz` file, with the best bid and ask read every 100 ms. Compiling is not counted."""
    import hftbacktest
    from numba import njit

    @njit
    def step_through(backtest, steps):
        total = 0.0
        while steps and backtest.elapse(100_000_000) == 0:
            depth = backtest.depth(0)
            total += depth.best_ask - depth.best_bid
            steps -= 1
        return total

    def run(steps):
        asset = hftbacktest.BacktestAsset().data([events]).linear_asset(1.0).constant_order_latency(1, 1)
        asset = asset.risk_adverse_queue_model().no_partial_fill_exchange().trading_value_fee_model(0, 0)
        backtest = hftbacktest.HashMapMarketDepthBacktest([asset.tick_size(0.1).lot_size(0.001)])
        step_through(backtest, steps)
        backtest.close()

    run(1)
    return cpu_seconds(partial(run, 10**9))


def sample_every_100ms(data, end):
    assert Archive(data).sample_books(*BOOK, end=end, every="100ms", depth=10).is_known.any()


def sample_every_change(data, end):
    assert Archive(data).sample_books(*BOOK, end=end, every=None, depth=10).is_known.any()


def replay_into_order_book(data, end):
    book, spreads = OrderBook(), 0
    for event in Archive(data).replay(*BOOK, end=end, table="books"):
        book.apply(event)
        if book.is_known:
            spreads += book.asks[0][0] - book.bids[0][0]
    assert spreads > 0


def replay_best_levels(data, end):
    spreads = 0
    for event in Archive(data).replay(*BOOK, end=end, table="books", depth=10):
        if not event.in_gap:
            spreads += event.asks[0][0] - event.bids[0][0]
    assert spreads > 0


def book_at_the_end(data, end):
    assert Archive(data).book_at(*BOOK, end - SECOND, beyond_reach=True).bids


def export_snapshots(data, end):
    words = "export", "--data", data, "--format", "tardis", "--type", "book_snapshot_25", "--to", str(end)
    cli([*words, "--out", f"{Path(data).parent}/tardis/"], standalone_mode=False)


WORK = {  # and the most that each may take, as a multiple of hftbacktest's time
    '`sample_books(every="100ms", depth=10)`': (sample_every_100ms, 2),
    "`sample_books(every=None, depth=10)`": (sample_every_change, 2),
    "`replay` into an `OrderBook`": (replay_into_order_book, 5),
    "`replay(depth=10)`": (replay_best_levels, None),
    "`book_at`, in the hour's last second": (book_at_the_end, 0.3),
    "Export of `book_snapshot_25`": (export_snapshots, 5),
}


def our_seconds(name, data):
    work, _ = WORK[name]
    work(data, START + 2 * SECOND)  # imports are not counted
    return cpu_seconds(partial(work, data, START + HOUR))


def peak_megabytes(name, data, hours):
    work, _ = WORK[name]
    work(data, START + hours * HOUR)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def load_megabytes(data, categorical):
    """How far `load` raises the process's peak, and the size of its result."""
    Archive(data).load("books", end=START + SECOND)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    result = Archive(data).load("books", categorical=categorical)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return (peak - before) / 1e6, int(result.memory_usage().sum()) / 1e6


def record(folder, hours):
    lines, data = folder / "busy.txt", folder / "data"
    subprocess.run([sys.executable, GENERATOR, lines, str(hours * HOUR // MINUTE)], check=True)
    market = "--exchange", "binance", "--market", "usdt-futures"
    command_cost("import", "--format", "tardis", *market, "--data", data, lines)
    lines.unlink()
    command_cost("roll", "--data", data)
    return data


def speed():
    with scratch() as folder:
        data, events = record(folder, 1), folder / "events.npz"
        command_cost("export", "--data", data, "--out", events)
        contenders = [partial(isolated, our_seconds, name, data) for name in WORK]
        peer, *ours = side_by_side(partial(isolated, hftbacktest_seconds, events), *contenders)
        for (name, (_, most)), seconds in zip(WORK.items(), ours, strict=True):
            report(f"A busy hour: {name}, beside hftbacktest", seconds, peer, "s", at_most=most)
        report(
            "A busy hour: Parquet of its book", folder_size(data / "parquet/binance/books") / 1e6, unit="MB"
        )

        for categorical in (False, True):
            work = f'A busy hour: peak of `load("books", categorical={categorical})`, beside its result'
            report(work, *isolated(load_megabytes, data, categorical), "MB", at_most=1.3)
        report_pages(data, "A busy hour", PAGES, at_most=2)


def memory():
    with scratch() as folder:
        data = record(folder, 10)
        for name in list(WORK)[2:]:  # a table of samples grows with the span, as it must
            peaks = [isolated(peak_megabytes, name, data, hours) for hours in (10, 1)]
            report(f"Peak memory of {name}, 10 busy hours beside 1", *peaks, "MB", at_most=1.25)

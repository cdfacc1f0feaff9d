"""Queries and whole-archive jobs, on an archive of 500 symbols and on one ten times as long."""

from functools import partial
from itertools import product
from pathlib import Path

import pyarrow.parquet as pq

from recorder import Archive, OrderBook
from recorder.base.times import HOUR, MINUTE
from tests.bench.measuring import command_cost, folder_size, isolated, report, scratch, seconds, side_by_side
from tests.bench.workload import START, symbols, write_hours
from tests.harness import frames
from tests.harness.journals import Script

FRAMES_AN_HOUR = 250_000


def read_seconds(data, bare):
    paths = sorted(Path(data).glob("parquet/*/*/*/*.parquet"))
    pq.read_table(paths[-1]), Archive(data).load("trades", end=START + MINUTE)  # imports are not counted
    if bare:
        return seconds(lambda: sum(len(pq.read_table(path)) for path in paths))
    return seconds(
        lambda: sum(len(rows) for batch in Archive(data).replay_batches() for rows in batch.values())
    )


def queries(data, hour):
    """Milliseconds, each query through a new `Archive` and for another symbol."""
    start, names = START + hour * HOUR, iter(f"S{at:03}USDT" for at in range(3, 500, 7))
    return side_by_side(
        lambda: 1000 * seconds(lambda: Archive(data).book_at("bitget", next(names), start + 50 * MINUTE)),
        lambda: (
            1000 * seconds(lambda: Archive(data).load("books", "bitget", next(names), start, start + HOUR))
        ),
        repeats=31,
    )


def add_contracts(data):
    """A list of 500 contracts, and an hour of their tickers and trades."""
    names = symbols(500)
    with Script(data, start=START + HOUR) as script:
        rows = [{"symbol": n, "baseCoin": n[:4], "quoteCoin": "USDT", "status": "online"} for n in names]
        script.reply(("usdt-futures", "", "instruments"), {"code": "00000", "data": rows})
        for step, name in product(range(25), names):
            script.wait(0.28)
            ms, where = script.now // 10**6, {"symbol": name, "market": "USDT-FUTURES"}
            ticker = {"lastPr": "1", "fundingRate": f"0.000{step // 5}", "ts": str(ms)}
            script.send(frames.bitget("ticker", [ticker], "snapshot", **where))
            script.send(frames.bitget("trade", [frames.bitget_trade(step, ms)], **where))


def symbol_hour_seconds(data):
    """The slowest of five calls, each through a new `Archive` and for another symbol."""
    spot, futures = ({"start": START + at * HOUR, "end": START + (at + 1) * HOUR} for at in (0, 1))

    def maintained(archive, name):
        book = OrderBook()
        for event in archive.replay(symbol=name, channel="books", **spot):
            book.apply(event)
        return book.bids

    calls = {
        "`quotes`": lambda archive, name: archive.quotes(symbol=name, **spot),
        "`trades_with_quotes`": lambda archive, name: archive.trades_with_quotes(symbol=name, **spot),
        "`funding`": lambda archive, name: archive.funding(symbol=name, **futures),
        "`instruments`": lambda archive, name: archive.instruments(symbol=name),
        "`load(normalize=True)`": lambda archive, name: archive.load(
            "trades", symbol=name, normalize=True, **futures
        ),
        "`scan`": lambda archive, name: archive.scan("books", symbol=name, **spot).to_table(),
        "`replay_batches(columns=)`": lambda archive, name: list(
            archive.replay_batches(symbol=name, columns=["price"], **spot)
        ),
        "`replay` into an `OrderBook`": maintained,
    }

    def timed(call, name):
        def work():
            assert len(call(Archive(data), name))

        return seconds(work)

    timed(calls["`scan`"], "S000USDT"), timed(calls["`quotes`"], "S000USDT")  # imports are not counted
    return {work: max(timed(call, name) for name in symbols(500)[3::100]) for work, call in calls.items()}


def symbol_hours():
    with scratch() as folder:
        data = folder / "data"
        write_hours(data, 1, FRAMES_AN_HOUR)
        add_contracts(data)
        for job in ("roll", "compact"):
            command_cost(job, "--data", data)
        taken = isolated(symbol_hour_seconds, data)
        one = "--data", data, "--symbol", "S250USDT", "--from", START, "--to", START + HOUR
        taken["`ls`, the whole command"] = command_cost("ls", *one)[0]
        for layout in ("parquet", "nautilus"):
            job = "export", "--format", layout, "-o", folder / layout
            taken[f"`export --format {layout}`, the whole command"] = command_cost(*job, *one)[0]
        for work, time in taken.items():
            report(f"One symbol-hour of 500: {work}", 1000 * time, unit="ms", at_most=1000)


def archives():
    symbol_hours()
    with scratch() as folder:
        short, long, costs = folder / "1", folder / "10", {}
        for data in (short, long):
            write_hours(data, int(data.name), FRAMES_AN_HOUR)
            jobs = {
                "roll": ["--jobs", 1],
                "compact": [],
                "replay": [],
                "export": ["--table", "books"],
                "export --format parquet": ["-o", folder / "parquet"],
                "export --format nautilus": ["--symbol", "S00*", "-o", folder / "catalog"],
            }
            for job, options in jobs.items():
                costs.setdefault(job, []).append(command_cost(*job.split(), *options, "--data", data))
        for job, ((time_1, memory_1), (time_10, memory_10)) in costs.items():
            report(f"`{job}` of 10 hours beside 1 hour, time", time_10, time_1, "s", at_most=11)
            report(f"`{job}` of 10 hours beside 1 hour, peak memory", memory_10, memory_1, "MB")
        report(
            "The most memory of those",
            max(cost[1] for each in costs.values() for cost in each),
            unit="MB",
            at_most=500,
        )
        timings = [partial(isolated, read_seconds, long, bare) for bare in (False, True)]
        report("Replay to Arrow batches, beside a bare scan", *side_by_side(*timings), "s", at_most=3)
        pairs = zip(isolated(queries, long, 9), isolated(queries, short, 0), strict=True)
        for work, pair in zip(("`book_at`", "One symbol-hour of books"), pairs, strict=True):
            report(f"{work}, in 10 hours beside 1 hour", *pair, "ms", at_most=1.5)
        for name in ("journal", "parquet"):
            report(
                f"Size of `{name}` for the made-up frames",
                folder_size(long / name) / 10 / FRAMES_AN_HOUR,
                unit="B/frame",
            )

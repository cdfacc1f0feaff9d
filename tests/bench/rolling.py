"""The roll against the plain way of making Parquet from frames, and the size of what it writes."""

import json
import shutil
from itertools import chain

import pyarrow as pa
import pyarrow.parquet as pq
import trio
import trio.testing

from recorder.base.storage.folder import LocalFolder
from recorder.journal.blocks import Kind
from recorder.journal.reader import journal_records
from recorder.roll.jobs import roll_all
from recorder.venues import EXCHANGES, decoder_of, venue_of
from recorder.venues.simulator import open_simulator
from tests.bench.measuring import command_cost, folder_size, isolated, report, scratch, seconds, side_by_side
from tests.bench.workload import write_journal
from tests.harness.captures import received_lines
from tests.harness.daemons import all_live, capturing, feed
from tests.harness.truth import all_channels
from tests.venues import reference

REAL_REPEATS, SIMULATED_MEGABYTES = 50, 10


def frames_of(data, exchange):
    records = (record for _, record in journal_records(LocalFolder(data), exchange))
    return [(record.ts, record.payload) for record in records if record.kind < Kind.REPLY]


def roll_seconds(data, exchange, jobs):
    for name in ("parquet", "checkpoints"):
        shutil.rmtree(f"{data}/{name}", ignore_errors=True)
    decoder_of(exchange), pa.array([1])  # imports are not counted, on either side
    return seconds(lambda: roll_all(LocalFolder(data), jobs=jobs))


def plain_book_rows(frames):
    rows = []
    for ts, payload in frames:
        frame = json.loads(payload)
        arg, (book,) = frame["arg"], frame["data"]
        event, is_snapshot = int(book["ts"]) * 10**6, frame["action"] == "snapshot"
        for side in ("bid", "ask"):
            rows += [
                {
                    "ts_recv": ts, "ts_event": event, "exchange": "bitget", "market": arg["instType"],
                    "symbol": arg["instId"], "channel": arg["channel"], "is_snapshot": is_snapshot,
                    "side": side, "price": float(price), "size": float(size), "checksum": book["checksum"],
                }
                for price, size in book[f"{side}s"]
            ]  # fmt: skip
    return {"books": rows}


def plain_rows(frames, exchange):
    tables, market = {}, venue_of(exchange).markets[0]
    for ts, payload in frames:
        if found := reference.decode(exchange, market, payload):
            names = ("ts_recv", "exchange", "market", *reference.FIELDS[found[0]])
            tables.setdefault(found[0], []).extend(
                dict(zip(names, (ts, exchange, market, *row), strict=True)) for row in found[1]
            )
    return tables


def plain_seconds(data, exchange, real):
    """It is handed the frames in memory, and neither checks, sorts nor syncs anything."""
    frames = frames_of(data, exchange)
    pa.array([1])

    def work():
        for at in range(0, len(frames), 5000):
            part = frames[at : at + 5000]
            for name, rows in (plain_book_rows(part) if real else plain_rows(part, exchange)).items():
                pq.write_table(pa.Table.from_pylist(rows), f"{data}/plain-{name}.parquet", compression="zstd")

    return seconds(work)


def real_books(captures):
    payloads = [text.encode() for _, text in sorted(received_lines(captures)) if '"checksum"' in text]
    megabytes = sum(map(len, payloads)) * REAL_REPEATS / 1e6
    with scratch() as data:
        write_journal(data, payloads * REAL_REPEATS, 10**6)
        one, plain = side_by_side(
            lambda: megabytes / isolated(roll_seconds, data, "bitget", 1, cores=1),
            lambda: megabytes / isolated(plain_seconds, data, "bitget", True, cores=1),
        )
    report("Roll of real book frames, one core", one, plain, "MB/s", at_least=5)


async def record(folder, exchange):
    async with open_simulator(rate=0, extra_symbols=7, keep_trades=False) as sim:
        venue = sim[exchange]
        async with capturing(
            folder, feed(venue, all_channels(venue), venue.symbols()), buffer="1GB"
        ) as capture:
            await all_live(capture)
            for _ in range(200):
                venue.step(5)
                await trio.sleep(0.1)


def venues():
    for exchange in EXCHANGES:
        with scratch() as folder:
            trio.run(record, folder, exchange, clock=trio.testing.MockClock(autojump_threshold=0.003))
            payloads = [payload for _, payload in frames_of(folder / "data", exchange)]
            # Each pass has symbols of its own, so that every row lands.
            passes = -(-SIMULATED_MEGABYTES * 10**6 // sum(map(len, payloads)))
            renamed = (
                [p.replace(b"USDT", b"USD%d" % n).replace(b"usdt", b"usd%d" % n) for p in payloads]
                for n in range(passes)
            )
            write_journal(data := folder / "long", chain.from_iterable(renamed), 10**5, exchange=exchange)
            count = len(payloads) * passes
            ours, plain = side_by_side(
                lambda data=data, exchange=exchange: isolated(roll_seconds, data, exchange, 1, cores=1),
                lambda data=data, exchange=exchange: isolated(plain_seconds, data, exchange, False, cores=1),
            )
        size = sum(map(len, payloads)) // len(payloads)
        report(
            f"Roll of simulated {exchange} frames ({size:,} B), one core",
            count / ours,
            count / plain,
            "frames/s",
        )


def parquet_size(captures):
    with scratch() as data:
        command_cost("import", "--format", "cryptofeed", *captures, "--data", data)
        command_cost("roll", "--data", data)
        command_cost(
            "export",
            "--data",
            data,
            "--format",
            "tardis",
            "--type",
            "incremental_book_L2",
            "--out",
            data / "csv",
        )
        sizes = (folder_size(data / name) / 1000 for name in ("parquet/bitget/books", "csv"))
        report("Parquet of the real books, beside Tardis csv.gz", *sizes, "kB", at_most=0.7)

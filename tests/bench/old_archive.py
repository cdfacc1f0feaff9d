"""Questions to an archive of a year, in CPU time: many streams, with one trade a day each."""

from functools import partial

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, HOUR, day_of, parse_time
from recorder.catalog.checkpoint import Checkpoint, read_checkpoints
from recorder.catalog.parquet import stage_file
from recorder.roll.commit import commit
from recorder.venues import decoder_of
from tests.bench.measuring import command_cpu, cpu_seconds, isolated, report, scratch, side_by_side
from tests.bench.site_pages import report_pages
from tests.harness import frames
from tests.harness.journals import Script, roll

START = parse_time("2025-01-01")
SYMBOL = "S00500USDT"
BOOK = "bitget", "S00000USDT"
PAGES = {
    "the front page": "/",
    "the streams page": "/streams",
    "a search": "/streams?q=s005&day=2025-06-01",
    "the page of a symbol's last day": f"/symbol?symbol={BOOK[1]}",
    "the page of its month": f"/symbol?symbol={BOOK[1]}&from=2025-06-01&to=2025-07-01",
    "the page of its year": f"/symbol?symbol={BOOK[1]}&from=2025-01-01&to=2026-01-01",
    "the page of an instant": f"/instant?symbol={BOOK[1]}&at=2025-06-01T01:00:01",
}


def write_days(data, days, streams):
    """One run of a recorder. The first symbol also has a book, a ticker and candles."""
    with Script(data, start=START, every=DAY) as script:
        for day in range(days):
            script.now = START + day * DAY + HOUR
            ms = script.now // 10**6
            for number in range(streams):
                trade = frames.bitget_trade(day + 1, script.now // 10**6)
                script.send(frames.bitget("trade", [trade], symbol=f"S{number:05}USDT", ts=ms))
            script.send(frames.bitget_book(day + 1, day, {5: day + 1}, {6: 1}, symbol=BOOK[1], ts=ms))
            script.send(frames.bitget_ticker(day + 1, ms, symbol=BOOK[1]))
            script.send(frames.bitget_candle(ms, 1, 1, symbol=BOOK[1], ts=ms))
    roll(data)


def copy_first_day(data, days):
    """Its trades, moved on by whole days, as days whose journal retention has deleted.

    Recording and rolling a year of a whole market would take half an hour.
    """
    folder = LocalFolder(data)
    (first,) = read_checkpoints(folder, "bitget")
    (file,) = [file for file in first.files if file.table == "trades"]
    rows = pq.read_table(data / first.file_path(file), partitioning=None)
    for day in range(1, days):
        shift = day * DAY
        checkpoint = Checkpoint(
            first.format, first.journal, day_of(START + shift), first.writer, first.numbers
        )
        checkpoint.through = first.through + shift
        checkpoint.rules = first.rules
        checkpoint.frozen = True
        checkpoint.extents = [
            extent._replace(first=extent.first + shift, last=extent.last + shift)
            for extent in first.extents
            if extent.table == "trades"
        ]
        moved = rows
        for name in ("ts_recv", "ts_event"):
            times = pc.add(rows[name], pa.scalar(shift, pa.duration("ns")))
            moved = moved.set_column(rows.column_names.index(name), name, times)
        checkpoint.files = [stage_file(folder, checkpoint, decoder_of("bitget").tables["trades"], [moved])]
        commit(folder, checkpoint)
    roll(data)  # for the index


def windowed_seconds(*archives):
    """Each call for one day, through a new `Archive` of each folder in turn."""
    day = {"start": START + 10 * DAY, "end": START + 11 * DAY}
    calls = {
        "`bars`": lambda archive: archive.bars(symbol=SYMBOL, every="1h", **day),
        "`candles`": lambda archive: archive.candles(*BOOK, **day),
        "`load`": lambda archive: archive.load("trades", symbol=SYMBOL, normalize=True, **day),
        "`replay`": lambda archive: list(archive.replay(*BOOK, **day)),
        "`trades_with_quotes`": lambda archive: archive.trades_with_quotes(*BOOK, **day),
        "`sample_books`": lambda archive: archive.sample_books(*BOOK, every="1m", **day),
        "`coverage`": lambda archive: archive.coverage(symbol=SYMBOL, **day),
    }

    def timed(call, data):
        def work():
            assert len(call(Archive(data)))

        return cpu_seconds(work)

    return {
        name: side_by_side(*(partial(timed, call, data) for data in archives), repeats=31)
        for name, call in calls.items()
    }


def year_seconds(data, with_duckdb):
    def ours(end=None):
        return Archive(data).load("trades", symbol=SYMBOL, end=end)

    def theirs(days="*"):
        files = f"{data}/parquet/bitget/trades/{days}/*.parquet"
        return duckdb.sql(f"select * from '{files}' where symbol = '{SYMBOL}' order by ts_recv").df()

    ours(START + DAY), theirs("date=2025-01-01")  # imports are not counted
    return cpu_seconds(theirs if with_duckdb else ours)


def report_year(data, streams, *, has_targets):
    contenders = (partial(isolated, year_seconds, data, with_duckdb) for with_duckdb in (False, True))
    work = f"A year of {streams:,} streams: one symbol's trades, beside DuckDB"
    report(work, *side_by_side(*contenders), "s", at_most=2 if has_targets else None)
    (listing,) = side_by_side(partial(command_cpu, "ls", "--data", data, "--symbol", SYMBOL))
    work = f"A year of {streams:,} streams: `ls` of one symbol, with its start"
    report(work, listing, unit="s", at_most=2 if has_targets else None)


def thousand_streams():
    with scratch() as folder:
        write_days(folder / "year", 365, 1000)
        write_days(folder / "tenth", 36, 1000)
        for call, (year, tenth) in isolated(windowed_seconds, folder / "year", folder / "tenth").items():
            report(f"One day's {call}, in 365 days beside 36", 1000 * year, 1000 * tenth, "ms", at_most=1.5)
        report_year(folder / "year", 1000, has_targets=True)
        report_pages(folder / "year", "A year of 1,000 streams", PAGES, at_most=1)


def whole_market():
    with scratch() as folder:
        write_days(folder, 1, 17_000)
        copy_first_day(folder, 365)
        report_year(folder, 17_000, has_targets=False)

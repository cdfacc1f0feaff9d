"""The made-up market of the archive's state machine, and a plain reader. They share nothing with the product.

The market makes a trade and a book update at each of its ticks, which lie around the midnights of four days.
"""

import os
from collections import Counter
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple
from unittest import mock

import pyarrow.parquet as pq

from recorder.base.times import DAY, MILLISECOND, SECOND, day_of, day_start

FIRST_DAY = day_start("2026-03-02")
# Three ticks after each midnight and three before the next; no two lie in one minute.
TICKS = [FIRST_DAY + day * DAY + s * SECOND for day in range(4) for s in (30, 90, 150, -150, -90, -30)]
TICKS = sorted(ts + DAY if ts % DAY > DAY // 2 else ts for ts in TICKS)
RESENT = 8  # trades that a new subscription is sent again; they reach back two days
taken = Counter()  # steps, by kind


class Input(NamedTuple):
    """What one recording, capture or history file gives the archive."""

    trades: set  # (symbol, trade, day on which it was received)
    live: set  # (symbol, trade) that came when it was made
    book_ticks: set  # (symbol, tick) that came with a snapshot before it


def bids_at(tick):
    return {100 + n / 10: n + 1 for n in range(tick + 1)}


def book_frame(symbol, tick, is_snapshot):
    bids = list(bids_at(tick).items())
    row = {
        "bids": [[str(price), str(size), "0", "1"] for price, size in (bids if is_snapshot else bids[-1:])],
        "asks": [["200", "1", "0", "1"]] if is_snapshot else [],
        "ts": str(TICKS[tick] // MILLISECOND),
        "seqId": tick + 10,
        "prevSeqId": -1 if is_snapshot else tick + 9,
    }
    action = "snapshot" if is_snapshot else "update"
    return {"arg": {"channel": "books", "instId": symbol}, "action": action, "data": [row]}


def trade_frame(symbol, ticks):
    rows = [
        {
            "tradeId": str(tick + 1),
            "px": "100.5",
            "sz": "2",
            "side": "buy",
            "ts": str(TICKS[tick] // MILLISECOND),
        }
        for tick in ticks
    ]
    return {"arg": {"channel": "trades-all", "instId": symbol}, "data": rows}


def messages(symbol, span, *, thin=False, opens=True):
    """(time, frame, the trades in it). A thin copy lacks the trades between its ends."""
    for tick in span:
        is_first = opens and tick == span[0]
        yield TICKS[tick], book_frame(symbol, tick, is_first), []
        if not thin or tick in (span[0], span[-1]):
            ticks = range(max(0, tick - RESENT) if is_first else tick, tick + 1)
            yield TICKS[tick] + 10 * MILLISECOND, trade_frame(symbol, ticks), ticks


def rows_of(data, table):
    """As a plain reader sees them."""
    files = sorted(data.glob(f"parquet/okx/{table}/*/*.parquet"))
    return [row for path in files for row in plain_rows(path)]


rows_by_name = {}


def plain_rows(path):
    """A file's name is never used for other rows, so each is read once."""
    if path.name not in rows_by_name:
        table = pq.ParquetFile(path).read(use_threads=False)
        for name in ("ts_recv", "ts_event", "ts_start", "ts_end"):
            if name in table.column_names:
                table = table.set_column(table.column_names.index(name), name, table[name].cast("int64"))
        rows_by_name[path.name] = table.to_pylist()
    return rows_by_name[path.name]


def contents(data, after_day="", but_trades=()):
    def key(row, table):  # a gap's stamp depends on where the roll's batches ended
        return repr([value for name, value in row.items() if (table, name) != ("gaps", "ts_recv")])

    def counts(row, table):
        if table == "trades" and (row["symbol"], int(row["trade_id"]) - 1) in but_trades:
            return False
        return day_of(row["ts_recv"]) > after_day

    return {
        name: sorted(key(row, name) for row in rows_of(data, name) if counts(row, name))
        for name in ("trades", "books", "gaps")
    }


class PowerCut(BaseException):
    pass


@contextmanager
def dying_at(step):
    """From that durable file operation on, none succeeds. fsync only counts: no power is really lost."""
    steps = count()

    def failing(real):
        def call(*args, **options):
            if step is not None and next(steps) >= step:
                raise PowerCut
            return real(*args, **options)

        return call

    patches = {name: failing(getattr(os, name)) for name in ("rename", "replace", "link", "unlink", "rmdir")}
    try:
        with mock.patch.multiple(os, fsync=failing(lambda descriptor: None), **patches):
            yield
    except PowerCut:
        taken["(cut off)"] += 1


def group_frames(rows):
    found = {}
    for row in rows:
        found.setdefault((row["symbol"], row["ts_recv"]), []).append(row)
    return found

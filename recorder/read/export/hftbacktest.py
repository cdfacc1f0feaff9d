"""hftbacktest's event arrays, an `.npz` per instrument and day."""

import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import numpy.typing as npt

from recorder.arrays.columns import floats, integers
from recorder.arrays.types import Floats, Indices
from recorder.read.export.files import replacing, safe_name
from recorder.read.present.symbol_days import SymbolDay, as_differences
from recorder.read.scan.columns import is_word

EVENT = np.dtype(
    [
        *(("ev", "u8"), ("exch_ts", "i8"), ("local_ts", "i8"), ("px", "f8"), ("qty", "f8")),
        *(("order_id", "u8"), ("ival", "i8"), ("fval", "f8")),
    ],
    align=True,
)
DEPTH, TRADE, CLEAR, SNAPSHOT = 1, 2, 3, 4
EXCHANGE, LOCAL, BUY, SELL = 0x80000000, 0x40000000, 0x20000000, 0x10000000
_BLOCK = 2**16

Events: TypeAlias = npt.NDArray[np.void]


def file_path(day: SymbolDay) -> Path:
    name = f"{safe_name(day.symbol)}_{day.day.replace('-', '')}.npz"
    return Path(day.exchange, safe_name(day.market), name)


def _events(
    kinds: Indices, exchange_ts: Indices, local_ts: Indices, price: Floats | float, size: Floats | float
) -> Events:
    events = np.zeros(len(kinds), EVENT)
    events["ev"], events["local_ts"], events["px"], events["qty"] = kinds, local_ts, price, size
    events["exch_ts"] = np.where(exchange_ts > 0, exchange_ts, local_ts)
    return events


def _trades(day: SymbolDay) -> Iterator[Events]:
    for table in day.rows("trades", ["ts_event", "price", "size", "side", "is_history"]):
        kinds = TRADE | np.where(is_word(table["side"], "buy"), BUY, SELL)
        times = integers(table, "ts_event"), integers(table, "ts_recv")
        yield _events(kinds, *times, floats(table, "price"), floats(table, "size"))[
            integers(table, "is_history") == 0
        ]


def _books(day: SymbolDay) -> Iterator[Events]:
    for changes in as_differences(day):
        counts, keys = np.diff(changes.bounds), changes.levels[:, 0]
        kinds = np.repeat(np.where(changes.is_snapshot, SNAPSHOT, DEPTH), counts) | np.where(
            np.signbit(keys), BUY, SELL
        )
        times = np.repeat(changes.event, counts), np.repeat(changes.ts, counts)
        events = _events(kinds, *times, np.abs(keys), changes.levels[:, 1])
        whole = np.repeat(np.flatnonzero(changes.is_snapshot), 2)
        sides = np.tile([CLEAR | BUY, CLEAR | SELL], len(whole) // 2)
        clears = _events(
            sides, changes.event[whole], changes.ts[whole], np.nan, 0
        )  # no price: the whole side
        events = np.insert(events, changes.bounds[whole], clears)
        yield events[(events["qty"] > 0) | (events["ev"] & 0xFF != SNAPSHOT)]


def _spooled(blocks: Iterator[Events], file: IO[bytes]) -> tuple[int, int]:
    """Writes a source's events. Returns how many, and how far the venue's clock was ahead of ours at most."""
    count = lead = reached = 0
    for events in (events for events in blocks if len(events)):
        # Book frames must apply in their order, whatever their stamps say.
        events["exch_ts"] = np.maximum.accumulate(np.maximum(events["exch_ts"], reached))
        count, reached = count + len(events), int(events["exch_ts"][-1])
        lead = max(lead, int((events["exch_ts"] - events["local_ts"]).max()))
        file.write(events.data)
    return count, lead


def _read(file: IO[bytes], at: int, lead: int) -> Events:
    file.seek(at * EVENT.itemsize)
    events = np.frombuffer(file.read(_BLOCK * EVENT.itemsize), EVENT).copy()
    events["local_ts"] += lead
    return events


def _interleaved(files: list[IO[bytes]], lead: int) -> Iterator[Events]:
    """Each event as the exchange sees it and as the strategy does, merged by those two times.

    On equal times the exchange goes first, and a trade goes before the change of the book that it caused.
    """
    views = [
        (file, clock, flag) for clock, flag in (("exch_ts", EXCHANGE), ("local_ts", LOCAL)) for file in files
    ]
    done = [0] * len(views)
    while True:
        blocks = {at: block for at, view in enumerate(views) if len(block := _read(view[0], done[at], lead))}
        if not blocks:
            return
        horizon, first = min((block[views[at][1]][-1], at) for at, block in blocks.items())
        due, times = [], []
        for at, block in blocks.items():
            _, clock, flag = views[at]
            block = block[: np.searchsorted(block[clock], horizon, "right" if at <= first else "left")]
            block["ev"] |= flag
            done[at] += len(block)
            due.append(block)
            times.append(block[clock])
        yield np.concatenate(due)[np.argsort(np.concatenate(times), kind="stable")]


def write_events(day: SymbolDay, path: Path) -> int:
    """Returns the number of rows. Local times move forward together if any precedes the venue's."""
    with tempfile.TemporaryFile() as trades, tempfile.TemporaryFile() as books:
        counts, leads = zip(_spooled(_trades(day), trades), _spooled(_books(day), books), strict=True)
        rows: int = 2 * sum(counts)
        if rows:
            with (
                replacing(path) as temporary,
                zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
                archive.open("data.npy", "w", force_zip64=True) as member,
            ):
                layout = {
                    "descr": np.lib.format.dtype_to_descr(EVENT),
                    "fortran_order": False,
                    "shape": (rows,),
                }
                np.lib.format.write_array_header_1_0(member, layout)
                for events in _interleaved([trades, books], max(leads)):
                    member.write(events.tobytes())
    return rows

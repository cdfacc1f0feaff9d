"""hftbacktest's event arrays, an `.npz` per instrument and day."""

import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
import numpy.typing as npt

from recorder.arrays.columns import floats, integers
from recorder.arrays.types import Floats, Indices
from recorder.book.array_book import KEY, SIZE, are_bids
from recorder.read.export.files import replacing, safe_name
from recorder.read.present.book_changes import as_differences
from recorder.read.present.symbol_days import SymbolDay, is_in_its_place
from recorder.read.scan.columns import is_word

EVENT = np.dtype(
    [
        *(("ev", "u8"), ("exch_ts", "i8"), ("local_ts", "i8"), ("px", "f8"), ("qty", "f8")),
        *(("order_id", "u8"), ("ival", "i8"), ("fval", "f8")),
    ],
    align=True,
)
DEPTH = 1
TRADE = 2
CLEAR = 3
SNAPSHOT = 4
EXCHANGE = 0x80000000
LOCAL = 0x40000000
BUY = 0x20000000
SELL = 0x10000000
_KIND_BITS = 0xFF
_BLOCK = 2**16

Events: TypeAlias = npt.NDArray[np.void]


@dataclass
class _View:
    """A file of events, in the order of one of their two clocks."""

    file: IO[bytes]
    clock: str
    flag: int
    done: int = 0


def file_path(day: SymbolDay) -> Path:
    name = f"{safe_name(day.symbol)}_{day.day.replace('-', '')}.npz"
    return Path(day.exchange, safe_name(day.market), name)


def _events(
    kinds: Indices, exchange_ts: Indices, local_ts: Indices, price: Floats | float, size: Floats | float
) -> Events:
    events = np.zeros(len(kinds), EVENT)
    events["ev"] = kinds
    events["local_ts"] = local_ts
    events["px"] = price
    events["qty"] = size
    events["exch_ts"] = np.where(exchange_ts > 0, exchange_ts, local_ts)
    return events


def _trades(day: SymbolDay) -> Iterator[Events]:
    for table in day.rows("trades", ["ts_event", "price", "size", "side", "is_history"]):
        kinds = TRADE | np.where(is_word(table["side"], "buy"), BUY, SELL)
        times = integers(table, "ts_event"), integers(table, "ts_recv")
        events = _events(kinds, *times, floats(table, "price"), floats(table, "size"))
        yield events[is_in_its_place(table)]


def _books(day: SymbolDay) -> Iterator[Events]:
    for changes in as_differences(day):
        counts = np.diff(changes.bounds)
        kinds = np.repeat(np.where(changes.is_snapshot, SNAPSHOT, DEPTH), counts)
        kinds |= np.where(are_bids(changes.levels), BUY, SELL)
        times = np.repeat(changes.event, counts), np.repeat(changes.ts, counts)
        events = _events(kinds, *times, np.abs(changes.levels[:, KEY]), changes.levels[:, SIZE])
        # Each snapshot gets two events in front that clear the sides. With no price, each clears all.
        cleared = np.repeat(np.flatnonzero(changes.is_snapshot), 2)
        sides = np.tile([CLEAR | BUY, CLEAR | SELL], len(cleared) // 2)
        clears = _events(sides, changes.event[cleared], changes.ts[cleared], np.nan, 0)
        events = np.insert(events, changes.bounds[cleared], clears)
        yield events[(events["qty"] > 0) | (events["ev"] & _KIND_BITS != SNAPSHOT)]


def _spooled(blocks: Iterator[Events], file: IO[bytes]) -> tuple[int, int]:
    """Writes a source's events. Returns how many, and how far the venue's clock was ahead of ours at most."""
    count = lead = reached = 0
    for events in filter(len, blocks):
        # Book frames must apply in their order, whatever their stamps say.
        events["exch_ts"] = np.maximum.accumulate(np.maximum(events["exch_ts"], reached))
        count += len(events)
        reached = int(events["exch_ts"][-1])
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
        _View(file, clock, flag)
        for clock, flag in (("exch_ts", EXCHANGE), ("local_ts", LOCAL))
        for file in files
    ]
    while True:
        blocks = [(view, block) for view in views if len(block := _read(view.file, view.done, lead))]
        if not blocks:
            return
        # All that is earlier than the end of the block that ends first is complete.
        horizon, first_to_end = min((block[view.clock][-1], at) for at, (view, block) in enumerate(blocks))
        due = []
        times = []
        for at, (view, block) in enumerate(blocks):
            count = np.searchsorted(block[view.clock], horizon, "right" if at <= first_to_end else "left")
            block = block[:count]
            block["ev"] |= view.flag
            view.done += len(block)
            due.append(block)
            times.append(block[view.clock])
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

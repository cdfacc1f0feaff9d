"""The files of a NautilusTrader catalog, which may hold earlier exports."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from recorder.arrays.columns import integers
from recorder.base.errors import RecorderError
from recorder.base.times import SECOND
from recorder.read.export.files import replacing
from recorder.read.present.symbol_days import SymbolDay

TRADES_FOLDER = "trade_tick"
_DELTAS_FOLDERS = "order_book_deltas", "order_book_delta"
_FOLDERS_BY_TABLE = {"trades": [TRADES_FOLDER], "books": _DELTAS_FOLDERS}


class Precision(NamedTuple):
    """Decimal places. NautilusTrader cannot load an instrument whose files differ in them."""

    price: int
    size: int


def catalog_precision(catalog: Path, name: str, days: Sequence[SymbolDay], needed: Precision) -> Precision:
    """That of the instrument's files which this export leaves in place; `needed` if there are none."""
    for table, folders in _FOLDERS_BY_TABLE.items():
        rewritten = [day for day in days if table in day.streams]
        for folder in (catalog / "data" / own / name for own in folders):
            for path in sorted(set(folder.glob("*_*.parquet")) - set(files_within(folder, rewritten))):
                held = _precision_of(path)
                if held.price < needed.price or held.size < needed.size:
                    raise RecorderError(
                        f"{path} has {held.price} decimal places in prices and {held.size} in sizes, and "
                        f"this export of {name} needs {needed.price} and {needed.size}. NautilusTrader "
                        "cannot load both: export all the days in one call, or use another --out"
                    )
                return held
    return needed


def _precision_of(path: Path) -> Precision:
    try:
        metadata = pq.read_schema(path).metadata or {}
        return Precision(int(metadata[b"price_precision"]), int(metadata[b"size_precision"]))
    except (pa.ArrowInvalid, KeyError, ValueError):
        raise RecorderError(f"{path} is no catalog file with a precision; use another --out") from None


def files_within(folder: Path, days: Sequence[SymbolDay]) -> list[Path]:
    """Those whose whole span lies in one of the days."""
    spans = [(_stamp(day.start), _stamp(day.end - 1)) for day in days]
    found = []
    for path in folder.glob("*_*.parquet"):
        begins, _, ends = path.stem.partition("_")
        if any(first <= begins and ends <= last for first, last in spans):
            found.append(path)
    return found


def deltas_folder(data: Path) -> str:
    """Older releases look for the singular, and newer ones for the plural. One is a link to the other."""
    real, link = _DELTAS_FOLDERS
    if (data / link).is_dir() and not (data / link).is_symlink():
        real, link = link, real
    (data / real).mkdir(parents=True, exist_ok=True)
    with suppress(OSError):  # it exists, or the file system has no links
        (data / link).symlink_to(real, target_is_directory=True)
    return real


def write_file(folder: Path, schema: pa.Schema, tables: Iterator[pa.Table]) -> int:
    """The catalog finds a file by the span of `ts_init` in its name. Returns the number of rows."""
    rows = 0
    first = last = 0
    draft = folder / ".draft"
    with replacing(draft) as temporary, pq.ParquetWriter(temporary, schema, compression="zstd") as writer:
        for table in filter(len, tables):
            writer.write_table(table)
            times = integers(table, "ts_init")
            first = first or int(times[0])
            last = int(times[-1])
            rows += len(table)
    try:
        if rows:
            _make_room(folder, _stamp(first), _stamp(last))
            draft.replace(folder / f"{_stamp(first)}_{_stamp(last)}.parquet")
    finally:
        draft.unlink(missing_ok=True)
        if not any(folder.iterdir()):
            folder.rmdir()
    return rows


def _make_room(folder: Path, first: str, last: str) -> None:
    """The spans of two files must not overlap. Those that the new one covers are deleted."""
    covered = []
    for other in folder.glob("*_*.parquet"):
        begins, _, ends = other.stem.partition("_")
        if first <= begins and ends <= last:
            covered.append(other)
        elif begins <= last and ends >= first:
            raise RecorderError(f"{other} already holds part of that time; delete it, or use another --out")
    for other in covered:
        other.unlink()


def _stamp(ts: int) -> str:
    return f"{datetime.fromtimestamp(ts // SECOND, UTC):%Y-%m-%dT%H-%M-%S}-{ts % SECOND:09}Z"

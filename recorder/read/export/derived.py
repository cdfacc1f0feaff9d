"""The tables that an export works out, as the Python calls of the same names do."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import pyarrow as pa

from recorder.base.errors import UsageError
from recorder.base.times import DurationLike
from recorder.read.present.bars import BarSize, trade_bars
from recorder.read.present.funding import NO_RATE, NO_SETTLEMENT, funding_changes, settled_funding
from recorder.read.present.open_interest import NO_OPEN_INTEREST, open_interest
from recorder.read.present.quotes import quote_pieces
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection


class DerivedTable(NamedTuple):
    sources: list[str]  # the archive's tables that it is made of
    pieces: Callable[[ArchiveIndex, Selection, DurationLike | None], Iterator[pa.Table]]  # at least one
    lack: str = ""  # see `no_match`


def _bars(index: ArchiveIndex, selection: Selection, every: DurationLike | None) -> Iterator[pa.Table]:
    yield trade_bars(index, selection, BarSize(every=every))


def _whole(make: Callable[[ArchiveIndex, Selection], pa.Table], lack: str) -> DerivedTable:
    return DerivedTable(["tickers"], lambda index, selection, _: iter([make(index, selection)]), lack)


DERIVED = {
    "bars": DerivedTable(["trades"], _bars),
    "quotes": DerivedTable(["books", "tickers"], lambda index, selection, _: quote_pieces(index, selection)),
    "funding": _whole(funding_changes, NO_RATE),
    "settled_funding": _whole(settled_funding, NO_SETTLEMENT),
    "open_interest": _whole(open_interest, NO_OPEN_INTEREST),
}


def require_interval(names: list[str], every: DurationLike | None) -> None:
    if "bars" in names and every is None:
        raise UsageError("--table bars needs their length, such as --every 1m")
    if "bars" not in names and every is not None:
        raise UsageError("--every is the length of --table bars, in the formats csv and parquet")

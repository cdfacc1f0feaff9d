"""One instant: each venue's book, and the raw frames around it."""

import re
from collections import deque
from collections.abc import Callable
from decimal import Decimal
from itertools import chain, zip_longest
from typing import NamedTuple

from recorder.base.errors import BookUnknown
from recorder.base.times import SECOND, parse_time
from recorder.operate.site.query import NAMES, Query, time_text
from recorder.operate.site.snippets import command_for, python_for
from recorder.operate.site.symbol import held_instruments
from recorder.read.present.books import book_at
from recorder.read.present.order_book import OrderBook
from recorder.read.present.raw_frames import RawFrame, raw_frames
from recorder.read.report.instruments import MOST_SERIES
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import InstrumentName
from recorder.read.select import Selection

PARAMETERS = (*NAMES, "at")
_LEVELS = 12
_FRAMES = 15  # on either side of the instant
_AROUND = SECOND


class Ladder(NamedTuple):
    name: InstrumentName
    book: OrderBook | None
    why_unknown: str = ""

    def rows(self) -> list[list[str]]:
        """The bid's size and price, and the ask's price and size."""
        assert self.book is not None
        bids = self.book.bids[:_LEVELS]
        asks = self.book.asks[:_LEVELS]
        show_price = _number_format([price for price, _ in (*bids, *asks)])
        show_size = _number_format([size for _, size in (*bids, *asks)])
        left = [[show_size(size), show_price(price)] for price, size in bids]
        right = [[show_price(price), show_size(size)] for price, size in asks]
        return [bid + ask for bid, ask in zip_longest(left, right, fillvalue=["", ""])]


def _number_format(values: list[float]) -> Callable[[float], str]:
    """With as many places as the longest of `values` needs, so that a column lines up."""
    exponents = [int(Decimal(str(value)).normalize().as_tuple().exponent) for value in values]
    places = -min([0, *exponents])
    return lambda value: f"{Decimal(str(value)):,.{places}f}"


def instant_page(index: ArchiveIndex, query: Query) -> dict[str, object]:
    query.require("symbol", str)
    at = query.require("at", parse_time)
    selection = query.selection().during(at - _AROUND, at + _AROUND)
    instruments = list(held_instruments(index, selection).items())[:MOST_SERIES]
    with_books = [name for name, extents in instruments if any(extent.table == "books" for extent in extents)]
    before: deque[RawFrame] = deque(maxlen=_FRAMES)
    after: list[RawFrame] = []
    for frame in chain.from_iterable(raw_frames(index.folder, selection, None, warns=False)):
        if frame.ts_recv <= at:
            before.append(frame)
        elif len(after) < _FRAMES:
            after.append(frame)
        else:
            break
    ladders = [_ladder(index, selection, name, at) for name in with_books]
    known = [ladder.name for ladder in ladders if ladder.book is not None]
    return {
        "at": at,
        "ladders": ladders,
        "before": list(before),
        "after": after,
        "has_journal": bool(index.folder.names("journal")),
        "second": SECOND,
        "python": python_for(index, *(_book_call(name, at, known) for name in known)),
        "command": command_for(index, "replay", query, selection, "--raw"),
    }


def _book_call(name: InstrumentName, at: int, among: list[InstrumentName]) -> str:
    arguments = f"{name.exchange!r}, {name.symbol!r}, {time_text(at)!r}, market={name.market!r}"
    shares_market = sum(other[:2] == name[:2] for other in among) > 1
    variable = re.sub(r"\W", "_", "_".join(name if shares_market else name[:2])).lower()
    return f"{variable} = archive.book_at({arguments})"


def _ladder(index: ArchiveIndex, selection: Selection, name: InstrumentName, at: int) -> Ladder:
    try:
        return Ladder(name, book_at(index, selection.of_instrument(*name), at, beyond_reach=False))
    except BookUnknown as why:
        return Ladder(name, None, str(why))

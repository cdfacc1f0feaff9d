"""One book at an instant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from recorder.arrays.types import Indices
from recorder.base.errors import BookUnknown, UsageError
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, show_time
from recorder.book import array_book
from recorder.book.array_book import Levels
from recorder.book.edges import has_left_reach, reach_prices
from recorder.read.present.book_state import BookState, frames_from_opening, fullest, rebuild
from recorder.read.present.order_book import Level, OrderBook
from recorder.read.present.sources import book_sources
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import InstrumentName
from recorder.read.scan.unmatched import no_match
from recorder.read.select import Selection
from recorder.venues import venue_of


def recorded_books(index: ArchiveIndex, selection: Selection) -> dict[InstrumentName, dict[Stream, int]]:
    """The books in the selection's days, or else of any time, with the time of each stream's first row."""
    extents = index.extents(selection, ["books"]) or index.extents(selection.during(0, FOREVER), ["books"])
    if not extents:
        raise BookUnknown(f"there is no such book: {no_match(index, ['books'], selection)}")
    books: dict[InstrumentName, dict[Stream, int]] = {}
    for exchange, extent in extents:
        name = InstrumentName(exchange, extent.stream.market, extent.stream.symbol)
        books.setdefault(name, {})[extent.stream] = extent.first
    return books


def only_book(books: dict[InstrumentName, dict[Stream, int]]) -> InstrumentName:
    if len(books) > 1:
        names = ", ".join(sorted(map(str, books)))
        raise UsageError(f"that names several books ({names}); choose one with `market`")
    return next(iter(books))


def book_at(index: ArchiveIndex, selection: Selection, at: int, *, beyond_reach: bool) -> OrderBook:
    recorded = recorded_books(index, selection.during(at - at % DAY, at + 1))
    name = only_book(recorded)
    sources = book_sources(index, selection.of_instrument(*name).during(at, at + 1))
    if sources and sources[0].spans:
        stream = sources[0].spans[0].stream
    else:
        stream = fullest(name.exchange, list(recorded[name]))
    books, gaps = rebuild(index, name.exchange, [stream], at, inclusive=True)
    book = books[stream]

    unknown = f"the book of {name.exchange} {stream} is unknown at {show_time(at)}"
    if gap := book.broken_by(gaps.of(stream), at):
        raise BookUnknown(
            f"{unknown}: it has had no snapshot since the gap that began at {show_time(gap.start)} "
            f"({gap.reason}: {gap.detail})"
        )
    if at > gaps.through > 0:
        raise BookUnknown(f"{unknown}: the recording reaches {show_time(gaps.through)}")
    if book.levels is None:
        first = min(recorded[name].values())
        raise BookUnknown(f"{unknown}: no snapshot came before; its rows start at {show_time(first)}")
    if venue_of(name.exchange).is_incremental(stream.channel) and array_book.is_crossed(book.levels):
        raise BookUnknown(
            f"{unknown}: it is crossed (crossed_book: the best bid is at or above the best ask)"
        )
    if not beyond_reach:
        if has_left_reach(book.levels, book.reach):
            raise BookUnknown(
                f"{unknown}: the price has moved beyond the reach of its last snapshot, where the venue has "
                "levels that it never sent; `beyond_reach=True` gives those that it did send"
            )
        book = replace(book, levels=book.reach.part_of(book.levels))
    return _order_book(name.exchange, stream, book, beyond_reach)


def _order_book(exchange: str, stream: Stream, book: BookState, beyond_reach: bool) -> OrderBook:
    assert book.levels is not None
    bids, asks = array_book.sides(book.levels)
    bid_reach, ask_reach = reach_prices([book.levels[:0] if book.edges is None else book.edges])
    return OrderBook(
        exchange,
        *stream,
        ts_recv=book.ts,
        ts_event=book.event or None,
        sequence=book.sequence,
        bids=_pairs(bids),
        asks=_pairs(asks),
        is_known=True,
        bid_reach=bid_reach[0].as_py(),
        ask_reach=ask_reach[0].as_py(),
        beyond_reach=beyond_reach,
    )


def _pairs(levels: Levels) -> list[Level]:
    price, size = array_book.from_levels(levels)
    return list(
        zip(
            price.to_numpy(zero_copy_only=False).tolist(),
            size.to_numpy(zero_copy_only=False).tolist(),
            strict=True,
        )
    )


def books_at(index: ArchiveIndex, exchange: str, stream: Stream, times: Indices) -> Iterator[BookState]:
    """The whole book at each of `times`, which ascend. It is one object, changed in place."""
    if not len(times):
        return
    book = BookState()
    done = 0
    for frames in frames_from_opening(index, exchange, stream, int(times[0]), int(times[-1]) + 1, ()):
        due = int(np.searchsorted(times, frames.ts[-1]))
        applied = 0
        for stop in np.searchsorted(frames.ts, times[done:due], "right").tolist():
            book.apply(frames, applied, stop)
            applied = stop
            yield book
        book.apply(frames, applied, len(frames))
        done = due
    for _ in times[done:]:
        yield book

"""One book at an instant, or on a grid of instants."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from recorder.arrays.types import Array, Floats, Indices
from recorder.base.errors import BookUnknown, UsageError
from recorder.base.streams import Stream
from recorder.base.times import DAY, FOREVER, show_time
from recorder.book import array_book
from recorder.catalog.checkpoint import Extent
from recorder.read.present.book_state import BookState, fullest, rebuild, stream_frames
from recorder.read.present.gaps import find_gaps, overlaps
from recorder.read.present.order_book import OrderBook
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.unmatched import no_match
from recorder.read.select import Selection
from recorder.venues.schema import TIMESTAMP

_MOST_CELLS = 2 * 10**8


def choose_book(index: ArchiveIndex, selection: Selection) -> tuple[str, Extent]:
    """The one book that a selection means: of several channels, the fullest."""
    found = index.extents(selection, ["books"])
    found = found or index.extents(selection.during(0, FOREVER), ["books"])
    if not found:
        raise BookUnknown(f"there is no such book: {no_match(index, ['books'], selection)}")
    if len(names := sorted({f"{e} {x.stream.market} {x.stream.symbol}" for e, x in found})) > 1:
        raise UsageError(f"that names several books ({', '.join(names)}); choose one with `market`")
    exchange, extents = found[0][0], {extent.stream: extent for _, extent in found}
    return exchange, extents[fullest(exchange, list(extents))]


def book_at(index: ArchiveIndex, selection: Selection, at: int) -> OrderBook:
    exchange, extent = choose_book(index, selection.during(at - at % DAY, at + 1))
    stream = extent.stream
    books, gaps = rebuild(index, exchange, [stream], at, inclusive=True)
    book, unknown = books[stream], f"the book of {exchange} {stream} is unknown at {show_time(at)}"
    if gap := book.broken_by(gaps.of(stream), at):
        raise BookUnknown(
            f"{unknown}: it has had no snapshot since the gap that began at {show_time(gap.start)} "
            f"({gap.reason}: {gap.detail})"
        )
    if at > gaps.through > 0:
        raise BookUnknown(f"{unknown}: the recording reaches {show_time(gaps.through)}")
    if book.levels is None:
        raise BookUnknown(f"{unknown}: no snapshot came before; its rows start at {show_time(extent.first)}")
    levels = list(zip(*(column.to_pylist() for column in array_book.from_levels(book.levels)), strict=True))
    bids = array_book.bid_count(book.levels)
    return OrderBook(
        exchange, *stream, book.ts, book.event or None, book.sequence, levels[:bids], levels[bids:], True
    )


def top_levels(levels: array_book.Levels, into: Floats) -> None:
    """Copy the best levels into an array of shape (side, rank, width), bids first."""
    bids, count = array_book.bid_count(levels), into.shape[1]
    for side, best in enumerate((levels[: min(bids, count)], levels[bids : bids + count])):
        into[side, : len(best)] = best


def level_columns(tops: Floats, side: int, rank: int) -> tuple[Array, Array]:
    """Prices and sizes out of many results of `top_levels`; null where the book has no such level."""
    rows = tops[:, side, rank]
    price, size = array_book.from_levels(rows)
    present = pa.array(np.arange(len(rows)), pa.int64(), mask=rows[:, 1] == 0)
    return price.take(present), size.take(present)


def sample_books(index: ArchiveIndex, selection: Selection, every: int, count: int) -> pa.Table:
    if every <= 0 or count < 1:
        raise UsageError("the interval and the depth must be more than 0")
    exchange, extent = choose_book(index, selection)
    start = selection.start or extent.first + -extent.first % every
    end = selection.end if selection.end < FOREVER else extent.last + 1
    if (end - start) // every * count * 4 > _MOST_CELLS:
        raise UsageError(
            f"that is {(end - start) // every:,} samples; take a longer interval or a shorter span"
        )
    times = start + np.arange(max(0, -((start - end) // every)), dtype=np.int64) * every
    width = array_book.width(index.schema("books", selection).field("price").type)
    tops, snapshots = np.zeros((len(times), 2, count, width)), np.zeros(len(times), np.int64)
    for at, book in enumerate(books_at(index, exchange, extent.stream, times)):
        if book.levels is not None:
            top_levels(book.levels, tops[at])
            snapshots[at] = book.snapshot_at
    since = int(snapshots[snapshots > 0].min(initial=start))
    gaps = find_gaps(index, exchange, Selection.of(exchange, [extent.stream]).during(since, end))
    known = (snapshots > 0) & (times <= gaps.through) & ~overlaps(gaps.of(extent.stream), snapshots, times)
    tops[~known] = 0
    columns: dict[str, Array] = {"ts": pa.array(times, TIMESTAMP), "is_known": pa.array(known)}
    for rank in range(count):
        for side, name in enumerate(("bid", "ask")):
            columns[f"{name}_price_{rank}"], columns[f"{name}_size_{rank}"] = level_columns(tops, side, rank)
    return pa.table(columns)


def books_at(index: ArchiveIndex, exchange: str, stream: Stream, times: Indices) -> Iterator[BookState]:
    if not len(times):
        return
    book, done = rebuild(index, exchange, [stream], int(times[0]), inclusive=False)[0][stream], 0
    for _, frames in stream_frames(index, exchange, [stream], int(times[0]), int(times[-1]) + 1):
        due, applied = int(np.searchsorted(times, frames.ts[-1])), 0
        for stop in np.searchsorted(frames.ts, times[done:due], "right").tolist():
            book.apply(frames, applied, stop)
            applied = stop
            yield book
        book.apply(frames, applied, len(frames.ts))
        done = due
    for _ in times[done:]:
        yield book

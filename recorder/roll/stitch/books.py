"""Takes the incremental books through a batch: chains, gaps, crossing checks and keyframes.

The books whose updates plainly follow on are taken together, in arrays. Only the others go through
`BookMerge`, frame by frame.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, nulls, optional_integers
from recorder.arrays.groups import Groups, lengths, ranges, slices
from recorder.arrays.levels import bid_flags, levels_of, nested
from recorder.arrays.types import Array, Flags, Indices
from recorder.base.streams import Reason
from recorder.book import array_book
from recorder.book.chains import Chain
from recorder.roll.stitch.book_merge import BookCopy, BookMerge, BookRecord, Headers, KnownSpan
from recorder.roll.stitch.coverage import EndedGap, Loss
from recorder.roll.stitch.outages import Change
from recorder.roll.stitch.state import State

_NO_ROWS = np.empty(0, np.int64)
_LEVELS_AT_ONCE = 2**15  # so that they stay in the processor's cache


class IncrementalBooks:
    """`table` is the batch's book frames in working layout, after those held over from the last batch."""

    def __init__(
        self, state: State, rule: type[Chain], table: pa.Table, end: int, *, hour_ends: bool
    ) -> None:
        self._state, self._rule, self._table = state, rule, table
        self._end, self._hour_ends = end, hour_ends
        self._width = array_book.width(table.schema.field("levels").type.value_type.field("price").type)
        self.ts = integers(table, "ts_recv").copy()
        self.in_gap = np.zeros(table.num_rows, bool)
        self.landed = np.zeros(table.num_rows, bool)
        self.held: list[int] = []
        self.gaps: list[tuple[int, EndedGap]] = []

    @cached_property
    def _headers(self) -> Headers:
        arrays = self._arrays
        return Headers(
            self.ts.tolist(),
            arrays["conn"].tolist(),
            (arrays["is_snapshot"] != 0).tolist(),
            optional_integers(self._table, "sequence"),
            optional_integers(self._table, "prev_sequence"),
            arrays["ts_event"].tolist(),
        )

    @cached_property
    def _arrays(self) -> Mapping[str, Indices]:
        names = ("conn", "is_snapshot", "sequence", "prev_sequence", "bid_count", "ts_event")
        arrays = {name: integers(self._table, name) for name in names}
        return arrays | {"follows": self._rule.predecessor(arrays["sequence"], arrays["prev_sequence"])}

    @cached_property
    def _levels(self) -> tuple[Indices, array_book.Levels]:
        bounds, fields = levels_of(self._table)
        return bounds, array_book.to_levels(fields["price"], fields["size"], bid_flags(self._table, bounds))

    def stitch(self, frames: Groups, changes: Mapping[int, list[Change]]) -> None:
        """`changes` has a key for every book that has any, or that has frames held over."""
        done = self._take_regular(frames, changes) if len(frames.rows) else set()
        rest = {key: frames.rows[start:end] for key, start, end in frames.spans() if key not in done}
        for stream in sorted({*rest, *changes}):
            self._merge(stream, rest.get(stream, _NO_ROWS), changes.get(stream, []))

    def _continues(self, rows: Indices) -> Flags:
        """For each of `rows` but the first: whether it is the update that follows the one before it."""
        arrays, later = self._arrays, rows[1:]
        found: Flags = arrays["follows"][later] == arrays["sequence"][rows[:-1]]
        found &= arrays["conn"][later] == arrays["conn"][rows[:-1]]
        found &= arrays["is_snapshot"][later] == 0
        return found

    def _take_regular(self, frames: Groups, changes: Mapping[int, list[Change]]) -> set[int]:
        """Returns the books that it took. One that ends up crossed is left as it was."""
        arrays, first = self._arrays, frames.rows[frames.starts]
        unbroken = frames.all_after_first(self._continues(frames.rows)) & (arrays["is_snapshot"][first] == 0)
        places, first = np.flatnonzero(unbroken), first[unbroken]
        heads = (places, frames.keys[places], arrays["conn"][first], self.ts[first], arrays["follows"][first])
        books = {
            place: book
            for place, stream, conn, ts, follows in zip(*(each.tolist() for each in heads), strict=True)
            if stream not in changes
            and (book := self._state.books.get(stream))
            and _awaits(book, conn, ts, follows)
        }
        if not books:
            return set()
        places = np.fromiter(books, np.int64)
        counts = (frames.ends - frames.starts)[places]
        rows = frames.rows[ranges(frames.starts[places], counts)]
        levels, crossed = self._fold_regular([book.levels or b"" for book in books.values()], rows, counts)
        last = rows[np.cumsum(counts) - 1]
        sequences = optional_integers(self._table.select(["sequence"]).take(last), "sequence")
        tails = self.ts[last].tolist(), sequences, arrays["ts_event"][last].tolist(), crossed.tolist()
        for book, folded, ts, sequence, event, is_crossed in zip(books.values(), levels, *tails, strict=True):
            if not is_crossed:
                copy = book.copies[book.leader]
                book.levels, book.event = folded, event
                book.ts = copy.good = ts
                book.sequence = sequence
                copy.chain.skip_to(sequence)
        self.landed[rows[np.repeat(~crossed, counts)]] = True
        return set(frames.keys[places[~crossed]].tolist())

    def _fold_regular(self, starts: list[bytes], rows: Indices, counts: Indices) -> tuple[list[bytes], Flags]:
        """Each book after its `counts` of the frames `rows`, and whether it is then crossed."""
        (bounds, levels), row_bytes = self._levels, 8 * self._width
        sizes, frame_bounds = bounds[rows + 1] - bounds[rows], np.concatenate(([0], np.cumsum(counts)))
        old, new = lengths(starts) // row_bytes, np.add.reduceat(sizes, frame_bounds[:-1])
        folded, crossed = [], []
        for part in slices(old + new + 1, _LEVELS_AT_ONCE):
            own, count = slice(frame_bounds[part.start], frame_bounds[part.stop]), part.stop - part.start
            before = np.frombuffer(b"".join(starts[part])).reshape(-1, self._width)
            updates = levels.take(ranges(bounds[rows[own]], sizes[own]), axis=0)
            book = np.repeat(np.tile(np.arange(count), 2), np.concatenate((old[part], new[part])))
            after, cuts = array_book.fold_many(np.concatenate((before, updates)), book, count)
            content = after.tobytes()
            folded += [content[start:end] for start, end in pairwise((cuts * row_bytes).tolist())]
            crossed.append(array_book.are_crossed(after, cuts))
        return folded, np.concatenate(crossed)

    def _merge(self, stream: int, rows: Indices, changes: list[Change]) -> None:
        state = self._state
        book, coverage = state.books.setdefault(stream, BookRecord()), state.coverage_of(stream)
        merge = BookMerge(book, coverage, self._rule, self._headers, state.overlapped)
        losses = [change for change in changes if change.loss]  # a book is only gained by a snapshot
        done = 0
        for change, before in zip(
            losses, np.searchsorted(self.ts[rows], [c.ts for c in losses], "right"), strict=True
        ):
            assert change.loss
            self._frames(merge, rows[done:before])
            done, had_gap = before, coverage.gap is not None
            merge.down(change.conn, change.ts, change.loss)
            if change.loss.reason == Reason.UNDECODABLE and had_gap:
                merge.gaps.append(EndedGap(change.ts, change.ts, Reason.UNDECODABLE, change.loss.detail))
        self._frames(merge, rows[done:])
        # A keyframe must follow every frame of the hour before it, so nothing waits across the hour.
        merge.settle(self._end, everything=self._hour_ends)
        for at, ts in merge.restamped.items():
            self.ts[at] = ts
        self._fold(merge)
        for chain, position in merge.held():
            self.held.append(chain.early[position].item)
            chain.early[position] = chain.early[position]._replace(item=len(self.held) - 1)
        book.copies = {c: copy for c, copy in book.copies.items() if copy.chain.intact or state.is_open(c)}
        self.landed[merge.landed] = True
        self.in_gap[merge.unsound] = True
        self.gaps += [(stream, gap) for gap in merge.gaps]

    def _frames(self, merge: BookMerge, rows: Indices) -> None:
        """Step through the start of a stretch; if the rest plainly follows on, take it all at once."""
        smooth_from = len(rows)
        if len(rows) > 4:
            rough = ~self._continues(rows)
            smooth_from = int(np.flatnonzero(rough)[-1]) + 2 if rough.any() else 1
        merge.frames(rows[:smooth_from].tolist(), self._new_copy)
        if rest := rows[smooth_from:].tolist():
            book, conn = merge.book, self._headers.conn[rest[0]]
            chain = book.copies[conn].chain
            in_step = book.leader == conn and book.ts < self._headers.ts[rest[0]]
            if merge.known and in_step and chain.is_steady:
                merge.smooth(rest)
            else:
                merge.frames(rest, self._new_copy)

    def _new_copy(self, conn: int) -> BookCopy:
        connection = self._state.connections.get(conn)
        return (
            BookCopy(self._rule(connection.strict), connection.source)
            if connection
            else BookCopy(self._rule(), "")
        )

    def _apply(self, start: array_book.Levels, frames: list[int]) -> array_book.Levels:
        bounds, rows = self._levels
        at = np.array(frames, np.int64)
        updates = rows.take(ranges(bounds[at], bounds[at + 1] - bounds[at]), axis=0)
        return array_book.fold(np.concatenate((start, updates)))

    def _fold(self, merge: BookMerge) -> None:
        book, levels = merge.book, merge.book.levels
        for span in merge.spans:
            if span.frames:
                kept = b"" if span.from_snapshot else book.levels or b""
                start = np.frombuffer(kept).reshape(-1, self._width)
                end = self._apply(start, span.frames)
                levels = end.tobytes()
                if array_book.is_crossed(end):
                    self._crossed(merge, span, start)
        book.levels = levels if merge.known else None

    def _crossed(self, merge: BookMerge, span: KnownSpan, start: array_book.Levels) -> None:
        """The gap starts at the frame since which the book has been crossed."""
        first = span.frames[0]
        for at in span.frames:
            was_crossed = array_book.is_crossed(start)
            start = self._apply(start, [at])
            first = first if was_crossed else at
        merge.unsound += span.frames[span.frames.index(first) :]
        since, detail = int(self.ts[first]) - 1, "the best bid is at or above the best ask"
        if span.end is not None:
            merge.gaps.append(EndedGap(since, span.end, Reason.CROSSED_BOOK, detail))
            return
        for conn in list(merge.coverage.live):
            merge.down(
                conn, self._end, Loss(since, Reason.CROSSED_BOOK, detail, merge.book.copies[conn].source)
            )
        assert merge.coverage.gap is not None
        merge.coverage.gap = merge.coverage.gap._replace(since=since)


def _awaits(book: BookRecord, conn: int, ts: int, follows: int) -> bool:
    """Whether an update that follows that sequence is simply the next one of a known book."""
    if book.levels is None or book.leader != conn or book.ts >= ts or len(book.copies) != 1:
        return False
    return conn in book.copies and book.copies[conn].chain.expects(follows)


def keyframes(state: State, schema: pa.Schema, ts: int) -> pa.Table | None:
    """A snapshot of every book that is known, in working layout; None if there is none."""
    known = {stream: book for stream, book in state.books.items() if book.levels is not None}
    if not known:
        return None
    level = schema.field("levels").type.value_type
    width = array_book.width(level.field("price").type)
    depths = [np.frombuffer(book.levels or b"").reshape(-1, width) for book in known.values()]
    price, size = array_book.from_levels(np.concatenate(depths))
    fields = {each.name: pa.nulls(len(price), each.type) for each in level} | {"price": price, "size": size}
    count = len(known)
    columns: dict[str, list[int | None] | Array] = {
        "ts_recv": [ts] * count,
        "conn": [0] * count,
        "stream": list(known),
        "ts_event": [book.event or None for book in known.values()],
        "is_snapshot": [True] * count,
        "is_keyframe": [True] * count,
        "in_gap": [False] * count,
        "sequence": [book.sequence for book in known.values()],
        "bid_count": list(map(array_book.bid_count, depths)),
        "levels": nested(lengths(depths), fields),
    }
    return pa.Table.from_pydict({each.name: nulls(count, each.type) for each in schema} | columns, schema)

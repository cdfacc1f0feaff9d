"""Takes the incremental books through a batch: chains, gaps, crossing checks and keyframes."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from recorder.base.streams import Reason
from recorder.roll.stitch import depth
from recorder.roll.stitch.book_merge import Book, BookCopy, BookMerge, Headers, KnownSpan
from recorder.roll.stitch.coverage import Gap, Loss
from recorder.roll.stitch.groups import integers, objects, ranges
from recorder.roll.stitch.outages import Change
from recorder.roll.stitch.state import State
from recorder.venues.chain import Chain, ChainRule
from recorder.venues.levels import Indices


class IncrementalBooks:
    """`table` is the batch's book frames in working layout, after those held over from the last batch."""

    def __init__(self, state: State, rule: ChainRule, table: Any, end: int, *, hour_ends: bool) -> None:
        self._state, self._rule, self._table = state, rule, table
        self._end, self._hour_ends = end, hour_ends
        self._width = depth.width(table.schema.field("levels").type.value_type.field("price").type)
        self.ts = integers(table, "ts_recv").copy()
        self.in_gap = np.zeros(table.num_rows, bool)
        self.landed: list[int] = []
        self.held: list[int] = []
        self.gaps: list[tuple[int, Gap]] = []

    @cached_property
    def _headers(self) -> Headers:
        table = self._table
        linked = "prev_sequence" in table.column_names
        return Headers(
            self.ts.tolist(),
            objects(table["conn"]),
            objects(table["is_snapshot"]),
            objects(table["sequence"]),
            objects(table["prev_sequence"]) if linked else [None] * table.num_rows,
            integers(table, "ts_event").tolist(),
        )

    @cached_property
    def _arrays(self) -> Mapping[str, Indices]:
        names = ("conn", "is_snapshot", "sequence", "prev_sequence", "bid_count")
        return {name: integers(self._table, name) for name in names}

    @cached_property
    def _levels(self) -> tuple[Indices, depth.Depth]:
        lists = self._table["levels"].combine_chunks()
        bounds = lists.offsets.to_numpy().astype(np.int64)
        bounds -= bounds[0]
        bids, flat = self._arrays["bid_count"], lists.flatten()
        is_bid = np.repeat(np.tile([True, False], len(bids)), np.ravel([bids, np.diff(bounds) - bids], "F"))
        return bounds, depth.to_depth(flat.field("price"), flat.field("size"), is_bid)

    def merge(self, stream: int, rows: Indices, changes: list[Change]) -> None:
        state = self._state
        book, coverage = state.books.setdefault(stream, Book()), state.coverage_of(stream)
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
                merge.gaps.append(Gap(change.ts, change.ts, Reason.UNDECODABLE, change.loss.detail))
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
        self.landed += merge.landed
        self.in_gap[merge.unsound] = True
        self.gaps += [(stream, gap) for gap in merge.gaps]

    def _frames(self, merge: BookMerge, rows: Indices) -> None:
        """Step through the start of a stretch; if the rest plainly follows on, take it all at once."""
        smooth_from = len(rows)
        if len(rows) > 4:
            conn, sequence = self._arrays["conn"][rows], self._arrays["sequence"][rows]
            before = sequence - 1 if self._rule is ChainRule.COUNTED else self._arrays["prev_sequence"][rows]
            rough = (conn[1:] != conn[:-1]) | (before[1:] != sequence[:-1])
            rough |= self._arrays["is_snapshot"][rows[1:]] != 0
            smooth_from = int(np.flatnonzero(rough)[-1]) + 2 if rough.any() else 1
        merge.frames(rows[:smooth_from].tolist(), self._new_copy)
        if rest := rows[smooth_from:].tolist():
            book, conn = merge.book, self._headers.conn[rest[0]]
            chain = book.copies[conn].chain
            in_step = book.leader == conn and book.ts < self._headers.ts[rest[0]]
            if merge.known and in_step and chain.intact and not (chain.early or chain.fresh):
                merge.smooth(rest)
            else:
                merge.frames(rest, self._new_copy)

    def _new_copy(self, conn: int) -> BookCopy:
        connection = self._state.connections.get(conn)
        return BookCopy(Chain(connection.strict), connection.source) if connection else BookCopy(Chain(), "")

    def _apply(self, start: depth.Depth, frames: list[int]) -> depth.Depth:
        bounds, rows = self._levels
        at = np.array(frames, np.int64)
        updates = rows.take(ranges(bounds[at], bounds[at + 1] - bounds[at]), axis=0)
        return depth.fold(np.concatenate((start, updates)))

    def _fold(self, merge: BookMerge) -> None:
        book, levels = merge.book, merge.book.levels
        for span in merge.spans:
            if span.frames:
                kept = b"" if span.from_snapshot else book.levels or b""
                start = np.frombuffer(kept).reshape(-1, self._width)
                end = self._apply(start, span.frames)
                levels = end.tobytes()
                if depth.is_crossed(end):
                    self._crossed(merge, span, start)
        book.levels = levels if merge.known else None

    def _crossed(self, merge: BookMerge, span: KnownSpan, start: depth.Depth) -> None:
        """The gap starts at the frame since which the book has been crossed."""
        first = span.frames[0]
        for at in span.frames:
            was_crossed = depth.is_crossed(start)
            start = self._apply(start, [at])
            first = first if was_crossed else at
        merge.unsound += span.frames[span.frames.index(first) :]
        since, detail = int(self.ts[first]) - 1, "the best bid is at or above the best ask"
        if span.end is not None:
            merge.gaps.append(Gap(since, span.end, Reason.CROSSED_BOOK, detail))
            return
        for conn in list(merge.coverage.live):
            merge.down(
                conn, self._end, Loss(since, Reason.CROSSED_BOOK, detail, merge.book.copies[conn].source)
            )
        assert merge.coverage.gap is not None
        merge.coverage.gap = merge.coverage.gap._replace(since=since)


def keyframes(state: State, schema: Any, ts: int) -> Any:
    """A snapshot of every book that is known, in working layout; None if there is none."""
    known = {stream: book for stream, book in state.books.items() if book.levels is not None}
    if not known:
        return None
    level = schema.field("levels").type.value_type
    width = depth.width(level.field("price").type)
    depths = [np.frombuffer(book.levels or b"").reshape(-1, width) for book in known.values()]
    price, size = depth.from_depth(np.concatenate(depths))
    fields = [
        {"price": price, "size": size}.get(each.name, pa.nulls(len(price), each.type)) for each in level
    ]
    bounds = np.cumsum([0, *map(len, depths)], dtype=np.int32)
    count = len(known)
    columns = {
        "ts_recv": [ts] * count,
        "conn": [0] * count,
        "stream": list(known),
        "ts_event": [book.event or None for book in known.values()],
        "is_snapshot": [True] * count,
        "is_keyframe": [True] * count,
        "in_gap": [False] * count,
        "sequence": [book.sequence for book in known.values()],
        "bid_count": list(map(depth.bid_count, depths)),
        "levels": pa.ListArray.from_arrays(bounds, pa.StructArray.from_arrays(fields, fields=list(level))),
    }
    return pa.table([columns.get(each.name, pa.nulls(count, each.type)) for each in schema], schema=schema)

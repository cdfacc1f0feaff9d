"""`Archive`'s methods that go through time."""

from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Unpack

import pyarrow as pa

from recorder.base.caller_warnings import warn_caller
from recorder.base.times import FOREVER
from recorder.read.archive.calls import Calls, Time
from recorder.read.order.time_merge import Slice
from recorder.read.present.batches import BatchLayout
from recorder.read.present.best_frames import BestFrames
from recorder.read.present.event_builder import events_of
from recorder.read.present.event_streams import AsyncEvents, Events, ReplayOptions
from recorder.read.present.events import Event
from recorder.read.present.replay import replay_slices
from recorder.read.present.speed import paced, parse_speed
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.parts import Columns
from recorder.read.scan.unmatched import no_match, only_gaps, selection_caveat, unmatched_words
from recorder.read.select import Names, Selection, choose_tables, listed


class ReplayCalls(Calls):
    def replay(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        table: Names = None,
        market: Names = None,
        channel: Names = None,
        kind: Names = None,
        speed: float | None = None,
        follow: bool = False,
        depth: int | None = None,
        beyond_reach: bool = False,
        losses: bool = False,
    ) -> Iterator[Event]:
        """Typed events in order of `ts_recv`. Each book opens with its state at `start`.

        `speed=1` is real time, and the default is flat out. `follow` waits for a running daemon's data.
        With `depth`, each `Book` is a snapshot of that many best levels, and comes when they change.
        With `losses`, a `Loss` comes at the moment when the recorder knew that a gap had begun.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        best = None if depth is None else BestFrames(depth, beyond_reach=beyond_reach)
        tables = choose_tables(table, losses=losses)
        pieces = self._replay(tables, selection, None, follow, best=best, as_events=True)
        batches = chain.from_iterable(map(events_of, pieces))
        return Events.of(paced(batches, parse_speed(speed or 0)))

    def replay_async(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        **options: Unpack[ReplayOptions],
    ) -> AsyncIterator[Event]:
        """`replay` for `async for`, under Trio or asyncio. All reading is done in another thread."""
        return AsyncEvents(partial(self.replay, exchange, symbol, start, end, **options))

    def replay_batches(
        self,
        exchange: Names = None,
        symbol: Names = None,
        start: Time = None,
        end: Time = None,
        *,
        table: Names = None,
        market: Names = None,
        channel: Names = None,
        kind: Names = None,
        columns: Sequence[str] | None = None,
        follow: bool = False,
    ) -> Iterator[dict[str, pa.Table]]:
        """The same replay as successive spans of time: for each, a `pyarrow.Table` per table that has rows.

        Exchange, market, symbol, channel and side are dictionary-encoded. Each table has those of `columns`
        that it knows, and is left out if it knows none.
        """
        selection = Selection.parse(exchange, symbol, start, end, market, channel, kind)
        layout = BatchLayout(self._index, choose_tables(table), selection, listed(columns))
        pieces = self._replay(layout.tables, selection, layout.columns, follow)
        return (layout.batch(piece) for piece in pieces if piece.tables)

    def _replay(
        self,
        tables: list[str],
        selection: Selection,
        columns: Columns,
        follow: bool,
        *,
        best: BestFrames | None = None,
        as_events: bool = False,
    ) -> Iterator[Slice]:
        index = ArchiveIndex(self._index.folder, needed_from=selection.start) if follow else self._index
        unmatched = unmatched_words(index, tables, selection.during(0, FOREVER) if follow else selection)
        warn_caller(unmatched)
        warn_caller(selection_caveat(index, tables, selection))

        def pieces() -> Iterator[Slice]:
            piece = None
            for piece in replay_slices(
                index, tables, selection, columns, follow=follow, best=best, as_events=as_events
            ):
                yield piece
            if piece is None and not unmatched and not only_gaps(tables):
                warn_caller(no_match(index, tables, selection))

        return pieces()

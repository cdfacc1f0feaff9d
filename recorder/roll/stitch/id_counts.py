"""Finds the trades that a venue left out on an open socket, where its ids count up by one."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.groups import Groups
from recorder.arrays.types import Indices
from recorder.base.streams import HARMLESS, Reason
from recorder.base.times import SECOND
from recorder.roll.stitch.coverage import EndedGap
from recorder.venues.trade_ids import NO_ID, describe_missing, own_ids

IS_NEW = "is_new"  # a column of the tables that `count_ids` takes
WAIT = 5 * SECOND  # for skipped ids to come after all, late or on another connection


class CountedTrade(NamedTuple):
    first_id: int
    last_id: int
    received: int
    time: int  # the venue's
    is_new: int  # 0 for a copy of a trade that has landed


class _Skipped(NamedTuple):
    first_id: int
    last_id: int
    start: int  # when the trades before and after them were received
    end: int


class IdCount(msgspec.Struct):
    """Where one stream's count stands."""

    latest: CountedTrade  # the one with the highest id
    resumed: int = 0  # when the stream's last gap ended
    id_before_restart: int = NO_ID
    skipped: list[_Skipped] = []

    def take(self, trade: CountedTrade, gap_ends: list[int]) -> EndedGap | None:
        """Returns a note if it reuses an id. A gap of the stream explains the ids skipped over it."""
        latest = self.latest
        if self.skipped and self._fill(trade):
            return None
        if not trade.is_new and (trade.last_id <= latest.last_id or trade.time < latest.time):
            return None
        if trade.last_id > latest.last_id:
            follows = trade.first_id <= latest.last_id + 1 or trade.first_id == self.id_before_restart + 1
            if not (follows or any(latest.received < end <= trade.received for end in gap_ends)):
                self.skipped.append(
                    _Skipped(latest.last_id + 1, trade.first_id - 1, latest.received, trade.received)
                )
            self.latest = trade
            return None
        if trade.time <= latest.time and trade.last_id < latest.last_id:
            return None  # it is only late
        self.latest = trade
        self.id_before_restart = latest.last_id
        detail = f"a new trade has the id {trade.last_id}, after {latest.last_id}; both are kept"
        return EndedGap(trade.received, trade.received, Reason.REUSED_ID, detail)

    def _fill(self, trade: CountedTrade) -> bool:
        """Whether the trade is one of those that are waited for."""
        for at, skipped in enumerate(self.skipped):
            is_among = skipped.first_id <= trade.last_id and trade.first_id <= skipped.last_id
            if is_among and trade.received <= skipped.end + WAIT:
                before = skipped._replace(last_id=trade.first_id - 1)
                after = skipped._replace(first_id=trade.last_id + 1)
                self.skipped[at : at + 1] = [
                    part for part in (before, after) if part.first_id <= part.last_id
                ]
                return True
        return False

    def overdue(self, now: int, *, is_connected: bool) -> list[EndedGap]:
        """The gaps of the ids that can no longer be expected."""
        due = [skipped for skipped in self.skipped if not is_connected or skipped.end + WAIT <= now]
        self.skipped = self.skipped[len(due) :]
        return [
            EndedGap(start, end, Reason.SEQUENCE_GAP, describe_missing(first_id, last_id))
            for first_id, last_id, start, end in due
        ]


def count_ids(
    counts: dict[int, IdCount], tables: Iterable[pa.Table], gaps: Iterable[tuple[int, EndedGap]]
) -> list[tuple[int, EndedGap]]:
    """Take a batch's live trades of the counted streams, and its gaps. Returns notes of reused ids."""
    gap_ends: dict[int, list[int]] = {}
    for stream, gap in gaps:
        if gap.reason not in HARMLESS:
            gap_ends.setdefault(stream, []).append(gap.end)
    notes: list[tuple[int, EndedGap]] = []
    if columns := [_columns(table) for table in tables if len(table)]:
        streams, first, last, received, times, is_new = np.concatenate(columns, axis=1)
        in_order = np.argsort(received, kind="stable")
        by_stream = Groups.of(streams, in_order[last[in_order] != NO_ID])
        trades = np.column_stack((first, last, received, times, is_new))[by_stream.rows]
        follows = first[by_stream.rows][1:] == last[by_stream.rows][:-1] + 1
        is_unbroken = by_stream.all_after_first(follows).tolist()
        for (stream, start, end), is_plain in zip(by_stream.spans(), is_unbroken, strict=True):
            opening = CountedTrade._make(trades[start].tolist())
            count = counts.get(stream)
            if is_plain and (count is None or opening.first_id == count.latest.last_id + 1):
                latest = CountedTrade._make(trades[end - 1].tolist())
                counts.setdefault(stream, IdCount(latest)).latest = latest
                continue
            if count is None:
                count = counts[stream] = IdCount(opening)
                start += 1
            ends = [count.resumed, *gap_ends.get(stream, ())]
            for trade in map(CountedTrade._make, trades[start:end].tolist()):
                if note := count.take(trade, ends):
                    notes.append((stream, note))
    for stream, ends in gap_ends.items():
        if stream in counts:
            counts[stream].resumed = max(counts[stream].resumed, *ends)
    return notes


def _columns(table: pa.Table) -> list[Indices]:
    others = [integers(table, name) for name in ("ts_recv", "ts_event", IS_NEW)]
    return [integers(table, "stream"), *own_ids(table), *others]

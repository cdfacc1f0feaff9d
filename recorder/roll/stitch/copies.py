"""When two rows are copies of one trade.

An id alone does not settle it: venues use an id twice, and count from 1 again when they list a symbol anew.
Nor does the time, which REST and the daily files give to another precision than the socket.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import column, floats, integers
from recorder.arrays.types import Flags, Indices
from recorder.base.times import MILLISECOND, MINUTE, SECOND
from recorder.venues.trade_ids import numeric_ids

TIME_PRECISION = SECOND  # the coarsest that a copy's time can be
SAME_CONTENT_WITHIN = MINUTE
_MIX = np.int64(0x1E3779B97F4A7C15)


def content_digests(trades: pa.Table) -> Indices:
    """31 bits that stand for each row's price and size."""
    price = floats(trades, "price").view(np.int64)
    size = floats(trades, "size").view(np.int64)
    mixed = (price ^ price >> 32) * _MIX + (size ^ size >> 32)
    digests: Indices = (mixed * _MIX >> 32) & (2**31 - 1)
    return digests


def is_copy(time_apart: int, has_same_content: bool, is_fetched: bool) -> bool:
    """Of two rows with one id. A fetched row is the venue's later word, and may correct an amount."""
    if has_same_content:
        return abs(time_apart) <= SAME_CONTENT_WITHIN
    return is_fetched and abs(time_apart) <= TIME_PRECISION


def are_copies(time_apart: Indices, has_same_content: Flags, is_fetched: Flags) -> Flags:
    """`is_copy` on arrays."""
    distance = np.abs(time_apart)
    return np.where(
        has_same_content, distance <= SAME_CONTENT_WITHIN, is_fetched & (distance <= TIME_PRECISION)
    )


def copies_among(trades: pa.Table, held: pa.Table) -> Flags:
    """For each of one series' `trades`, whether `held` has it. Rows without ids are paired off."""
    if not (len(trades) and len(held)):
        return np.zeros(len(trades), bool)
    if trades["trade_id"].null_count == len(trades):
        return _paired_by_content(trades, held)
    found = _copies_by_id(trades, held)
    if held["trade_id"].null_count:
        rest = np.flatnonzero(~found)
        found[rest] = _paired_by_content(trades.take(rest), held.filter(held["trade_id"].is_null()))
    return found


def _copies_by_id(trades: pa.Table, held: pa.Table) -> Flags:
    times = integers(trades, "ts_event")
    held_times = integers(held, "ts_event")
    contents = content_digests(trades)
    held_contents = content_digests(held)
    is_fetched = integers(trades, "is_history") != 0
    found = np.zeros(len(trades), bool)
    rows = np.arange(len(trades))
    candidates = np.arange(len(held))
    while len(rows) and len(candidates):  # more than once only where `held` has an id several times
        ids = column(held, "trade_id").take(candidates)
        places = pc.index_in(column(trades, "trade_id").take(rows), ids, skip_nulls=True)
        rows = rows[places.is_valid().to_numpy(zero_copy_only=False)]
        others = candidates[places.drop_null().to_numpy()]
        found[rows] = are_copies(
            times[rows] - held_times[others], contents[rows] == held_contents[others], is_fetched[rows]
        )
        rows = rows[~found[rows]]
        if len(rows):
            candidates = np.setdiff1d(candidates, others)
    return found


def _paired_by_content(trades: pa.Table, held: pa.Table) -> Flags:
    """Each held row stands for one row at most. Those of the same millisecond are paired first."""
    ours = _sorted_keys(trades)
    theirs = _sorted_keys(held)
    for tolerance in (0, TIME_PRECISION // MILLISECOND):
        ours, theirs = _unpaired(ours, theirs, tolerance)
    found = np.ones(len(trades), bool)
    found[[row for _, _, row in ours]] = False
    return found


def _sorted_keys(trades: pa.Table) -> list[tuple[int, int, int]]:
    """Each row's content, time in ms and place."""
    is_buy = pc.equal(trades["side"].cast(pa.string()), pa.scalar("buy")).to_numpy(zero_copy_only=False)
    contents = np.where(is_buy, 1, -1) * (content_digests(trades) + 1)
    times = integers(trades, "ts_event") // MILLISECOND
    order = np.lexsort((times, contents))
    return list(zip(contents[order].tolist(), times[order].tolist(), order.tolist(), strict=True))


def _unpaired(
    ours: list[tuple[int, int, int]], theirs: list[tuple[int, int, int]], tolerance: int
) -> tuple[list[tuple[int, int, int]], list[tuple[int, int, int]]]:
    our_rest = []
    their_rest = []
    at = 0
    for key in ours:
        content, time, _ = key
        while at < len(theirs) and theirs[at] < (content, time - tolerance):
            their_rest.append(theirs[at])
            at += 1
        if at < len(theirs) and theirs[at] < (content, time + tolerance + 1):
            at += 1
        else:
            our_rest.append(key)
    return our_rest, their_rest + theirs[at:]


def repeats_within(trades: pa.Table) -> Flags:
    """For each of one series' trades, whether an earlier row with its id is a copy of it."""
    repeats = np.zeros(len(trades), bool)
    if trades["trade_id"].null_count or (np.diff(numeric_ids(trades)) > 0).all():
        return repeats
    ids = column(trades, "trade_id")
    firsts = pc.index_in(ids, ids).to_numpy()
    times = integers(trades, "ts_event")
    contents = content_digests(trades)
    repeats = are_copies(times - times[firsts], contents == contents[firsts], np.zeros_like(repeats))
    repeats[firsts] = False
    return repeats

"""Judges a book by its chain of sequences, and by the venue's best quotes."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers
from recorder.arrays.groups import runs
from recorder.arrays.types import Flags, Floats
from recorder.base.spans import Span, merged, without
from recorder.base.streams import Reason, Stream
from recorder.base.times import SECOND
from recorder.book.best_levels import ASK, BID
from recorder.read.audit.verdicts import Account, AuditedStretch, Completeness, settle
from recorder.read.present.book_frames import BookFrames
from recorder.read.present.book_state import frames_from_opening
from recorder.read.present.book_steps import BookFollower, Steps
from recorder.read.present.gaps import Gaps, overlaps
from recorder.read.present.tables import load_table
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection
from recorder.venues import decoder_of

_QUOTE_COLUMNS = ("ts_recv", "sequence", "bid", "bid_size", "ask", "ask_size")
_APART = 5 * SECOND  # the most that a quote and the book's update of the same change arrive apart


@dataclass
class _QuoteCheck:
    compared: int = 0
    equal: int = 0
    differing: list[Span] = field(default_factory=list)
    span: Span | None = None  # from the first comparison to the last
    is_exact: bool = False  # by the update's id, and not by time


def audit_book(
    index: ArchiveIndex,
    gaps: Gaps,
    stream: Stream,
    tickers: list[Stream],
    span: Span,
    recorded: list[AuditedStretch],
) -> list[AuditedStretch]:
    """`tickers` are the symbol's ticker streams, of which some may have best quotes."""
    quotes = _compare_quotes(index, gaps, stream, tickers, span) if tickers else _QuoteCheck()
    whole = without(span, merged(gap.span for gap in recorded))
    proofs: dict[Account, list[Span]] = {}
    advice = _why_unchained(index, gaps, stream, span)
    if advice is None:
        proofs[Account.SEQUENCE] = whole
    shortfalls = list(recorded)
    if quotes.is_exact and quotes.span:
        detail = "the rebuilt book differs from the best quotes of the same update ids"
        shortfalls += [
            AuditedStretch(*at, Completeness.INCOMPLETE, (Account.QUOTES,), detail) for at in quotes.differing
        ]
        proofs[Account.QUOTES] = [quotes.span]
    found = settle(span, shortfalls=shortfalls, proofs=proofs, gaps=[], advice=advice or "")
    if not quotes.compared:
        return found
    note = f"in all, {quotes.equal:,} of {quotes.compared:,} best quotes equal the book"
    note += " at their update id" if quotes.is_exact else " near their time; the venue ties them to no update"
    return [
        stretch
        if stretch.status is Completeness.INCOMPLETE
        else stretch._replace(detail="; ".join(filter(None, (stretch.detail, note))))
        for stretch in found
    ]


def _why_unchained(index: ArchiveIndex, gaps: Gaps, stream: Stream, span: Span) -> str | None:
    """None if a missing update would have broken the book's chain."""
    if not decoder_of(gaps.exchange).venue.is_incremental(stream.channel):
        return (
            "each frame is a whole book, and the venue does not count them; an incremental book has a chain"
        )
    if jumps := sum(gap.reason == Reason.SEQUENCE_JUMP for gap in gaps.with_notes(stream)):
        return f"its sequence jumps {jumps:,} times, as the venue's does with nothing lost"
    first = gaps.first_recorded.get(stream, span.start)
    rows = load_table(
        index, "books", Selection.of(gaps.exchange, [stream]).during(first, first + 1), ["sequence"]
    )
    if len(rows) and rows["sequence"].null_count == len(rows):
        return "its frames have no sequence; `recorder verify` checks their checksums"
    return None


def _compare_quotes(
    index: ArchiveIndex, gaps: Gaps, stream: Stream, tickers: list[Stream], span: Span
) -> _QuoteCheck:
    check = _QuoteCheck()
    selection = Selection.of(gaps.exchange, tickers)
    known = index.schema("tickers", selection).names
    columns = [name for name in _QUOTE_COLUMNS if name in known]
    follower = BookFollower(1)
    for frames in frames_from_opening(index, gaps.exchange, stream, span.start, span.end, ["sequence"]):
        steps = Steps.joined(list(follower.follow(frames)))
        steps.hide_beyond_reach(needs_both_sides=True)
        steps.forget(overlaps(gaps.of(stream), steps.snapshot_at, steps.ts))
        if not steps.is_known.any():
            continue
        near = selection.during(int(frames.ts[0]) - _APART, int(frames.ts[-1]) + _APART)
        quotes = load_table(index, "tickers", near, columns)
        quotes = quotes.filter((floats(quotes, "bid") > 0) & (floats(quotes, "ask") > 0))
        by_id = decoder_of(gaps.exchange).quotes_share_sequence and bool(integers(quotes, "sequence").any())
        if by_id and not check.is_exact:
            check = _QuoteCheck(is_exact=True)
        if by_id:
            _compare_by_id(check, frames, steps, quotes)
        elif len(quotes) and not check.is_exact:
            _compare_by_time(check, steps, quotes)
    return check


def _compare_by_id(check: _QuoteCheck, frames: BookFrames, steps: Steps, quotes: pa.Table) -> None:
    sequences = np.where(steps.is_known, integers(frames.heads, "sequence"), 0)
    shared, at_step, at_quote = np.intersect1d(sequences, integers(quotes, "sequence"), return_indices=True)
    at_step = at_step[shared > 0]
    at_quote = at_quote[shared > 0]
    if not len(at_step):
        return
    is_equal = _are_equal(_best_of_book(steps)[at_step], _best_of_quotes(quotes)[at_quote])
    times = steps.ts[at_step].tolist()
    check.compared += len(times)
    check.equal += int(is_equal.sum())
    check.span = Span(check.span.start if check.span else times[0], times[-1])
    check.differing += [
        Span(times[start], times[end - 1]) for start, end in runs(is_equal) if not is_equal[start]
    ]


def _compare_by_time(check: _QuoteCheck, steps: Steps, quotes: pa.Table) -> None:
    """A quote counts as equal if the book has its prices just before it came, or after the next update."""
    before = np.searchsorted(steps.ts, integers(quotes, "ts_recv"), "right") - 1
    rows = np.flatnonzero((before >= 0) & (before < len(steps) - 1))
    rows = rows[steps.is_known[before[rows]] & steps.is_known[before[rows] + 1]]
    book_prices = _best_of_book(steps)[:, ::2]
    prices = _best_of_quotes(quotes)[rows, ::2]
    is_equal = _are_equal(book_prices[before[rows]], prices) | _are_equal(
        book_prices[before[rows] + 1], prices
    )
    check.compared += len(rows)
    check.equal += int(is_equal.sum())


def _best_of_book(steps: Steps) -> Floats:
    """The bid, its size, the ask and its size."""
    columns = (*steps.level_columns(BID, 0), *steps.level_columns(ASK, 0))
    return np.column_stack([values.cast(pa.float64()).to_numpy(zero_copy_only=False) for values in columns])


def _best_of_quotes(quotes: pa.Table) -> Floats:
    return np.column_stack([floats(quotes, name) for name in ("bid", "bid_size", "ask", "ask_size")])


def _are_equal(ours: Floats, theirs: Floats) -> Flags:
    are_equal: Flags = np.asarray(np.isclose(ours, theirs, rtol=1e-12, atol=0).all(axis=1))
    return are_equal

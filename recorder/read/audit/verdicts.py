"""What an audit says of a stream and a stretch of time."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from recorder.base.spans import Span, merged, overlaps_any, without
from recorder.base.streams import Stream


class Completeness(StrEnum):
    COMPLETE = "complete"
    INCOMPLETE = "incomplete"
    UNPROVEN = "unproven"


class Account(StrEnum):
    """A second account of the market, or of our own socket."""

    IDS = "ids"
    AGGREGATES = "aggregates"
    CANDLES = "candles"
    FILE = "daily_file"
    SEQUENCE = "sequence"
    QUOTES = "quotes"
    GAPS = "gaps"


class AuditedStretch(NamedTuple):
    start: int
    end: int
    status: Completeness
    accounts: tuple[Account, ...] = ()
    detail: str = ""
    missing: int | None = None  # trades, where an account counts them

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)


class Verdict(NamedTuple):
    exchange: str
    stream: Stream
    table: str | None
    stretch: AuditedStretch


def settle(
    span: Span,
    *,
    shortfalls: Iterable[AuditedStretch],
    proofs: dict[Account, list[Span]],
    gaps: Iterable[AuditedStretch],
    advice: str,
) -> list[AuditedStretch]:
    """Divide `span` into stretches, in order.

    A shortfall that an account shows outweighs any proof. A proof outweighs a gap, in which something only
    may be missing. What is left is unproven, with the `advice`.
    """
    stretches = [
        found._replace(start=max(found.start, span.start), end=min(found.end, span.end))
        for found in shortfalls
        if found.start < span.end and (found.end > span.start or found.start >= span.start)
    ]
    short = merged(found.span for found in stretches)
    proofs = {account: merged(spans) for account, spans in proofs.items()}
    proven = merged(part for spans in proofs.values() for part in spans)
    for start, end in proven:
        if start < span.end and end > span.start:
            for part in without(Span(max(start, span.start), min(end, span.end)), short):
                inside = Span(part.start + 1, part.end - 1) if part.end - part.start > 1 else part
                accounts = tuple(account for account, spans in proofs.items() if overlaps_any(inside, spans))
                stretches.append(AuditedStretch(*part, Completeness.COMPLETE, accounts))
    decided = merged([*short, *proven])
    for gap in gaps:
        if gap.start < span.end and gap.end >= span.start:
            parts = without(Span(max(gap.start, span.start), min(gap.end, span.end)), decided)
            stretches += [
                gap._replace(start=start, end=end)
                for start, end in parts
                if start < end or gap.start == gap.end
            ]
    rest = without(span, merged(found.span for found in stretches))
    stretches += [AuditedStretch(*part, Completeness.UNPROVEN, detail=advice) for part in rest]
    return sorted(stretches, key=lambda found: found.span)

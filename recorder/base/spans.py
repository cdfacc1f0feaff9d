"""Stretches of time, and what is left when some are taken from others."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Span(NamedTuple):
    start: int
    end: int


def merged(spans: Iterable[Span]) -> list[Span]:
    """In order, with those that touch or overlap made one."""
    result: list[Span] = []
    for span in sorted(spans):
        if result and span.start <= result[-1].end:
            result[-1] = Span(result[-1].start, max(result[-1].end, span.end))
        else:
            result.append(span)
    return result


def without(span: Span, others: Sequence[Span]) -> list[Span]:
    """The parts of `span` that `others` leave free. They must be `merged`. A span may be a single moment."""
    start, end = span
    parts = []
    first = max(0, bisect_right(others, start, key=lambda other: other.start) - 1)
    for at in range(first, len(others)):
        other = others[at]
        if other.start > end:
            break
        if other.end < start:
            continue
        if other.start > start:
            parts.append(Span(start, other.start))
        if other.end >= end:
            return parts
        start = other.end
    return [*parts, Span(start, end)]


def overlaps_any(span: Span, others: Sequence[Span]) -> bool:
    """`others` must be `merged`. Touching counts."""
    before = bisect_right(others, span.end, key=lambda other: other.start)
    return before > 0 and others[before - 1].end >= span.start


def within(span: Span, others: Sequence[Span]) -> list[Span]:
    """The parts of `span` that `others` cover. They must be `merged`."""
    first = bisect_right(others, span.start, key=lambda other: other.end)
    last = bisect_right(others, span.end - 1, key=lambda other: other.start)
    return [Span(max(other.start, span.start), min(other.end, span.end)) for other in others[first:last]]

"""Judges a feed by its streams: it is live while rows are landing for what was asked.

Any stream that yields no rows makes its feed degraded, with these exceptions, which are only listed:

- a silent stream that does not open with a snapshot, since its market may just be quiet
- a renamed symbol, whose rows land under the new name
- a few symbols that the venue does not serve, once its list says so or an hour has passed
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Set
from typing import NamedTuple

import trio

from recorder.base.streams import Stream
from recorder.capture.context import FeedContext
from recorder.capture.listing import Listing
from recorder.capture.status import Condition, Fault

SILENT_AFTER = 10  # seconds from the ack
_EXCUSED_AFTER = 3600
_EXCUSED_SHARE = 0.1  # of a feed's symbols
_NOT_SERVED = (Condition.REFUSED, Condition.UNACKNOWLEDGED, Condition.SILENT)


class _StreamFault(NamedTuple):
    stream: Stream
    condition: Condition
    detail: str
    failing: bool = True
    age: float = 0


def find_faults(context: FeedContext, streams: Set[Stream], symbols: int, listing: Listing) -> list[Fault]:
    """Those that capture itself can see."""
    found = list(_stream_faults(context, streams))
    unserved = {each.stream.symbol for each in found if each.failing and each.condition in _NOT_SERVED}
    few = len(unserved) <= symbols * _EXCUSED_SHARE
    groups: dict[tuple[Condition, str, bool], list[Stream]] = defaultdict(list)
    for stream, condition, detail, failing, age in found:
        if failing and condition in _NOT_SERVED:
            absence = listing.absence(stream.symbol)
            detail += f"; {absence}" * bool(absence and absence not in detail)
            failing = not (few and (absence or age > _EXCUSED_AFTER))
        groups[condition, detail, failing].append(stream)
    faults = [
        Fault(condition, detail, sorted(own), failing) for (condition, detail, failing), own in groups.items()
    ]
    return sorted(faults, key=lambda fault: (not fault.failing, -len(fault.streams), fault.streams[0]))


def _stream_faults(context: FeedContext, streams: Set[Stream]) -> Iterator[_StreamFault]:
    now, flowing = trio.current_time(), context.flowing
    silent = {
        s: now - since for s, since in context.unheard.items() if now - since > SILENT_AFTER and s in streams
    }
    down = _why_down(context)
    for stream in set(streams).difference(flowing):
        if refusal := context.refused.get(stream):
            silent.pop(stream, None)
            yield _StreamFault(stream, refusal.condition, refusal.detail, age=now - refusal.since)
        elif stream in silent:
            continue
        elif stream in context.resyncing:
            yield _StreamFault(stream, Condition.BROKEN_BOOK, context.resyncing[stream])
        else:
            yield _StreamFault(stream, *down)
    for stream, age in silent.items():
        if context.venue.opens_with_snapshot(stream.channel):
            yield _StreamFault(
                stream, Condition.SILENT, "it is acknowledged, but no snapshot follows", age=age
            )
        else:
            yield _StreamFault(
                stream, Condition.SILENT, "nothing comes; the market may be quiet", failing=False
            )
    for stream, copies in context.unjoined.items():
        if stream in streams and len(copies) >= flowing.get(stream, math.inf) and stream not in silent:
            error = max(copies.values())
            detail = error or "its snapshot waits its turn within the venue's REST limit"
            yield _StreamFault(stream, Condition.BROKEN_BOOK, detail, failing=bool(error))
    for old, new in context.renamed.items():
        detail = f"the venue now calls {old} {new}, and its rows land under that name; update the config"
        for stream in (stream for stream in streams if stream.symbol == new):
            yield _StreamFault(stream._replace(symbol=old), Condition.RENAMED, detail, failing=False)


def _why_down(context: FeedContext) -> tuple[Condition, str, bool]:
    if context.stopped or context.login_fails:
        return Condition.LOGGED_OUT, context.error, True
    if context.limits.waiting:
        cap = context.venue.limits.connections
        return Condition.DISCONNECTED, f"all {cap} connections that this address may open are in use", True
    return Condition.DISCONNECTED, context.error or "it is not subscribed yet", bool(context.error)


def summarise(faults: list[Fault], streams: int) -> str:
    """One line on those that are failing."""
    by_condition: dict[Condition, list[Fault]] = defaultdict(list)
    for fault in faults:
        if fault.failing:
            by_condition[fault.condition].append(fault)
    return "; ".join(
        f"{sum(len(each.streams) for each in own)} of {streams} streams {condition}, "
        f"such as {str(own[0].streams[0]).strip()}: {own[0].detail}"
        for condition, own in by_condition.items()
    )

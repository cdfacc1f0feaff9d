"""Judges a feed by the states of its streams: it is live while rows are landing for what was asked.

Any stream that yields no rows makes its feed degraded, with these exceptions, which are only listed:

- a silent stream that owes no data, since its market may just be quiet
- a renamed symbol, whose rows land under the new name
- a few symbols that the venue does not serve, once its list says so or an hour has passed
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import NamedTuple

import trio

from recorder.base.streams import Stream
from recorder.capture.context import FeedContext
from recorder.capture.states import StreamState
from recorder.capture.status import Condition, Fault
from recorder.capture.subscription import Subscription
from recorder.capture.subscriptions import Subscriptions

QUIET_AFTER = 10  # seconds
_EXCUSED_AFTER = 3600
_EXCUSED_SHARE = 0.1  # of a feed's symbols
_NOT_SERVED = (Condition.REFUSED, Condition.UNACKNOWLEDGED, Condition.SILENT)
_LIVE_RANKS = {StreamState.FLOWING: 5, StreamState.QUIET: 4, StreamState.OPENING: 3, StreamState.JOINING: 2}


class _StreamFault(NamedTuple):
    stream: Stream
    condition: Condition
    detail: str
    failing: bool = True
    age: float = 0


def best_copies(connections: Iterable[Subscriptions]) -> dict[Stream, Subscription]:
    """For each stream, the subscription that is nearest to flowing."""
    best: dict[Stream, Subscription] = {}
    for subscriptions in connections:
        by_stream = subscriptions.by_stream
        better = {
            stream: best[stream]
            for stream in by_stream.keys() & best.keys()
            if _rank(best[stream]) > _rank(by_stream[stream])
        }
        best.update(by_stream)
        best.update(better)
    return best


def _rank(subscription: Subscription) -> int:
    return _LIVE_RANKS.get(subscription.state, 1 if subscription.setback else 0)


def find_faults(
    context: FeedContext, streams: Set[Stream], best: Mapping[Stream, Subscription], fetch_error: str
) -> list[Fault]:
    """Those that the streams' states show. `fetch_error` is why a snapshot could last not be fetched."""
    found = list(_renamed(context, streams))
    now = trio.current_time()
    for stream in streams:
        subscription = best.get(stream)
        if subscription is None or subscription.state is not StreamState.FLOWING:
            found += _fault_of(context, stream, subscription, fetch_error, now)

    unserved = {fault.stream.symbol for fault in found if fault.failing and fault.condition in _NOT_SERVED}
    are_few = bool(unserved) and len(unserved) <= len({stream.symbol for stream in streams}) * _EXCUSED_SHARE
    groups: dict[tuple[Condition, str, bool], list[Stream]] = defaultdict(list)
    for stream, condition, detail, failing, age in found:
        if failing and condition in _NOT_SERVED:
            absence = context.absence(stream.symbol)
            if absence not in detail:
                detail += f"; {absence}"
            failing = not (are_few and (absence or age > _EXCUSED_AFTER))
        groups[condition, detail, failing].append(stream)
    faults = [
        Fault(condition, detail, sorted(own), failing) for (condition, detail, failing), own in groups.items()
    ]
    return sorted(faults, key=lambda fault: (not fault.failing, -len(fault.streams), fault.streams[0]))


def _fault_of(
    context: FeedContext, stream: Stream, subscription: Subscription | None, fetch_error: str, now: float
) -> Iterator[_StreamFault]:
    if subscription is None:
        yield _why_down(context, stream)
    elif subscription.state is StreamState.QUIET:
        if now - subscription.since > QUIET_AFTER:
            detail = "nothing comes; the market may be quiet"
            yield _StreamFault(stream, Condition.SILENT, detail, failing=False)
    elif subscription.state is StreamState.JOINING:
        detail = fetch_error or "its snapshot waits its turn within the venue's REST limit"
        yield _StreamFault(stream, Condition.BROKEN_BOOK, detail, failing=bool(fetch_error))
    elif subscription.setback and (subscription.is_refused or subscription.state is not StreamState.CLOSED):
        setback = subscription.setback
        yield _StreamFault(stream, setback.condition, setback.detail, age=now - setback.since)
    elif not subscription.is_live:
        yield _why_down(context, stream)


def _why_down(context: FeedContext, stream: Stream) -> _StreamFault:
    if context.stopped or context.login_fails:
        return _StreamFault(stream, Condition.LOGGED_OUT, context.error)
    if context.limits.waiting:
        detail = f"all {context.venue.limits.connections} connections that this address may open are in use"
        return _StreamFault(stream, Condition.DISCONNECTED, detail)
    detail = context.error or "it is not subscribed yet"
    return _StreamFault(stream, Condition.DISCONNECTED, detail, failing=bool(context.error))


def _renamed(context: FeedContext, streams: Set[Stream]) -> Iterator[_StreamFault]:
    for old, new in context.renamed.items():
        detail = f"the venue now calls {old} {new}, and its rows land under that name; update the config"
        for stream in streams:
            if stream.symbol == new:
                yield _StreamFault(stream._replace(symbol=old), Condition.RENAMED, detail, failing=False)


def summarise(faults: list[Fault], streams: int) -> str:
    """One line on those that are failing."""
    by_condition: dict[Condition, list[Fault]] = defaultdict(list)
    for fault in faults:
        if fault.failing:
            by_condition[fault.condition].append(fault)
    return "; ".join(
        f"{sum(len(fault.streams) for fault in own)} of {streams} streams {condition}, "
        f"such as {str(own[0].streams[0]).strip()}: {own[0].detail}"
        for condition, own in by_condition.items()
    )

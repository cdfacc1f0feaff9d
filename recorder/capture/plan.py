"""Splits streams over connections, within a venue's caps and moving as few as it can."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from recorder.base.errors import UsageError
from recorder.base.streams import Origin, Stream
from recorder.capture.config.model import Feed, Shard
from recorder.venues.protocol import Endpoint, Venue

Groups: TypeAlias = list[list[Stream]]  # a connection each, per copy; an empty one keeps its place

# For one process. Each stream costs memory and a little CPU even while it is quiet.
MOST_STREAMS = 50_000


def is_polled(venue: Venue, stream: Stream) -> bool:
    return venue.polls is not None and stream.channel in venue.polls.channels


def require_few_enough(streams: int) -> None:
    if streams > MOST_STREAMS:
        raise UsageError(
            f"{streams:,} streams (symbols times channels) are more than the {MOST_STREAMS:,} that one "
            "process records; record fewer, or spread them over processes with --shard"
        )


def plan(
    venue: Venue,
    symbols: Mapping[Feed, Sequence[str]],
    shard: Shard,
    previous: Mapping[Feed, Groups] | None = None,
) -> dict[Feed, Groups]:
    """Connections are kept small, and grow only if the cap on their number demands it."""
    wanted: dict[Feed, list[Stream]] = {}
    taken: dict[Endpoint, dict[Stream, int]] = {}
    for feed, names in symbols.items():
        own = wanted.setdefault(feed, [])
        copies = taken.setdefault(feed.endpoint, {})
        for stream in venue.streams(feed.endpoint, names, feed.channels):
            # A stream that two feeds name is recorded once, unless the second wants more copies.
            if (
                shard.owns(venue.name, stream.market, stream.symbol)
                and copies.get(stream, 0) < feed.redundancy
            ):
                copies[stream] = feed.redundancy
                own.append(stream)
    require_few_enough(sum(map(len, wanted.values())))

    planned: dict[Feed, Groups] = {}
    for egress in dict.fromkeys(feed.endpoint.egress for feed in wanted):
        routed = {feed: streams for feed, streams in wanted.items() if feed.endpoint.egress == egress}
        planned |= _fit(venue, routed, shard, previous or {})
    return {feed: planned[feed] for feed in wanted}


def _fit(
    venue: Venue, wanted: Mapping[Feed, list[Stream]], shard: Shard, previous: Mapping[Feed, Groups]
) -> dict[Feed, Groups]:
    """The feeds of one address. A shard keeps to its share of the cap if it can: others may be here."""
    limits = venue.limits
    total = sum(len(streams) * feed.redundancy for feed, streams in wanted.items())
    share = max(1, limits.connections // shard.count) if limits.connections else math.inf
    least = max(limits.streams_preferred, int(total // share))
    for size in range(min(least, limits.streams_most), limits.streams_most + 1):
        groups = {feed: _fill(venue, wanted[feed], previous.get(feed, []), size) for feed in wanted}
        if (needed := count_sockets(venue, groups)) <= share:
            break
    if limits.connections is None or needed <= limits.connections:
        return groups
    raise UsageError(
        f"{venue.name}: {total:,} streams need {needed} connections of {limits.streams_most}, and the venue "
        f"allows {limits.connections} per address; record fewer, give some feeds a `local_address` or a "
        "`proxy` of their own, or spread them over hosts with --shard"
    )


def count_sockets(venue: Venue, planned: Mapping[Feed, Groups]) -> int:
    return sum(feed.redundancy * len(socket_groups(venue, groups)) for feed, groups in planned.items())


def socket_groups(venue: Venue, groups: Groups) -> Groups:
    return [group for group in groups if group and not is_polled(venue, group[0])]


def _fill(venue: Venue, streams: list[Stream], previous: Groups, size: int) -> Groups:
    def kind_of(stream: Stream) -> str:
        return "polled" if is_polled(venue, stream) else venue.socket_kind(stream)

    unplaced = dict.fromkeys(streams, True)
    groups = [[stream for stream in group if unplaced.pop(stream, False)] for group in previous]
    with_room = [group for group in groups if len(group) < size]
    filling: dict[str, list[Stream]] = {}  # by kind
    for stream in unplaced:
        kind = kind_of(stream)
        if kind not in filling or len(filling[kind]) >= size:
            fitting = [at for at, group in enumerate(with_room) if not group or kind_of(group[0]) == kind]
            if fitting:
                filling[kind] = with_room.pop(fitting[0])
            else:
                filling[kind] = []
                groups.append(filling[kind])
        filling[kind].append(stream)
    return groups


def start_up_seconds(venue: Venue, planned: Mapping[Feed, Groups]) -> float:
    """About how long pacing stretches connecting and subscribing."""
    limits = venue.limits
    requests = 0
    for feed, groups in planned.items():
        client = venue.client(Origin(), feed.endpoint.api)
        requests = max([requests, *(len(client.requests(group, subscribe=True)) for group in groups)])
    paced = ((count_sockets(venue, planned), limits.connects), (requests, limits.messages))
    return 1 + sum(max(0, count - 1) // rate.times * rate.seconds for count, rate in paced)

"""Splits streams over connections, within a venue's caps and moving as few as it can."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from recorder.base.errors import UsageError
from recorder.base.streams import Origin, Stream
from recorder.capture.config.model import Feed, Shard
from recorder.venues.protocol import Endpoint, Venue

Groups: TypeAlias = list[list[Stream]]  # a connection each, per copy; an empty one keeps its place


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
        own, copies = wanted.setdefault(feed, []), taken.setdefault(feed.endpoint, {})
        for stream in venue.streams(feed.endpoint, names, feed.channels):
            # A stream that two feeds name is recorded once, unless the second wants more copies.
            if (
                shard.owns(venue.name, stream.market, stream.symbol)
                and copies.get(stream, 0) < feed.redundancy
            ):
                copies[stream] = feed.redundancy
                own.append(stream)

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
        if (needed := count_sockets(groups)) <= share:
            break
    if limits.connections is None or needed <= limits.connections:
        return groups
    raise UsageError(
        f"{venue.name}: {total:,} streams need {needed} connections of {limits.streams_most}, and the venue "
        f"allows {limits.connections} per address; record fewer, give some feeds a `local_address` or a "
        "`proxy` of their own, or spread them over hosts with --shard"
    )


def count_sockets(planned: Mapping[Feed, Groups]) -> int:
    return sum(feed.redundancy for feed, groups in planned.items() for group in groups if group)


def _fill(venue: Venue, streams: list[Stream], previous: Groups, size: int) -> Groups:
    unplaced = dict.fromkeys(streams, True)
    groups = [[stream for stream in group if unplaced.pop(stream, False)] for group in previous]
    with_room: dict[str, list[Stream]] = {}
    for stream in unplaced:
        kind = venue.socket_kind(stream)
        group = with_room.get(kind)
        if group is None or len(group) >= size:
            fits = (g for g in groups if len(g) < size and (not g or venue.socket_kind(g[0]) == kind))
            group = next(fits, None)
            if group is None:
                groups.append(group := [])
            with_room[kind] = group
        group.append(stream)
    return groups


def start_up_seconds(venue: Venue, planned: Mapping[Feed, Groups]) -> float:
    """About how long pacing stretches connecting and subscribing."""
    limits, requests = venue.limits, 0
    for feed, groups in planned.items():
        client = venue.client(Origin(), feed.endpoint.api)
        requests = max([requests, *(len(client.requests(group, subscribe=True)) for group in groups)])
    paced = ((count_sockets(planned), limits.connects), (requests, limits.messages))
    return 1 + sum(max(0, count - 1) // rate.times * rate.seconds for count, rate in paced)

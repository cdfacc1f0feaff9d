"""The instrument lists among a capture's REST replies."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import MAX_FRAME_BYTES, Origin, Reason
from recorder.base.times import HOUR, SECOND
from recorder.journal import events
from recorder.journal.blocks import Kind, Record, tight_compressor
from recorder.journal.composer import Composer, Draft
from recorder.journal.files import SegmentFiles
from recorder.journal.reader import segment_records
from recorder.journal.segments import IMPORT_ROLE, Segment, all_segments, new_source, rolls_held
from recorder.journal.writer import store
from recorder.operate.importer.cryptofeed import RestReply, rest_replies, venue_at
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.segment_changes import mark_changed, move_in, require_journal, write_empty
from recorder.venues import import_rules_of
from recorder.venues.client import UNREADABLE
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.protocol import Endpoint, Venue

_ROLE = f"{IMPORT_ROLE}-list"


class CapturedListing(NamedTuple):
    venue: Venue
    market: str
    reply: RestReply


def listings_in(file: CaptureFile) -> Iterator[CapturedListing]:
    """Only whole lists, since a symbol that a list lacks counts as delisted."""
    for reply in rest_replies(file):
        venue = venue_at(reply.url)
        if venue and len(reply.body) <= MAX_FRAME_BYTES:
            with suppress(*UNREADABLE):
                market = _market_of(venue, reply)
                if market and venue.parse_listing(reply.body, market):
                    yield CapturedListing(venue, market, reply)


def _market_of(venue: Venue, reply: RestReply) -> str | None:
    if market := import_rules_of(venue.name).market_of_listing(reply.url):
        return market
    url = urlsplit(reply.url)
    query = dict(parse_qsl(url.query))
    requests = {
        (market, api): venue.listing(Endpoint(market, api), reply.ts)
        for market in venue.markets
        for api in venue.apis
    }
    for (market, _), own in requests.items():
        for request in own:
            params = {key: str(value).lower() for key, value in request.params.items()}
            fits = all(
                params.get(key) == value.lower() or key in ("limit", "timestamp")
                for key, value in query.items()
            )
            if request.path == url.path and fits and not venue.next_page(request, reply.body):
                return market
    return None


def add_listing(folder: LocalFolder, staging: Path, listing: CapturedListing) -> bool:
    """Returns whether it is new."""
    venue, market, reply = listing
    with rolls_held(folder, venue.name):
        if _segments_with(folder, listing):
            return False
        files = SegmentFiles(staging, venue.name)

        def write(draft: Draft) -> None:
            store(files, draft, tight_compressor().compress(draft.encode()))

        composer = Composer(new_source(_ROLE), HOUR, 1, write)
        composer.note(
            reply.ts - 2,
            events.Opened(1, Origin(market, "", INSTRUMENTS), reply.url, "import", backfill=True),
        )
        composer.add(reply.ts, 1, Kind.REPLY, [reply.body], len(reply.body))
        composer.note(reply.ts + 1, events.Closed(1, [], Reason.NOT_RUNNING, "", reply.ts))
        composer.close()
        files.rename_finished()
        for segment in list(all_segments(LocalFolder(staging), venue.name)):
            if segment.source == composer.source:
                move_in(folder, staging, segment)
    return True


def remove_listing(folder: LocalFolder, listing: CapturedListing) -> bool:
    with rolls_held(folder, listing.venue.name):
        segments = _segments_with(folder, listing)
        require_journal(folder, segments)
        mark_changed(folder, segments)
        write_empty(folder, segments)
    return bool(segments)


def _segments_with(folder: LocalFolder, listing: CapturedListing) -> list[Segment]:
    venue, _, reply = listing
    return [
        segment
        for segment in all_segments(folder, venue.name, reply.ts, reply.ts + SECOND)
        if segment.source.startswith(_ROLE)
        and any(
            isinstance(found, Record) and found.payload == reply.body
            for found in segment_records(folder, segment)
        )
    ]

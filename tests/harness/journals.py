"""Journals written from a script with chosen times, and what the roll makes of them."""

import json
import os
from contextlib import suppress

import pandas as pd
import pyarrow as pa

from recorder.base.storage.folder import Folder, LocalFolder
from recorder.base.streams import Origin
from recorder.base.times import MILLISECOND, MINUTE, SECOND, parse_time
from recorder.journal import events
from recorder.journal.blocks import Kind, fast_compressor
from recorder.journal.composer import Composer
from recorder.journal.files import SegmentFiles
from recorder.journal.segments import exchange_of, new_source
from recorder.journal.writer import store
from recorder.roll.jobs import roll_all
from recorder.venues import venue_of
from recorder.venues.client import UNREADABLE, Envelope

NOON = parse_time("2026-03-02 12:00:10")


class Script:
    """One run of a recorder. Each step takes a millisecond unless `now` is moved."""

    def __init__(self, data, journal="bitget", start=NOON, every=5 * MINUTE, role="run"):
        self.now = start
        self.venue = venue_of(exchange_of(journal))
        self._files, self._compressor = SegmentFiles(data, journal), fast_compressor()
        self.composer = Composer(new_source(role), every, self.venue.spacing, self._store)
        self._open, self._count = {}, 0

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()

    def _store(self, draft):
        store(self._files, draft, self._compressor.compress(draft.encode()))
        if draft.ends:
            self._files.rename_finished()

    def wait(self, seconds):
        self.now += int(seconds * SECOND)

    def note(self, event):
        self.composer.note(self.now - 100, event)

    def connect(self, market=None, channel="", strict=False):
        self._count += 1
        origin = Origin(market or self.venue.markets[0], channel=channel)
        self._open[self._count] = self.venue.client(origin), {}
        self.note(events.Opened(self._count, origin, strict=strict))
        return self._count

    def send(self, *frames, conn=None):
        """Frames as dicts or bytes, on the newest connection by default. Returns the last one's time."""
        conn = conn or (max(self._open) if self._open else self.connect())
        client, live = self._open[conn]
        for frame in frames:
            self.now += MILLISECOND
            payload = frame if isinstance(frame, bytes) else json.dumps(frame, separators=(",", ":")).encode()
            with suppress(*UNREADABLE):
                if isinstance(data := client.read(payload), Envelope) and data.stream not in live:
                    live[data.stream] = None
                    self.note(events.Live(conn, [data.stream]))
            stamp = self.composer.add(self.now, conn, Kind.TEXT, [payload], len(payload))
        return stamp

    def forget(self, conn, stream):
        """The connection no longer has this stream when it closes."""
        del self._open[conn][1][stream]

    def reply(self, stream, body):
        """The body of a REST reply, as a backfill journals it."""
        self._count += 1
        self.note(events.Opened(self._count, Origin(*stream), backfill=True))
        payload = json.dumps(body).encode()
        self.composer.add(self.now, self._count, Kind.REPLY, [payload], len(payload))
        self.note(events.Closed(self._count, [], "not_running", "", self.now))

    def disconnect(self, conn=None, reason="disconnect", since=None):
        conn = conn or max(self._open)
        self.now += MILLISECOND
        live = list(self._open.pop(conn)[1])
        self.note(events.Closed(conn, live, reason, "scripted", since or self.now - 100))

    def flush(self):
        self.composer.advance(self.now)
        self.composer.flush()

    def stop(self):
        for conn in list(self._open):
            self.disconnect(conn, "not_running")
        self.composer.close()

    def crash(self):
        """Leaves the segment open and unlocked, as kill -9 does."""
        self.composer.flush()
        os.close(self._files._descriptor)


def roll(data, **options):
    outcomes = roll_all(data if isinstance(data, Folder) else LocalFolder(data), **options)
    assert not any(outcome.problems for outcome in outcomes), outcomes
    return outcomes


def table(data, exchange, name):
    """Plain pandas, in order of arrival; empty if the table has no folder."""
    path = data / "parquet" / exchange / name
    if not any(path.glob("*/*.parquet")):
        return pd.DataFrame(columns=["ts_recv", "reason", "symbol", "channel"])
    return pd.read_parquet(path).sort_values("ts_recv", kind="stable", ignore_index=True)


def every_table(data):
    """All rows in a form that compares equal however they are spread over files."""
    found = {}
    for path in sorted((data / "parquet").glob("[!.]*/*")):
        rows = table(data, path.parent.name, path.name)
        if len(rows):
            ordered = rows.sort_values(["ts_recv", "market", "symbol", "channel"], kind="stable")
            found[path.parent.name, path.name] = pa.table(ordered.reset_index(drop=True))
    return found

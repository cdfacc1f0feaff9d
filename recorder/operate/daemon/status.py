"""A daemon's state: written by it every second, and read by `recorder status` and the metrics server."""

import re
import time

import msgspec

from recorder.base import durable
from recorder.base.sizes import show_size
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import MINUTE, SECOND, show_duration
from recorder.capture.status import FeedStatus
from recorder.operate.daemon.last_audit import LastAudit

_LOW_DISK = 512 * 10**6
_STALE = 15 * SECOND
_START_UP = 5 * MINUTE  # a full plan takes a while to subscribe within the venue's limits


class JournalStatus(msgspec.Struct):
    name: str
    bytes_written: int
    buffered: int
    frames_shed: int
    shedding: bool
    error: str
    roll_lag: float  # seconds of recording that are not yet in Parquet
    roll_problems: list[str]


class Status(msgspec.Struct):
    role: str
    pid: int
    started: int
    updated: int
    roll_every: float
    feeds: list[FeedStatus]
    journals: list[JournalStatus]
    free_disk: int
    roll_pid: int
    roll_restarts: int
    uploads_waiting: int
    upload_error: str
    config_error: str  # why the last reload was refused
    running: bool = True
    healthy: bool = True
    problems: list[str] = []
    last_audit: LastAudit | None = None

    def judge(self, now: int) -> "Status":
        self.problems = list(dict.fromkeys(self._problems(now)))
        self.healthy = not self.problems
        return self

    def _problems(self, now: int) -> list[str]:
        if not self.running:
            return [f"the daemon is not running; it was last seen {show_duration(now - self.updated)} ago"]
        found = []
        if now - self.updated > _STALE:
            found.append(
                f"the daemon has not reported for {show_duration(now - self.updated)}: hung, or disk full"
            )
        for feed in self.feeds:
            if feed.state != "live" and (feed.state != "starting" or now - self.started > _START_UP):
                why = f": {feed.error}" if feed.error else ""
                found.append(f"{feed.name} is {feed.state}{why}")
        for journal in self.journals:
            if journal.error or journal.shedding:
                effect = "dropping frames" if journal.shedding else "holding frames in memory"
                found.append(
                    f"the {journal.name} journal is {effect}: {journal.error or 'the disk is too slow'}"
                )
            if journal.roll_lag > 2 * self.roll_every + 120:
                found.append(
                    f"the roll of {journal.name} is {show_duration(journal.roll_lag * SECOND)} behind"
                )
            found += journal.roll_problems
        if self.free_disk < _LOW_DISK:
            found.append(f"only {show_size(self.free_disk)} of disk is free")
        if self.upload_error:
            found.append(f"uploads are failing: {self.upload_error}")
        return found


def write_status(folder: LocalFolder, status: Status) -> None:
    durable.write_file(
        folder.root / "run" / f"{status.role}.json", msgspec.json.encode(status), durable=False
    )


def read_statuses(folder: LocalFolder) -> list[Status]:
    """One per shard of the layout that was started last."""
    statuses = []
    for name in folder.names("run"):
        if re.fullmatch(r"run(\d+of\d+)?\.json", name):
            try:
                status = msgspec.json.decode(folder.read(f"run/{name}"), type=Status)
            except msgspec.MsgspecError:
                continue  # cut short by a power loss; a running daemon rewrites it within a second
            status.running = durable.is_locked(folder.root / "run" / f"{status.role}.lock")
            statuses.append(status.judge(time.time_ns()))
    layout = max(statuses, key=lambda status: status.started).role.partition("of")[2] if statuses else ""
    return [status for status in statuses if status.running or status.role.partition("of")[2] == layout]

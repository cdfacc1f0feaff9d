"""`recorder run`: capture, the roll child, and everything that an operator sees of them."""

import gc
import logging
import math
import os
import shutil
import signal
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, suppress
from itertools import count

import trio

from recorder.base.errors import RecorderError, UsageError
from recorder.base.settings import announce_numbers, require_numbers
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason
from recorder.base.times import SECOND
from recorder.capture.capture import Capture, check_plan, open_capture
from recorder.capture.config.model import Config, Shard
from recorder.capture.internal_errors import keep_running
from recorder.capture.status import Findings
from recorder.journal.ring import HAS_RING
from recorder.journal.segments import is_private
from recorder.operate.daemon.followers import Followers
from recorder.operate.daemon.last_audit import read_last_audit
from recorder.operate.daemon.lock import claimed
from recorder.operate.daemon.messages import BookNews, Rolled, RollRequest
from recorder.operate.daemon.notify import Notifier
from recorder.operate.daemon.roll_supervisor import RollSupervisor
from recorder.operate.daemon.status import JournalStatus, Status, write_status
from recorder.operate.daemon.summary import Recording

log = logging.getLogger(__name__)

_TICK = 0.25
_RATE_SECONDS = 5
_SAMPLE_SECONDS = 5  # between batches of samples; the first few go a second apart
# With the sockets' 5 s and the journals' 21 s, this keeps a stop inside the unit's 90 s.
_LAST_ROLL_SECONDS = 55
_WATCH_JOURNALS_BEYOND = 30 * SECOND  # of `roll_every`; with less, the rolls find a crossed book soon enough


def _shorten_pauses() -> None:
    """Whatever holds up the loop delays `ts_recv`."""
    gc.freeze()  # a full collection would walk every imported module
    gc.set_threshold(50_000)  # more than a block's worth of waiting frames, which hold no cycles
    sys.setswitchinterval(0.0005)  # the longest that the journal's thread keeps the GIL


class Daemon:
    def __init__(self, config: Config, shard: Shard, reload: Callable[[], Config] | None = None) -> None:
        self._config = config
        self._shard = shard
        self._reload = reload
        self._folder = LocalFolder(config.data_dir)
        self._notifier = Notifier()
        self._rolls = RollSupervisor(self._roll_request, self._on_report)
        self._metrics = ExitStack()
        self._started = time.time_ns()
        self._free_disk = 0
        self._last_audit = read_last_audit(self._folder)
        self._one_writer = trio.CapacityLimiter(1)
        self._config_error = ""
        self._counts: dict[str, deque[tuple[float, int]]] = {}
        self._followers: Followers | None = None
        self._capture: Capture
        self._status: Status

    async def run(self, until: Callable[[], Awaitable[object]] = trio.sleep_forever) -> Recording:
        """Record until a signal comes or `until` returns. Raises RecorderError if frames were lost."""
        if all(feed.missing_keys for feed in self._config.feeds):
            raise UsageError(self._config.feeds[0].missing_keys)
        check_plan(self._config.feeds, self._shard)
        require_numbers(self._folder, self._config.numbers)
        _shorten_pauses()
        with (
            claimed(self._folder, self._shard),
            trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals,
            self._metrics,
        ):
            announce_numbers(self._folder, self._config.numbers)
            self._free_disk = shutil.disk_usage(self._folder.root).free
            self._status = self._blank_status()
            self._serve_metrics(self._config)
            async with trio.open_nursery() as rolling:
                async with open_capture(self._config, self._shard) as self._capture:
                    rolling.start_soon(self._run_rolls, rolling.cancel_scope)
                    if HAS_RING and self._shard.count == 1:
                        self._followers = Followers(self._folder.root, self._capture.journals)
                        rolling.start_soon(keep_running, "followers", self._followers.serve)
                    signalled = await self._serve(signals, until)
                    statuses = self._capture.status()
                    self._notifier.send("STOPPING=1", "STATUS=stopping")
                    log.info("stopping")
                self._rolls.check(self._capture.take_samples())
                self._rolls.ask(last=True)
                rolling.cancel_scope.relative_deadline = _LAST_ROLL_SECONDS if signalled else math.inf
                async for number in signals:
                    if number != signal.SIGHUP:  # asked twice: the journal is safe, and the roll can wait
                        rolling.cancel_scope.cancel()
        if not self._capture.all_written:
            raise RecorderError("the disk did not take the last frames; the next start records that as a gap")
        if not self._rolls.finished:
            log.warning("the journal is safe but not all rolled; `recorder roll` or the next start will")
        feeds = list(zip(self._capture.feeds(), statuses, strict=True))
        problems = [problem for report in self._rolls.reports.values() for problem in report.problems]
        return Recording(self._folder, self._started, feeds, self._rolls.finished, problems)

    async def _run_rolls(self, scope: trio.CancelScope) -> None:
        await self._rolls.run()
        scope.cancel()

    async def _serve(self, signals: AsyncIterator[int], until: Callable[[], Awaitable[object]]) -> bool:
        """Whether it was a signal that ended it."""

        async def wait() -> None:
            await until()
            nursery.cancel_scope.cancel()

        signalled = False
        self._status = self._take_status()
        await self._save_status(1)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(wait)
            nursery.start_soon(keep_running, "the watchdog", self._supervise)
            nursery.start_soon(keep_running, "the status", self._report)
            log.info(
                "recording %s to %s",
                ", ".join(feed.name for feed in self._config.feeds),
                self._folder.location,
            )
            self._notifier.send("READY=1", "STATUS=connecting")
            async for number in signals:
                if number == signal.SIGHUP:
                    await self._apply_new_config()
                else:
                    signalled = True
                    nursery.cancel_scope.cancel()
        return signalled

    async def _apply_new_config(self) -> None:
        self._notifier.reloading()
        try:
            if self._reload is None:
                raise RecorderError("it was started without a config file")
            config = await trio.to_thread.run_sync(self._reload)
            if config.data_dir != self._config.data_dir:
                raise RecorderError("data_dir cannot change without a restart")
            require_numbers(self._folder, config.numbers)
            check_plan(config.feeds, self._shard)
            self._serve_metrics(config)
            await self._capture.reconfigure(config)
            if self._followers:
                self._followers.note_new_journals()
        except Exception as error:  # whatever it is, a reload must not end the recording
            self._config_error = str(error)
            log.error("reload refused, and the old config runs on: %s", error)
        else:
            self._config = config
            self._config_error = ""
            self._rolls.ask()
            log.info("reloaded; recording %s", ", ".join(feed.name for feed in config.feeds))
        self._notifier.send("READY=1")

    def _serve_metrics(self, config: Config) -> None:
        if config is not self._config and config.metrics == self._config.metrics:
            return
        with ExitStack() as new:
            if config.metrics:
                from recorder.operate.daemon.metrics import serving_metrics

                host, port = config.metrics
                new.enter_context(serving_metrics((host, port + self._shard.index - 1), lambda: self._status))
            self._metrics.close()
            self._metrics.enter_context(new.pop_all())

    def _roll_request(self) -> RollRequest:
        config = self._config
        watched = set()
        if config.roll_every > _WATCH_JOURNALS_BEYOND:
            watched = {feed.journal for feed in config.feeds if not is_private(feed.journal)}
        return RollRequest(
            data_dir=str(config.data_dir),
            numbers=config.numbers,
            pack_journal=config.pack_journal,
            store=config.store,
            retention=config.retention,
            role=self._shard.role,
            watched=sorted(watched),
        )

    def _on_report(self, report: Rolled | Findings | BookNews) -> None:
        capture = self._capture
        if isinstance(report, Findings):
            capture.take_findings(report)
        elif isinstance(report, Rolled):
            for stream, reason in report.broken_books:
                capture.resync(report.journal, stream, reason, report.through)
        else:
            for stream in report.crossed:
                capture.resync(report.journal, stream, Reason.CROSSED_BOOK, report.through)
            for stream, bid, ask in report.best:
                capture.note_best_prices(report.journal, stream, bid, ask, report.through)

    async def _supervise(self) -> None:
        """Feeds the watchdog, and asks for a roll when a segment has been sealed."""
        watchdog = self._notifier.watchdog
        sealed = 0
        fed = -math.inf
        while True:
            journals = self._capture.journals.values()
            if (total := sum(journal.segments_sealed for journal in journals)) != sealed:
                sealed = total
                self._rolls.ask()
            if watchdog and trio.current_time() - fed >= watchdog / 4:
                fed = trio.current_time()
                if not any(journal.is_stuck(watchdog / 2) for journal in journals):
                    self._notifier.send("WATCHDOG=1")
            await trio.sleep(min(_TICK, (watchdog or 1) / 4))

    async def _report(self) -> None:
        said = ""
        for second in count(1):
            await trio.sleep(1)
            if second <= _SAMPLE_SECONDS or second % _SAMPLE_SECONDS == 0:
                self._rolls.check(self._capture.take_samples())
            status = self._status = self._take_status()
            live = sum(feed.state == "live" for feed in status.feeds)
            summary = "; ".join([f"{live} of {len(status.feeds)} feeds live", *status.problems[:2]])
            if summary != said:
                self._notifier.send(f"STATUS={summary}")
                if live == len(status.feeds):
                    log.info("%s", summary)
                said = summary
            await self._save_status(0.5)

    async def _save_status(self, patience: float) -> None:
        """On a thread, and skipped while the last write still hangs: the disk may be the trouble."""

        def save() -> None:
            with suppress(OSError):
                self._free_disk = shutil.disk_usage(self._folder.root).free
                self._last_audit = read_last_audit(self._folder)
                write_status(self._folder, self._status)

        with trio.move_on_after(patience):
            await trio.to_thread.run_sync(save, abandon_on_cancel=True, limiter=self._one_writer)

    def _blank_status(self) -> Status:
        rolls = self._rolls
        return Status(
            role=self._shard.role,
            pid=os.getpid(),
            started=self._started,
            updated=time.time_ns(),
            roll_every=self._config.roll_every / 1e9,
            feeds=[],
            journals=[],
            free_disk=self._free_disk,
            last_audit=self._last_audit,
            roll_pid=rolls.pid,
            roll_restarts=rolls.restarts,
            uploads_waiting=rolls.uploaded.waiting,
            upload_error=rolls.uploaded.error if self._config.store else "",
            config_error=self._config_error,
        )

    def _take_status(self) -> Status:
        status = self._blank_status()
        status.feeds = self._capture.status()
        self._counts = {
            feed.name: self._counts.get(feed.name) or deque(maxlen=_RATE_SECONDS) for feed in status.feeds
        }
        for feed in status.feeds:
            counts = self._counts[feed.name]
            now = trio.current_time()
            if counts:
                then, frames_then = counts[0]
                if now > then:
                    feed.rate = round(max(0, feed.frames - frames_then) / (now - then), 1)
            counts.append((now, feed.frames))
        for name, journal in self._capture.journals.items():
            report = self._rolls.reports.get(name, Rolled(name, 0, [], []))
            lag = max(0, status.updated - max(report.through, journal.opened)) / 1e9
            status.journals.append(
                JournalStatus(
                    name=name,
                    bytes_written=journal.bytes_written,
                    buffered=journal.buffered,
                    frames_shed=journal.frames_shed,
                    shedding=journal.shedding,
                    error=str(journal.error or ""),
                    roll_lag=round(lag, 1),
                    roll_problems=report.problems,
                )
            )
        return status.judge(status.updated)

"""Keeps the roll child running, and passes on what it finds."""

import logging
import os
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import msgspec
import trio

from recorder.capture.backoff import Backoff
from recorder.capture.internal_errors import report_internal_error
from recorder.capture.status import Findings, Sample
from recorder.capture.wakeup import Wakeup
from recorder.operate.daemon.messages import BookNews, Report, Rolled, RollRequest, SampleBatch, Uploaded

log = logging.getLogger(__name__)

_decode: Callable[[bytes], Report] = msgspec.json.Decoder(Report).decode
_LAST_TRIES = 2
_STDERR = 2
_WAITING_SAMPLES = 5  # seconds' worth, while the child starts


class RollSupervisor:
    def __init__(
        self, request: Callable[[], RollRequest], on_report: Callable[[Rolled | Findings | BookNews], None]
    ) -> None:
        self.reports: dict[str, Rolled] = {}
        self.uploaded = Uploaded(0, "")
        self.restarts = 0
        self.pid = 0
        self.finished = False  # the last pass was made, and found nothing wrong
        self._request = request
        self._on_report = on_report
        self._samples: deque[SampleBatch] = deque(maxlen=_WAITING_SAMPLES)
        self._wakeup = Wakeup()
        self._asked = 0
        self._checked_from = time.time_ns()
        self._last = False

    def ask(self, *, last: bool = False) -> None:
        self._asked = self._asked + 1
        self._last = self._last or last
        self._wakeup.notify()

    def check(self, samples: dict[str, list[Sample]]) -> None:
        if samples:
            self._samples.append(SampleBatch(samples))
            self._wakeup.notify()

    async def run(self) -> None:
        """Returns after the last pass."""
        backoff = Backoff()
        last_tries = 0
        while last_tries < _LAST_TRIES:
            began = trio.current_time()
            try:
                code = await self._run_child()
            except OSError as error:
                log.error("cannot start the roll process: %s", error)
                code = -1
            except Exception as error:
                report_internal_error("the roll process", error)
                code = -1
            if self._last and code >= 0:
                self.finished = code == 0
                return
            log.error("the roll process died (status %d); starting another", code)
            self.restarts += 1
            self._checked_from = time.time_ns()
            if self._last:
                last_tries += 1
            await self._wakeup.until(lambda: self._last, backoff.next(trio.current_time() - began))

    async def _run_child(self) -> int:
        level = logging.getLogger("recorder").getEffectiveLevel()
        # -P: a folder named `recorder` in the working directory must not stand in for the package.
        command = [sys.executable, "-P", "-m", f"{__package__}.roll_process"]
        environment = {name: value for name, value in os.environ.items() if "_API_" not in name}
        read_end, write_end = os.pipe()
        command += map(str, (os.getpid(), level, self._checked_from, write_end))
        async with trio.lowlevel.FdStream(read_end) as reports:
            try:
                # What it prints is no data of the daemon's, and goes to the log.
                child = await trio.lowlevel.open_process(
                    command, stdin=subprocess.PIPE, stdout=_STDERR, env=environment, pass_fds=[write_end]
                )
            finally:
                os.close(write_end)
            self.pid = child.pid
            return await self._talk_to(child, reports)

    async def _talk_to(self, child: trio.Process, reports: trio.abc.ReceiveStream) -> int:
        assert child.stdin
        try:
            async with child.stdin, trio.open_nursery() as nursery:
                nursery.start_soon(self._instruct, child.stdin)
                pending = b""
                async for data in reports:
                    *lines, pending = (pending + data).split(b"\n")
                    for line in lines:
                        self._take(_decode(line))
                await child.wait()
                nursery.cancel_scope.cancel()
        finally:
            child.kill()
            with trio.CancelScope(shield=True):
                await child.wait()
        return await child.wait()

    async def _instruct(self, pipe: trio.abc.SendStream) -> None:
        with suppress(trio.BrokenResourceError):
            asked = -1
            while True:
                while self._samples:  # first, since the last pass ends the child
                    await pipe.send_all(msgspec.json.encode(self._samples.popleft()) + b"\n")
                if asked != self._asked:
                    asked = self._asked
                    request = msgspec.structs.replace(self._request(), last=self._last)
                    await pipe.send_all(msgspec.json.encode(request) + b"\n")
                elif not self._samples:
                    await self._wakeup.wait()

    def _take(self, message: Report) -> None:
        if isinstance(message, Uploaded):
            self.uploaded = message
            return
        if isinstance(message, Rolled):
            if before := self.reports.get(message.journal):
                message.through = max(message.through, before.through)
            self.reports[message.journal] = message
        try:
            self._on_report(message)
        except Exception as error:  # the child is not at fault, and goes on
            report_internal_error(message.journal, error)

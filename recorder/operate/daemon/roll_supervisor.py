"""Keeps the roll child running, and passes on what it finds."""

import logging
import os
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import msgspec
import trio

from recorder.capture.rate_limits import Backoff
from recorder.capture.status import Findings, Sample
from recorder.capture.wakeup import Wakeup
from recorder.operate.daemon.messages import Rolled, RollRequest, Samples, Uploaded

log = logging.getLogger(__name__)

Report: TypeAlias = Rolled | Uploaded | Findings

_decode: Callable[[bytes], Report] = msgspec.json.Decoder(Report).decode
_LAST_TRIES = 2
_WAITING_SAMPLES = 5  # seconds' worth, while the child starts


class RollSupervisor:
    def __init__(
        self, request: Callable[[], RollRequest], on_report: Callable[[Rolled | Findings], None]
    ) -> None:
        self.reports: dict[str, Rolled] = {}
        self.uploaded = Uploaded(0, "")
        self.restarts = 0
        self.pid = 0
        self.finished = False  # the last pass was made, and found nothing wrong
        self._request, self._on_report = request, on_report
        self._samples: deque[Samples] = deque(maxlen=_WAITING_SAMPLES)
        self._wakeup = Wakeup()
        self._asked = 0
        self._checked_from = time.time_ns()
        self._last = False

    def ask(self, *, last: bool = False) -> None:
        self._asked, self._last = self._asked + 1, self._last or last
        self._wakeup.notify()

    def check(self, samples: dict[str, list[Sample]]) -> None:
        if samples:
            self._samples.append(Samples(samples))
            self._wakeup.notify()

    async def run(self) -> None:
        """Returns after the last pass."""
        backoff, last_tries = Backoff(), 0
        while last_tries < _LAST_TRIES:
            began = trio.current_time()
            try:
                code = await self._run_child()
            except OSError as error:
                log.error("cannot start the roll process: %s", error)
                code = -1
            if self._last and code >= 0:
                self.finished = code == 0
                return
            log.error("the roll process died (status %d); starting another", code)
            self.restarts += 1
            self._checked_from = time.time_ns()
            last_tries += self._last
            await self._wakeup.until(lambda: self._last, backoff.next(trio.current_time() - began))

    async def _run_child(self) -> int:
        level = logging.getLogger("recorder").getEffectiveLevel()
        # -P: a folder named `recorder` in the working directory must not stand in for the package.
        command = [sys.executable, "-P", "-m", f"{__package__}.roll_process"]
        command += map(str, (os.getpid(), level, self._checked_from))
        environment = {name: value for name, value in os.environ.items() if "_API_" not in name}
        child = await trio.lowlevel.open_process(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        assert child.stdin and child.stdout
        self.pid = child.pid
        try:
            async with child.stdin, child.stdout, trio.open_nursery() as nursery:
                nursery.start_soon(self._instruct, child.stdin)
                pending = b""
                async for data in child.stdout:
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
                    asked, request = self._asked, msgspec.structs.replace(self._request(), last=self._last)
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
        self._on_report(message)

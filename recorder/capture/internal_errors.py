"""Keeps an error in one task, even a bug of ours, from ending the capture of anything else."""

import logging
from collections.abc import Awaitable, Callable

import trio

from recorder.base.errors import describe
from recorder.capture.backoff import Backoff

log = logging.getLogger(__name__)


def report_internal_error(subject: str, error: Exception) -> str:
    """Logs it with its traceback, and returns what `status` is to say."""
    log.error("%s: internal error", subject, exc_info=error)
    return f"internal error: {describe(error)}"


async def keep_running(
    subject: str, task: Callable[[], Awaitable[None]], on_error: Callable[[str], None] = lambda text: None
) -> None:
    """Runs the task again after each error, until it returns."""
    backoff = Backoff(1, 60)
    while True:
        began = trio.current_time()
        try:
            return await task()
        except Exception as error:
            on_error(report_internal_error(subject, error))
        await trio.sleep(backoff.next(trio.current_time() - began))

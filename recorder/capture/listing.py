"""Follows a venue's list of symbols, for a feed with patterns."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import msgspec
import trio

from recorder.base import durable
from recorder.capture.config.model import Feed
from recorder.capture.pacing import Backoff
from recorder.capture.rest import Rest, RestError

log = logging.getLogger(__name__)

# Venues take a symbol off their list during maintenance, and its return should not have to wait an hour.
_GRACE = 3


class Listing:
    """The last good list is kept on disk, so that a restart during a REST outage still records."""

    def __init__(self, root: Path, feed: Feed) -> None:
        self.error = ""
        self._feed = feed
        self._absences: dict[str, int] = {}
        name = hashlib.sha256(repr((feed.exchange, feed.endpoint)).encode()).hexdigest()[:16]
        self._path = root / "run" / f"symbols-{name}.json"

    @property
    def symbols(self) -> list[str]:
        return list(self._absences)

    async def follow(self, rest: Rest, on_change: Callable[[], None]) -> None:
        feed = self._feed
        backoff = Backoff(2, min(300, feed.refresh_every))
        while True:
            try:
                listed = await rest.symbols(feed.endpoint)
                if not listed:
                    raise RestError("the venue lists no symbols")
            except RestError as error:
                if not self.error:
                    log.warning("%s: keeping the last list of symbols: %s", feed.name, error)
                self.error, wait = str(error), backoff.next()
                self._absences = self._absences or dict.fromkeys(await trio.to_thread.run_sync(self._load), 0)
            else:
                absent = {symbol: count + 1 for symbol, count in self._absences.items() if count < _GRACE}
                self._absences = absent | dict.fromkeys(listed, 0)
                self.error, wait = "", feed.refresh_every
                backoff.next(Backoff.HEALTHY)
            on_change()
            if not self.error:
                await trio.to_thread.run_sync(self._save, listed, abandon_on_cancel=True)
            await trio.sleep(wait)

    def _load(self) -> list[str]:
        try:
            return msgspec.json.decode(self._path.read_bytes(), type=list[str])
        except (OSError, msgspec.MsgspecError):
            return []

    def _save(self, symbols: list[str]) -> None:
        with suppress(OSError):  # a full disk is reported by the journal
            durable.make_folder(self._path.parent)
            durable.write_file(self._path, msgspec.json.encode(symbols), durable=False)

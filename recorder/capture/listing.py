"""Follows a venue's list of instruments: it is journalled, and resolves a feed's patterns."""

import difflib
import hashlib
import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec
import trio

from recorder.base import durable
from recorder.base.streams import Origin, Stream, fold_symbol
from recorder.capture.backfill import journal_reply
from recorder.capture.context import FeedContext
from recorder.capture.rate_limits import Backoff
from recorder.capture.rest import RestError
from recorder.venues.instruments import INSTRUMENTS, Instrument

log = logging.getLogger(__name__)

# Venues take a symbol off their list during maintenance, and its return should not have to wait an hour.
_GRACE = 3
_SOONEST = 60  # seconds between two lists, when a refusal suggests that the last is out of date
_MOST_SUGGESTED = 20  # symbols for which the nearest are looked for, which is slow


def describe_absence(symbol: str, listed: dict[str, Instrument], *, suggest: bool = True) -> str:
    """What a list says against a symbol; nothing if it trades."""
    if instrument := listed.get(symbol):
        return "" if instrument.is_trading else f"the venue lists it with the status {instrument.status!r}"
    names = {fold_symbol(name): name for name, each in listed.items() if each.is_trading} if suggest else {}
    nearest = ", ".join(map(names.__getitem__, difflib.get_close_matches(fold_symbol(symbol), names, 3, 0.5)))
    return "the venue does not list it" + (nearest and f"; the nearest are {nearest}")


class Listing:
    """The last good list is kept on disk, so that a restart during a REST outage still records."""

    def __init__(self, root: Path, context: FeedContext) -> None:
        self.error = ""
        self.instruments: dict[str, Instrument] = {}
        self._context = context
        self._misses: dict[str, int] = {}  # per symbol that trades, the lists in a row that lacked it
        self._absences: dict[str, str] = {}
        name = hashlib.sha256(repr((context.feed.exchange, context.feed.endpoint)).encode()).hexdigest()[:16]
        self._path = root / "run" / f"symbols-{name}.json"

    @property
    def symbols(self) -> list[str]:
        return list(self._misses)

    def absence(self, symbol: str) -> str:
        if self.instruments and symbol not in self._absences:
            suggest = len(self._absences) < _MOST_SUGGESTED
            self._absences[symbol] = describe_absence(symbol, self.instruments, suggest=suggest)
        return self._absences.get(symbol, "")

    async def follow(self, on_change: Callable[[], None]) -> None:
        context = self._context
        backoff = Backoff(2, min(300, context.feed.refresh_every))
        while True:
            refused = set(context.refused)
            try:
                await self._refresh()
            except RestError as error:
                if not self.error:
                    log.warning("%s: cannot fetch the list of instruments: %s", context.feed.name, error)
                self.error = str(error)
                self._misses = self._misses or dict.fromkeys(await trio.to_thread.run_sync(self._load), 0)
                on_change()
                await trio.sleep(backoff.next())
                continue
            self.error = ""
            backoff.next(Backoff.HEALTHY)
            on_change()
            await trio.to_thread.run_sync(self._save, self.symbols, abandon_on_cancel=True)
            with trio.move_on_after(context.feed.refresh_every):
                await trio.sleep(_SOONEST)
                await context.changed.until(partial(self._has_new_refusal, refused))

    def _has_new_refusal(self, known: set[Stream]) -> bool:
        return any(not self.absence(stream.symbol) for stream in self._context.refused.keys() - known)

    async def _refresh(self) -> None:
        context = self._context
        listed, body = await context.rest.instruments()
        if not context.feed.endpoint.private:
            await journal_reply(context, Origin(context.feed.endpoint.market, "", INSTRUMENTS), body)
        before, self.instruments = self.instruments, {each.symbol: each for each in listed}
        self._absences = {}
        missed = {symbol: count + 1 for symbol, count in self._misses.items() if count < _GRACE}
        self._misses = missed | dict.fromkeys(sorted(each.symbol for each in listed if each.is_trading), 0)
        idle = [self.instruments[symbol] for symbol in context.feed.matching(self.instruments)]
        if idle := [each for each in idle if not each.is_trading and each != before.get(each.symbol)]:
            statuses = Counter(each.status for each in idle)
            log.info(
                "%s: leaving out %d matching symbols that do not trade (%s), such as %s", context.feed.name,
                len(idle), ", ".join(f"{count} with status {word!r}" for word, count in statuses.items()),
                ", ".join(each.symbol for each in idle[:5]),
            )  # fmt: skip

    def _load(self) -> list[str]:
        try:
            return msgspec.json.decode(self._path.read_bytes(), type=list[str])
        except (OSError, msgspec.MsgspecError):
            return []

    def _save(self, symbols: list[str]) -> None:
        with suppress(OSError):  # a full disk is reported by the journal
            durable.make_folder(self._path.parent)
            durable.write_file(self._path, msgspec.json.encode(symbols), durable=False)

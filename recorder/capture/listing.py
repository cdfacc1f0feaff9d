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
from recorder.capture.backoff import Backoff
from recorder.capture.context import FeedContext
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
    names = {fold_symbol(name): name for name, own in listed.items() if own.is_trading} if suggest else {}
    nearest = ", ".join(map(names.__getitem__, difflib.get_close_matches(fold_symbol(symbol), names, 3, 0.5)))
    return (
        f"the venue does not list it; the nearest are {nearest}" if nearest else "the venue does not list it"
    )


class InstrumentList:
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

    def note_error(self, text: str) -> None:
        self.error = text

    async def follow(self, on_change: Callable[[], None], refused: Callable[[], set[Stream]]) -> None:
        context = self._context
        backoff = Backoff(2, min(300, context.feed.refresh_every))
        while True:
            known = refused()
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
            backoff.reset()
            on_change()
            await trio.to_thread.run_sync(self._save, self.symbols, abandon_on_cancel=True)
            with trio.move_on_after(context.feed.refresh_every):
                await trio.sleep(_SOONEST)
                await context.changed.until(partial(self._has_new_refusal, refused, known))

    def _has_new_refusal(self, refused: Callable[[], set[Stream]], known: set[Stream]) -> bool:
        return any(not self.absence(stream.symbol) for stream in refused() - known)

    async def _refresh(self) -> None:
        context = self._context
        listed, body = await context.rest.instruments()
        if not context.feed.endpoint.private:
            await journal_reply(context, Origin(context.feed.endpoint.market, "", INSTRUMENTS), body)
        before = self.instruments
        self.instruments = {instrument.symbol: instrument for instrument in listed}
        self._absences = {}
        missed = {symbol: count + 1 for symbol, count in self._misses.items() if count < _GRACE}
        trading = sorted(instrument.symbol for instrument in listed if instrument.is_trading)
        self._misses = missed | dict.fromkeys(trading, 0)
        self._log_left_out(before)

    def _log_left_out(self, before: dict[str, Instrument]) -> None:
        feed = self._context.feed
        matched = (self.instruments[symbol] for symbol in feed.matching(self.instruments))
        idle = [own for own in matched if not own.is_trading and own != before.get(own.symbol)]
        if idle:
            statuses = Counter(instrument.status for instrument in idle)
            log.info(
                "%s: leaving out %d matching symbols that do not trade (%s), such as %s",
                feed.name,
                len(idle),
                ", ".join(f"{count} with status {word!r}" for word, count in statuses.items()),
                ", ".join(instrument.symbol for instrument in idle[:5]),
            )

    def _load(self) -> list[str]:
        try:
            return msgspec.json.decode(self._path.read_bytes(), type=list[str])
        except (OSError, msgspec.MsgspecError):
            return []

    def _save(self, symbols: list[str]) -> None:
        with suppress(OSError):  # a full disk is reported by the journal
            durable.make_folder(self._path.parent)
            durable.write_file(self._path, msgspec.json.encode(symbols), durable=False)

"""Keeps one planned connection up for ever."""

import logging
from collections.abc import Sequence

import trio

from recorder.base.errors import describe
from recorder.base.streams import Reason, Stream
from recorder.capture.context import FeedContext
from recorder.capture.link import LinkFailed, open_link
from recorder.capture.pacing import Backoff, Bell
from recorder.capture.session import Ending, Session
from recorder.capture.subscriptions import Memory
from recorder.journal import events
from recorder.venues.protocol import Says

log = logging.getLogger(__name__)

_STAGGER = 0.5  # seconds between the lanes of a redundant feed
_OVERLAP = 1  # seconds for which an old connection stays after its successor is complete
_HANDOVER = 60  # the most that it waits for that
_LOGIN_TRIES = 3
_UNKNOWN_PAIR = (1200, 3600)


class Slot:
    def __init__(self, context: FeedContext, streams: Sequence[Stream], lane: int) -> None:
        self.streams = list(streams)
        self.sessions: dict[Session, trio.CancelScope] = {}  # connecting or open
        self._context, self._lane = context, lane
        self._memories: dict[Stream, Memory] = {}
        self._bell = Bell()
        self._backoff, self._refusals = Backoff(), Backoff(*_UNKNOWN_PAIR)
        self._stopping = ""
        self._failures = self._login_failures = 0  # in a row
        self._has_served = False
        self._noted: tuple[str, list[Stream]] | None = None
        self._wanted_since = context.journal.clock.now()

    def retarget(self, streams: Sequence[Stream]) -> None:
        if list(streams) != self.streams:
            self._note_down([s for s in self.streams if s not in streams], Reason.NOT_RUNNING, "not wanted")
            self.streams = list(streams)
            self._memories = {
                stream: self._memories[stream] for stream in streams if stream in self._memories
            }
            for session in self.sessions:
                session.retarget(streams)
            self._bell.ring()

    def stop(self, why: str) -> None:
        self._stopping = why
        self._bell.ring()

    async def run(self) -> None:
        await self._pause(self._lane * _STAGGER)
        async with trio.open_nursery() as nursery:
            old: Session | None = None
            while not self._stopping and not self._context.stopped:
                if old and not self._context.gate.sockets.value:
                    self._retire(old)  # no socket to spare, so the two cannot overlap
                session = Session(self._context, self.streams, self._memories, self._bell)
                self.sessions[session] = trio.CancelScope()
                nursery.start_soon(self._attempt, session)
                if old:
                    await self._hand_over(old, session)
                await self._outlast(session)
                old = next((each for each in self.sessions if each.is_open), None)
                if not self._stopping:
                    await self._pause(self._after(session))
            for session, scope in self.sessions.items():
                if not session.is_open and session.ending is None:
                    scope.cancel()
                session.end(Ending(Reason.NOT_RUNNING, self._stopping, polite=True))
        await self._bell.until(lambda: self._stopping)
        self._note_down(self.streams, Reason.NOT_RUNNING, self._stopping)

    async def _outlast(self, session: Session) -> None:
        await self._bell.until(
            lambda: session.ending or self._stopping or (session.renewal and session.is_open)
        )

    async def _pause(self, seconds: float) -> None:
        streams = self.streams
        await self._bell.until(lambda: self._stopping or (seconds > 60 and self.streams != streams), seconds)

    async def _attempt(self, session: Session) -> None:
        context = self._context
        try:
            with self.sessions[session]:
                async with context.gate.sockets:
                    await context.gate.connects.take()
                    async with open_link(session.url, context.pump) as link:
                        await session.converse(link)
        except LinkFailed as failure:
            # BitoPro answers an unknown pair with a plain 200. If it was served before, it is an outage.
            unknown = context.venue.subscribes_by_url and failure.status == 200 and not self._has_served
            reason, hint = (Reason.REJECTED, ": the pair is unknown") if unknown else (Reason.DISCONNECT, "")
            session.end(Ending(reason, f"{failure}{hint}"))
            self._note_down(self.streams, reason, f"{failure}{hint}")
        except Exception as error:  # one feed's fault, even a bug of ours, must not touch another
            log.exception("%s: internal error", context.feed.name)
            session.end(Ending(Reason.DISCONNECT, f"internal error: {describe(error)}"))
        finally:
            del self.sessions[session]
            self._bell.ring()

    async def _hand_over(self, old: Session, new: Session) -> None:
        def is_settled() -> object:
            return new.ending or old.ending or self._stopping

        await self._bell.until(
            lambda: is_settled() or (new.is_open and new.subscriptions.is_complete()), _HANDOVER
        )
        await self._bell.until(is_settled, _OVERLAP)
        if new.is_open:
            self._retire(old)

    def _retire(self, session: Session) -> None:
        session.end(Ending(Reason.DISCONNECT, f"planned reconnect: {session.renewal}", polite=True))

    def _after(self, session: Session) -> float:
        """Take note of how a connection went, and say how long to wait before the next."""
        context, ending, name = self._context, session.ending, self._context.feed.name
        context.reconnects += 1
        if session.served:
            self._failures = self._login_failures = 0
            self._has_served, self._noted = True, None
        if ending is None:
            log.info("%s: opening a new connection, because %s", name, session.renewal)
            return self._backoff.next(session.served)
        context.error = ending.detail
        self._failures += 1
        self._login_failures += ending.says is Says.LOGIN_FAILED
        if ending.says is Says.WRONG_KEY or self._login_failures >= _LOGIN_TRIES:
            context.stopped = True
            log.error(
                "%s: stopped, because %s. Check %s_API_KEY, _SECRET and _PASSPHRASE and the clock, "
                "then reload or restart", name, ending.detail, context.feed.exchange.upper(),
            )  # fmt: skip
            return 0
        if ending.reason == Reason.REJECTED and ending.says is None:
            context.refused.update(self.streams)
            log.warning("%s: %s was refused: %s", name, ", ".join(map(str, self.streams)), ending.detail)
            return self._refusals.next()
        if self._failures == 1:
            log.warning("%s: %s; reconnecting", name, ending.detail)
        elif self._failures % 20 == 0:
            log.warning("%s: still down after %d tries: %s", name, self._failures, ending.detail)
        return self._backoff.next(session.served)

    def _note_down(self, streams: list[Stream], reason: str, detail: str) -> None:
        """For streams that no connection speaks for. A run of equal failures is noted once."""
        if streams and self._noted != (reason, streams):
            journal, self._noted = self._context.journal, (reason, streams)
            first_try = reason != Reason.NOT_RUNNING and not self._has_served
            since = self._wanted_since if first_try else journal.clock.now()
            journal.note(events.Down(0, streams, reason, detail, since))

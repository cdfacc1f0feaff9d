"""`check --connect`: records each feed for a few seconds into a temporary folder, and judges each step."""

import logging
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import trio

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import MILLISECOND, SECOND
from recorder.capture.capture import Capture, open_capture
from recorder.capture.config.model import Config, Feed
from recorder.capture.feed import RunningFeed
from recorder.capture.listing import describe_absence
from recorder.capture.rest import Rest, RestError
from recorder.capture.states import StreamState
from recorder.capture.status import Condition, FeedStatus
from recorder.capture.transport.failures import ADVICE, Step
from recorder.journal.blocks import Kind, Record
from recorder.journal.reader import journal_records
from recorder.venues import decoder_of, venue_of
from recorder.venues.decoding import Decoded, UndecodedFrames, decode_frames
from recorder.venues.instruments import Instrument

_SECONDS = 11
_REST_SECONDS = 5
_QUIET_SECONDS = 4  # of waiting for a channel that may have nothing to say
_MOST_STREAMS = 30  # of a feed, which every venue lets us subscribe to in a few seconds
_MOST_FETCHED_BOOKS = 5  # whose snapshots a REST limit lets through at once
_CLOCK_TOLERANCE = 5 * SECOND
_REPORT = "report it with the frames that --save keeps"


class Result(NamedTuple):
    verdict: Literal["ok", "FAILED", "note", "skipped"]
    step: str
    detail: str = ""
    advice: str = ""


@dataclass
class _Trial:
    """What was learnt of one feed."""

    feed: Feed
    listed: dict[str, Instrument] = field(default_factory=dict)
    rest_error: str = ""
    clock_offset: int | None = None  # ours less the venue's
    running: RunningFeed | None = None
    status: FeedStatus | None = None


def try_feeds(feeds: Sequence[Feed], save: Path | None) -> dict[str, list[Result]]:
    logging.getLogger("recorder").addHandler(logging.NullHandler())  # the results say it all
    trials = [_Trial(feed) for feed in feeds]
    with ExitStack() as stack:
        saved = stack.enter_context(save.open("wb")) if save else None
        folder = LocalFolder(stack.enter_context(tempfile.TemporaryDirectory(prefix="recorder-check-")))
        trio.run(_record, trials, folder.root)
        frames = {journal: list(_received(folder, journal)) for journal in folder.names("journal")}
        if saved:
            for exchange in dict.fromkeys(feed.exchange for feed in feeds):  # and so no private journal
                _save(saved, exchange, frames.get(exchange, []))
    return {trial.feed.name: list(_judge(trial, frames.get(trial.feed.journal, []))) for trial in trials}


def _received(folder: LocalFolder, journal: str) -> Iterator[Record]:
    for _, record in journal_records(folder, journal):
        if isinstance(record, Record) and record.kind <= Kind.REPLY:
            yield record


def _save(file: BinaryIO, exchange: str, records: list[Record]) -> None:
    for record in records:
        line = {
            "ts_recv": record.ts,
            "exchange": exchange,
            "payload": record.payload.decode(errors="replace"),
        }
        file.write(msgspec.json.encode(line) + b"\n")


async def _record(trials: list[_Trial], root: Path) -> None:
    deadline = trio.current_time() + _SECONDS
    async with trio.open_nursery() as nursery:
        for trial in trials:
            nursery.start_soon(_ask_rest, trial)
    small = [_few_streams(trial) for trial in trials]
    async with open_capture(Config(root, tuple(small))) as capture:
        began = trio.current_time()
        while trio.current_time() < deadline and not _is_settled(capture, trio.current_time() - began):
            await trio.sleep(0.1)
        running = {feed.context.feed.name: feed for feed in capture.feeds()}
        for trial in trials:
            trial.running = running[trial.feed.name]
            trial.status = trial.running.status()


async def _ask_rest(trial: _Trial) -> None:
    venue = venue_of(trial.feed.exchange)
    rest = Rest(venue, trial.feed.endpoint)
    clock = venue.clock_request(trial.feed.endpoint)
    if rest.url is None:
        return
    trial.rest_error = f"{rest.url} did not answer in {_REST_SECONDS} s"
    with trio.move_on_after(_REST_SECONDS):
        try:
            trial.listed = {instrument.symbol: instrument for instrument in (await rest.instruments())[0]}
            trial.rest_error = ""
            before = time.time_ns()
            if clock and (found := clock.time_mark.search(await rest.fetch(clock.request))):
                trial.clock_offset = (before + time.time_ns()) // 2 - int(found[1]) * MILLISECOND
        except RestError as error:
            trial.rest_error = str(error)


def _few_streams(trial: _Trial) -> Feed:
    feed = trial.feed
    trading = (symbol for symbol, instrument in trial.listed.items() if instrument.is_trading)
    symbols = tuple(dict.fromkeys([*feed.symbols, *feed.matching(trading)]))
    most = max(1, _MOST_STREAMS // len(feed.channels))
    most = min(most, _MOST_FETCHED_BOOKS) if venue_of(feed.exchange).joins_books else most
    return replace(feed, symbols=symbols[:most], patterns=(), redundancy=1, backfill=False)


def _is_settled(capture: Capture, elapsed: float) -> bool:
    def is_done(feed: RunningFeed) -> bool:
        context = feed.context
        if context.stopped or (context.error and not context.live_copies):
            return True
        subscriptions = feed.subscriptions()
        is_joining = any(own.state is StreamState.JOINING for own in subscriptions.values())
        if is_joining and not any(own.subscriptions.fetch_error for own in feed.connections()):
            return False
        waiting = [own for own in subscriptions.values() if not own.has_sent and not own.is_refused]
        if len(subscriptions) < len(feed.streams):
            return False
        return not waiting or (
            elapsed > _QUIET_SECONDS and all(own.state is StreamState.QUIET for own in waiting)
        )

    return elapsed > 1 and all(map(is_done, capture.feeds()))


def _judge(trial: _Trial, records: list[Record]) -> Iterator[Result]:
    assert trial.running and trial.status
    running = trial.running
    frames = None
    if not running.streams and trial.feed.patterns:
        detail = f"no listed symbol matches {', '.join(trial.feed.patterns)}"
        yield Result("FAILED", "symbols", detail, "see `recorder symbols`, and the REST step")
    elif not running.streams:
        yield Result("skipped", "connection", "another feed has all of its streams")
    else:
        yield from _connection_steps(running)
        if running.context.has_connected:
            yield _acks(trial, running, trial.status)
            frames = [record for record in records if record.kind < Kind.REPLY or record.origin.symbol]
            yield from _frame_steps(trial, running, frames)
    yield from _rest_step(trial)
    yield _clock_step(trial)


def _connection_steps(running: RunningFeed) -> Iterator[Result]:
    context = running.context
    endpoint = running.context.feed.endpoint
    address = context.venue.address(endpoint)
    failure = context.failure
    steps = [Step.PROXY] if endpoint.egress.proxy else [Step.NAME, Step.CONNECTION]
    failed_at = None
    if not context.has_connected:
        failed_at = failure.step if failure else context.step
    if address.startswith("wss"):
        steps.append(Step.TLS)
    for step in (*steps, Step.HANDSHAKE):
        if step is failed_at:
            detail = context.error or f"no answer in time{endpoint.egress.unused_proxy_hint()}"
            yield Result("FAILED", step, detail, detail if failure and failure.status else ADVICE[step])
            return
        yield Result(
            "ok", step, {Step.PROXY: str(endpoint.egress.proxy), Step.HANDSHAKE: address}.get(step, "")
        )


def _acks(trial: _Trial, running: RunningFeed, status: FeedStatus) -> Result:
    silent = (Condition.SILENT, Condition.RENAMED)
    faults = [fault for fault in status.faults if fault.condition not in silent]
    count = f"{status.streams - sum(len(fault.streams) for fault in faults)} of {status.streams} streams"
    if not faults:
        renamed = "".join(f"; {old} is now {new}" for old, new in running.context.renamed.items())
        return Result("ok", "acks", count + renamed)
    fault = faults[0]
    if fault.condition is Condition.LOGGED_OUT:
        return Result(
            "FAILED", "login", fault.detail, "check the keys, their permissions and this host's clock"
        )
    if fault.condition is Condition.BROKEN_BOOK:
        return Result(
            "FAILED",
            "books",
            f"{fault.streams[0]}: {fault.detail}",
            "see the REST step, and the log of a run",
        )
    names = ", ".join(dict.fromkeys(stream.symbol for other in faults for stream in other.streams))
    return Result(
        "FAILED", "acks", f"{count}; not {names}: {fault.detail}", "check the symbols and the market"
    )


def _frame_steps(trial: _Trial, running: RunningFeed, records: list[Record]) -> Iterator[Result]:
    context = running.context
    decoder = decoder_of(trial.feed.exchange)
    acked = running.streams - running.refused() if running.has_subscribed else set()
    heard = {stream for stream, subscription in running.subscriptions().items() if subscription.has_sent}
    for channel in sorted({stream.channel for stream in acked}):
        own = {stream for stream in acked if stream.channel == channel}
        step = f"first {channel} frame"
        silent = ", ".join(sorted(stream.symbol for stream in own - heard))
        if silent and context.venue.opens_with_snapshot(channel):
            yield Result("FAILED", step, f"no snapshot of {silent}", "check that this market has the symbol")
        elif own & heard:
            yield Result("ok", step, f"{len(own & heard)} of {len(own)} symbols")
        else:
            yield Result("note", step, "none yet; the market may be quiet")
    decoded = _decode(trial.feed.exchange, records)
    failures = [
        failure
        for failure in decoded.failures
        if running.records(failure.stream or Stream(failure.market, "", ""))
    ]
    if failures:
        causes = Counter(
            f"{failure.stream.channel if failure.stream else 'no stream'}: {failure.detail}"
            for failure in failures
        )
        detail = "; ".join(f"{count} frames of {cause}" for cause, count in causes.most_common(3))
        yield Result("FAILED", "decoding", detail, f"the venue has changed its frames; upgrade, or {_REPORT}")
    elif context.frames:
        yield Result("ok", "decoding", f"{context.frames:,} frames")
    own_frames = (record for record in records if record.origin.market == trial.feed.endpoint.market)
    if keys := set().union(*(decoder.unknown_keys(record.payload, record.origin) for record in own_frames)):
        yield Result(
            "note", "unknown fields", f"{', '.join(sorted(keys))}: Parquet will lack them; {_REPORT}"
        )
    if trial.clock_offset is None:
        trial.clock_offset = _least_delay(decoded)


def _decode(exchange: str, records: list[Record]) -> Decoded:
    frames = UndecodedFrames(
        np.array([record.ts for record in records], np.int64),
        np.zeros(len(records), np.int64),
        np.array([record.kind == Kind.REPLY for record in records], bool),
        [record.origin for record in records],
        [record.payload for record in records],
    )
    return decode_frames(decoder_of(exchange), frames, "float")


def _least_delay(decoded: Decoded) -> int | None:
    """From the venue's stamps to ours: the clocks' offset, plus the quickest way here."""
    delays = [
        received - sent
        for table in decoded.tables.values()
        for name in {"ts_event", "ts_sent"} & set(table.column_names)
        for received, sent in zip(
            table["ts_recv"].to_pylist(), table[name].cast(pa.int64()).to_pylist(), strict=True
        )
        if received and sent
    ]
    return min(delays, default=None)


def _rest_step(trial: _Trial) -> Iterator[Result]:
    if trial.rest_error:
        yield Result(
            "FAILED", "REST", trial.rest_error, "instruments, patterns and backfills need it; check rest_url"
        )
    elif not trial.listed:
        yield Result("skipped", "REST", "url is set, and rest_url is not")
    else:
        yield Result("ok", "REST", f"{len(trial.listed):,} instruments")
        venue = venue_of(trial.feed.exchange)
        renamed = trial.running.context.renamed if trial.running else {}
        absent = [
            s
            for s in trial.feed.symbols
            if s not in (venue.all_symbols, *renamed) and describe_absence(s, trial.listed, suggest=False)
        ]
        for symbol in absent[:10]:
            why = describe_absence(symbol, trial.listed)
            yield Result("FAILED", f"symbol {symbol}", why, why)
        if absent[10:]:
            yield Result(
                "FAILED", "more symbols", ", ".join(absent[10:]), "they do not trade; see `recorder symbols`"
            )


def _clock_step(trial: _Trial) -> Result:
    offset = trial.clock_offset
    if offset is None:
        return Result("skipped", "clock", "the venue's time was not seen")
    detail = f"{abs(offset) / MILLISECOND:,.0f} ms {'ahead of' if offset > 0 else 'behind'} the venue's"
    verdict: Literal["ok", "FAILED"] = "ok" if abs(offset) <= _CLOCK_TOLERANCE else "FAILED"
    return Result(verdict, "clock", detail, "ts_recv would be wrong; synchronise this host's clock")

"""Finds the streams whose frames arrive and yield no rows, and the fields that no schema knows.

Samples of live frames show most of that within seconds. Each roll then shows what the samples missed.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from recorder.base.errors import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Reason, Stream
from recorder.base.times import HOUR, MINUTE, SECOND
from recorder.capture.status import Condition, Fault, Findings, Sample, UnknownField
from recorder.journal.blocks import Kind, Record
from recorder.journal.reader import journal_records
from recorder.journal.segments import exchange_of, is_private
from recorder.operate.daemon.landed import Landed, LandedGap
from recorder.venues import decoder_of
from recorder.venues.decoding import UndecodedFrames, decode_frames

log = logging.getLogger(__name__)

_ENOUGH = 3  # frames, where one alone could be a stray or a repeat
_FORGOTTEN_AFTER = HOUR  # without another frame like it
_UNNAMED_FORGOTTEN_AFTER = 5 * MINUTE  # for frames that name no stream, which no good frame can clear
_OTHER_COPY = 2 * SECOND  # by which the copy of a frame that lands may precede the sample
_MOST_FIELDS = 200


@dataclass
class _Finding:
    condition: Condition
    detail: str
    ts: int  # of its latest evidence
    frames: int = 0


class StreamChecks:
    def __init__(self, journal: str, started: int) -> None:
        self._journal = journal
        self._decoder = decoder_of(exchange_of(journal))
        self._checked_through = started
        self._found: dict[Stream, _Finding] = {}
        self._awaited: dict[Stream, list[int]] = defaultdict(list)  # times of samples whose rows are to land
        self._undecodable: Counter[Stream] = Counter()
        self._skipped_trades: list[tuple[Stream, int, int]] = []  # not yet reported
        self._unknown_fields: set[UnknownField] = set()
        self._logged: dict[tuple[str, str, Condition], int] = {}

    def findings(self, now: int) -> Findings:
        groups: dict[tuple[Condition, str], list[Stream]] = defaultdict(list)
        for stream, found in list(self._found.items()):
            if now - found.ts > (_FORGOTTEN_AFTER if stream.symbol else _UNNAMED_FORGOTTEN_AFTER):
                del self._found[stream]
            elif stream.symbol or found.frames >= _ENOUGH:
                groups[found.condition, found.detail].append(stream)
        faults = [
            Fault(condition, detail, sorted(streams)) for (condition, detail), streams in groups.items()
        ]
        skipped = self._skipped_trades
        self._skipped_trades = []
        return Findings(
            self._journal, faults, sorted(self._undecodable.items()), sorted(self._unknown_fields), skipped
        )

    def check_samples(self, samples: Sequence[Sample]) -> None:
        count = len(samples)
        origins = [sample.origin for sample in samples]
        payloads = [sample.payload for sample in samples]
        frames = UndecodedFrames(
            np.arange(count), np.zeros(count, np.int64), np.zeros(count, bool), origins, payloads
        )
        failures = {failure.ts: failure for failure in decode_frames(self._decoder, frames, "float").failures}
        for at, (ts, origin, stream, payload) in enumerate(samples):
            if failure := failures.get(at):
                stream = stream or failure.stream or Stream(origin.market, "", "")
                self._note(stream, _Finding(Condition.UNDECODABLE, failure.detail, ts, 1), payload)
            elif stream:
                if stream in self._found and self._found[stream].frames == 1:  # found by a sample alone
                    del self._found[stream]
                if self._expects_rows(stream) and len(self._awaited[stream]) < _ENOUGH:
                    self._awaited[stream].append(ts)
                self._note_fields(stream, self._decoder.unknown_keys(payload, origin), payload)

    def _expects_rows(self, stream: Stream) -> bool:
        """A book has its own chain to check, and rows that name their own symbols are another stream's."""
        venue = self._decoder.venue
        has_table = venue.table(stream.channel) is not None
        return has_table and not venue.is_incremental(stream.channel) and stream.symbol != venue.all_symbols

    def check_roll(self, folder: LocalFolder) -> None:
        landed = Landed(folder, self._journal, self._checked_through)
        if landed.through <= self._checked_through:
            return
        failed: dict[Stream, list[LandedGap]] = defaultdict(list)
        for gap in landed.gaps():
            if gap.reason == Reason.UNDECODABLE:
                failed[gap.stream].append(gap)
            elif gap.reason == Reason.SEQUENCE_GAP and gap.stream.channel in self._decoder.counted_channels:
                self._skipped_trades.append((gap.stream, gap.start, gap.end))
        self._checked_through = landed.through
        last_rows = landed.last_rows()
        for stream, found in list(self._found.items()):
            if len(failed.get(stream, ())) < _ENOUGH and last_rows.get(stream, 0) > found.ts:
                del self._found[stream]
        for stream, gaps in failed.items():
            self._undecodable[stream] += len(gaps)
            found = _Finding(Condition.UNDECODABLE, gaps[-1].detail, gaps[-1].start, len(gaps))
            if self._is_news(stream, found):
                self._log(stream, found, self._frame_at(folder, found.ts))
            if len(gaps) >= _ENOUGH:
                self._found[stream] = found
        for stream, times in list(self._awaited.items()):
            if last_rows.get(stream, 0) >= times[0] - _OTHER_COPY:
                del self._awaited[stream]
            elif len(times) == _ENOUGH and times[-1] <= landed.through:
                del self._awaited[stream]
                detail = "its frames are empty, or all repeat what came before"
                if stream not in failed:
                    self._note(stream, _Finding(Condition.NO_ROWS, detail, times[-1], _ENOUGH), b"")

    def _frame_at(self, folder: LocalFolder, ts: int) -> bytes:
        with suppress(RecorderError, OSError):
            for _, record in journal_records(folder, self._journal, ts, ts + 1):
                if isinstance(record, Record) and record.kind <= Kind.REPLY:
                    return record.payload
        return b""

    def _note(self, stream: Stream, found: _Finding, payload: bytes) -> None:
        if before := self._found.get(stream):
            # Frames that name no stream are counted, since it takes several to make a fault.
            found.frames = max(found.frames, before.frames if stream.symbol else before.frames + 1)
        self._found[stream] = found
        if self._is_news(stream, found):
            self._log(stream, found, payload)

    def _is_news(self, stream: Stream, found: _Finding) -> bool:
        """A change of the wire hits every symbol of a channel, and is worth one line."""
        key = stream.market, stream.channel, found.condition
        before = self._logged.get(key, 0)
        self._logged[key] = found.ts
        return found.ts - before > _FORGOTTEN_AFTER

    def _log(self, stream: Stream, found: _Finding, payload: bytes) -> None:
        name = str(stream) if stream.symbol else f"{stream.market} (no stream)"
        what = "cannot be decoded" if found.condition is Condition.UNDECODABLE else "yields no rows"
        log.error(
            "%s %s %s: %s. The journal keeps its frames, for `recorder roll --rebuild` after an upgrade%s",
            self._journal, name, what, found.detail, self._quote(payload),
        )  # fmt: skip

    def _note_fields(self, stream: Stream, keys: set[str], payload: bytes) -> None:
        new = {UnknownField(stream.market, stream.channel, key[:50]) for key in keys} - self._unknown_fields
        if new and len(self._unknown_fields) < _MOST_FIELDS:
            self._unknown_fields.update(sorted(new)[:_MOST_FIELDS])
            log.warning(
                "%s %s %s has a field that no schema knows: %s. Only the journal keeps it, until a version "
                "that knows it rebuilds the Parquet%s", self._journal, stream.market, stream.channel,
                ", ".join(sorted(field.key for field in new)[:20]), self._quote(payload),
            )  # fmt: skip

    def _quote(self, payload: bytes) -> str:
        is_shown = payload and not is_private(self._journal)
        return f". Sample: {payload[:400].decode(errors='replace')}" if is_shown else ""

"""Audits the selected streams of an archive."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import pyarrow as pa

from recorder.base.spans import Span
from recorder.base.streams import Stream
from recorder.base.times import FOREVER, HOUR
from recorder.read.audit.books import audit_book
from recorder.read.audit.trades import TradeAudit
from recorder.read.audit.verdicts import Account, AuditedStretch, Completeness, Verdict, settle
from recorder.read.present.coverage import watched_span
from recorder.read.present.gaps import Gaps, GapSpan, find_gaps
from recorder.read.present.tables import schema_of
from recorder.read.proof.evidence import Evidence, gather_evidence
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.venue_time import chunks_by_venue_time
from recorder.read.select import Selection, stream_tables
from recorder.venues import decoder_of, venue_of
from recorder.venues.schema import IDENTITY, TIMESTAMP

_MARGIN = HOUR  # read beyond the span, for the trades just before and after it
_VERDICTS = schema_of(
    (pa.string(), [*IDENTITY, "table"]),
    (TIMESTAMP, ["ts_start", "ts_end"]),
    (pa.string(), ["status", "accounts"]),
    (pa.int64(), ["missing"]),
    (pa.string(), ["detail"]),
)


def audit(index: ArchiveIndex, selection: Selection, tables: Collection[str] | None = None) -> list[Verdict]:
    """By stream and time. `tables` narrows the streams to those that fill them."""
    verdicts: list[Verdict] = []
    for exchange in index.exchanges(selection):
        verdicts += _ExchangeAudit(index, exchange, selection, tables or stream_tables()).verdicts()
    return verdicts


def verdict_row(verdict: Verdict) -> dict[str, object]:
    stretch = verdict.stretch
    return {
        "exchange": verdict.exchange,
        **verdict.stream._asdict(),
        "table": verdict.table,
        "ts_start": stretch.start,
        "ts_end": stretch.end,
        "status": str(stretch.status),
        "accounts": ",".join(stretch.accounts),
        "missing": stretch.missing,
        "detail": stretch.detail,
    }


def verdict_table(verdicts: Iterable[Verdict]) -> pa.Table:
    return pa.Table.from_pylist(list(map(verdict_row, verdicts)), _VERDICTS)


class _ExchangeAudit:
    def __init__(
        self, index: ArchiveIndex, exchange: str, selection: Selection, tables: Collection[str]
    ) -> None:
        self._index = index
        self._exchange = exchange
        self._selection = selection
        self._tables = tables
        self._venue = venue_of(exchange)
        # A stream's second accounts are other channels of its symbol, whether or not they are selected.
        all_channels = replace(selection, filter=replace(selection.filter, channels=None))
        self._gaps: Gaps = find_gaps(index, exchange, all_channels)
        self._channels: dict[tuple[str, str, str | None], list[Stream]] = defaultdict(list)
        for stream in sorted(self._gaps.streams()):
            self._channels[stream.market, stream.symbol, self._venue.table(stream.channel)].append(stream)

    def verdicts(self) -> Iterator[Verdict]:
        watched = dict(self._watched())
        evidence = self._gather(watched)
        for stream, (span, gaps) in watched.items():
            table = self._venue.table(stream.channel)
            recorded = [
                AuditedStretch(
                    gap.start,
                    gap.end,
                    Completeness.INCOMPLETE,
                    (Account.GAPS,),
                    f"{gap.reason}: {gap.detail}",
                )
                for gap in gaps
            ]
            if table == "trades":
                own = {other: evidence[other] for other in self._beside(stream, "trades")}
                stretches = self._trade_stretches(stream, own, span, recorded)
            elif table == "books":
                tickers = self._beside(stream, "tickers")
                stretches = audit_book(self._index, self._gaps, stream, tickers, span, recorded)
            else:
                proofs = {Account.FILE: self._gaps.vouched_by_files(stream)}
                advice = (
                    "no gap is recorded, but the venue gives no second account; `redundancy = 2` guards it"
                )
                stretches = settle(span, shortfalls=[], proofs=proofs, gaps=recorded, advice=advice)
            yield from (Verdict(self._exchange, stream, table, stretch) for stretch in stretches)

    def _beside(self, stream: Stream, table: str) -> list[Stream]:
        return self._channels.get((stream.market, stream.symbol, table), [])

    def _watched(self) -> Iterator[tuple[Stream, tuple[Span, list[GapSpan]]]]:
        gaps = self._gaps
        for stream in sorted(gaps.streams()):
            if (
                not self._selection.matches(self._exchange, stream)
                or self._venue.table(stream.channel) not in self._tables
            ):
                continue
            own = gaps.unfilled_by_files(stream)
            span, inside = watched_span(gaps, stream, own, self._selection)
            has_rows = stream in gaps.first_recorded or stream in gaps.history
            if (span.start < span.end or (has_rows and span.start == span.end)) and not self._was_dropped(
                own
            ):
                yield stream, (span, inside)

    def _was_dropped(self, own: list[GapSpan]) -> bool:
        """A stream that stopped before the span while others went on is audited only by name."""
        stopped_before = any(gap.is_final_stop and gap.start < self._selection.start for gap in own)
        return stopped_before and self._selection.filter.symbols is None and bool(self._gaps.first_recorded)

    def _gather(self, watched: dict[Stream, tuple[Span, list[GapSpan]]]) -> dict[Stream, Evidence]:
        trades = [stream for stream in watched if self._venue.table(stream.channel) == "trades"]
        if not trades:
            return {}
        streams = {other for stream in trades for other in self._beside(stream, "trades")}
        spans = [watched[stream][0] for stream in trades]
        start = min(span.start for span in spans) - _MARGIN
        if not self._selection.start:  # what was backfilled can be older than any recording
            start = min(start, self._oldest_trade(streams))
        end = max(span.end for span in spans) + _MARGIN
        read = Span(max(start, 0), end)
        return gather_evidence(self._index, self._exchange, streams, read, judged_until=self._selection.end)

    def _oldest_trade(self, streams: set[Stream]) -> int:
        selection = Selection.of(self._exchange, streams)

        def search() -> int:
            chunks = chunks_by_venue_time(self._index, "trades", selection, ["ts_event"])
            return min((chunk.first for chunk in chunks if chunk.first), default=FOREVER)

        return self._index.retrying(search)

    def _trade_stretches(
        self, stream: Stream, evidence: dict[Stream, Evidence], span: Span, recorded: list[AuditedStretch]
    ) -> list[AuditedStretch]:
        """An open side of the span goes by the venue's clock, as the accounts do."""
        own = evidence[stream]
        runs = own.ids.runs()
        # A gap's times are by our clock, so it can end after the venue's time of the trade that follows it.
        recorded = [gap for gap in recorded if not any(run.spans(gap.span) for run in runs)]
        is_plain = not (recorded or self._gaps.vouched_by_files(stream))
        if not self._selection.start and own.first_time and (own.first_time < span.start or is_plain):
            span = Span(own.first_time, span.end)
        if self._selection.end == FOREVER and own.last_time:
            span = Span(span.start, max(span.end, own.last_time + 1))
        stretches = TradeAudit(stream, evidence, self._gaps).stretches(span, recorded)
        if stream.channel in decoder_of(self._exchange).counted_channels:
            # No ids can prove the moments before the first trade and after the last.
            if (
                not self._selection.start
                and len(stretches) > 1
                and stretches[0].status is Completeness.UNPROVEN
            ):
                del stretches[0]
            if (
                self._selection.end == FOREVER
                and len(stretches) > 1
                and stretches[-1].status is Completeness.UNPROVEN
            ):
                del stretches[-1]
        return stretches

"""Judges a stream of trades by every second account that the archive holds of it."""

from collections.abc import Iterator, Mapping

from recorder.base.spans import Span, merged, overlaps_any, without
from recorder.base.streams import Stream
from recorder.base.times import DAY
from recorder.read.audit.verdicts import Account, AuditedStretch, Completeness, settle
from recorder.read.present.gaps import Gaps
from recorder.read.proof.candles import Comparison
from recorder.read.proof.evidence import CLOCK_ERROR, Evidence
from recorder.read.proof.id_runs import IdHole
from recorder.venues import decoder_of, import_rules_of
from recorder.venues.protocol import Endpoint
from recorder.venues.trade_ids import LONGEST_OFF_BOOK_RUN, describe_missing


class TradeAudit:
    def __init__(self, stream: Stream, evidence: Mapping[Stream, Evidence], gaps: Gaps) -> None:
        """`evidence` is of all the symbol's trade channels."""
        self._stream = stream
        self._evidence = evidence[stream]
        self._others = [found for other, found in evidence.items() if other != stream]
        self._gaps = gaps
        self._decoder = decoder_of(gaps.exchange)
        self._is_counted = stream.channel in self._decoder.counted_channels
        self._is_aggregate = self._decoder.venue.aggregates_trades(stream.channel)
        self._runs = self._evidence.ids.runs()
        self._fill_runs = self._evidence.fills.runs()
        self._in_files = gaps.vouched_by_files(stream)
        self._doubts: list[Comparison] = []  # candles that differ, and prove nothing by it
        self._needs_rebuild = False

    def stretches(self, span: Span, recorded_gaps: list[AuditedStretch]) -> list[AuditedStretch]:
        holes = list(self._holes())
        shortfalls = [*holes, *self._missing_at_end(span, recorded_gaps)]
        agreed = self._judge_candles(span, shortfalls, merged(gap.span for gap in recorded_gaps))
        by_ids = [Span(run.first_time, run.last_time) for run in self._runs]
        proofs = {
            Account.IDS: by_ids,
            Account.AGGREGATES: self._confirmed_by_aggregates(),
            Account.CANDLES: agreed,
            Account.FILE: self._in_files,
        }
        found = settle(span, shortfalls=shortfalls, proofs=proofs, gaps=recorded_gaps, advice=self._advice())
        return [self._with_doubts(stretch) for stretch in found]

    def _holes(self) -> Iterator[AuditedStretch]:
        holes = [hole for hole in self._evidence.ids.holes() if not self._may_be_off_book(hole)]
        named = self._aggregated_ids()
        for hole in holes:
            accounts = [Account.IDS]
            if overlaps_any(Span(hole.first_id, hole.last_id), named):
                accounts.append(Account.AGGREGATES)
            detail = describe_missing(hole.first_id, hole.last_id)
            if self._has_file_around(hole):
                detail += "; the venue's own file lacks them too"
            yield AuditedStretch(
                hole.start, hole.end, Completeness.INCOMPLETE, tuple(accounts), detail, hole.size
            )
        if self._stream.market in self._decoder.exact_candle_markets:  # no fill is left out of an aggregate
            known = merged(Span(hole.start, hole.end) for hole in holes)
            for hole in self._evidence.fills.holes():
                if without(Span(hole.start, hole.end), known):
                    detail = f"no aggregate has the fills {hole.first_id} to {hole.last_id}"
                    yield AuditedStretch(
                        hole.start,
                        hole.end,
                        Completeness.INCOMPLETE,
                        (Account.AGGREGATES,),
                        detail,
                        hole.size,
                    )

    def _has_file_around(self, hole: IdHole) -> bool:
        ends = (Span(hole.start - 1, hole.start - 1), Span(hole.end + 1, hole.end + 1))
        return all(overlaps_any(end, self._in_files) for end in ends) and hole.end - hole.start < DAY

    def _may_be_off_book(self, hole: IdHole) -> bool:
        """The venue's files leave such trades out, and so did earlier releases."""
        if not self._decoder.files_skip_ids(self._stream) or hole.size > LONGEST_OFF_BOOK_RUN:
            return False
        span = Span(hole.start, hole.end)
        if not without(span, self._in_files):
            return True
        if overlaps_any(span, self._gaps.under_older_rules):
            self._needs_rebuild = True
            return True
        return False

    def _aggregated_ids(self) -> list[Span]:
        """The ids that the symbol's aggregates name, if this is its stream of single fills."""
        runs = (run for other in self._others for run in other.fills.runs())
        return [] if self._is_aggregate else merged(Span(run.first_id, run.last_id) for run in runs)

    def _confirmed_by_aggregates(self) -> list[Span]:
        held = merged(Span(run.first_id, run.last_id) for run in self._runs)
        runs = [] if self._is_aggregate else [run for other in self._others for run in other.fills.runs()]
        return [
            Span(run.first_time, run.last_time)
            for run in runs
            if not without(Span(run.first_id, run.last_id), held)
        ]

    def _missing_at_end(self, span: Span, recorded_gaps: list[AuditedStretch]) -> Iterator[AuditedStretch]:
        """Ids cannot show that a stream fell silent, but the symbol's other trade channel can."""
        ours = self._evidence.last_fill
        theirs = max(filter(None, (other.last_judged_fill for other in self._others)), default=None)
        if not (ours and theirs and theirs.id > ours.id and theirs.time > ours.time + CLOCK_ERROR):
            return
        silent = Span(ours.time, min(theirs.time, span.end))
        is_explained = overlaps_any(silent, merged(gap.span for gap in recorded_gaps))
        if span.start < theirs.time <= span.end + CLOCK_ERROR and not is_explained:
            detail = f"it ends at fill {ours.id}, and the other trade channel goes on to {theirs.id}"
            yield AuditedStretch(
                *silent, Completeness.INCOMPLETE, (Account.AGGREGATES,), detail, theirs.id - ours.id
            )

    def _judge_candles(self, span: Span, shortfalls: list[AuditedStretch], gaps: list[Span]) -> list[Span]:
        """Returns the time in which they agree. Those that show a loss are added to `shortfalls`."""
        candle_stream = self._evidence.candle_stream
        candle_gaps = self._gaps.unfilled_by_files(candle_stream) if candle_stream else []
        interrupted = merged([*gaps, *(Span(gap.start, gap.end) for gap in candle_gaps)])
        explained = merged(shortfall.span for shortfall in shortfalls)
        agreed = []
        for bar in self._evidence.candles:
            inside = Span(bar.start + 1, bar.end - 1)
            if not bar.is_final and overlaps_any(Span(bar.start, bar.end + CLOCK_ERROR), interrupted):
                continue
            if bar.agrees:
                agreed.append(Span(bar.start, bar.end))
            elif bar.start < span.start or bar.end > span.end + CLOCK_ERROR:
                continue
            elif overlaps_any(inside, explained):
                _add_candle(shortfalls, bar)
            elif overlaps_any(inside, gaps):
                continue  # a recorded gap already reports this loss, with exact times
            elif bar.is_final and self._shows_loss(bar):
                detail = f"the closed candle has {bar.difference}"
                shortfalls.append(
                    AuditedStretch(
                        bar.start,
                        bar.end,
                        Completeness.INCOMPLETE,
                        (Account.CANDLES,),
                        detail,
                        bar.missing or None,
                    )
                )
            elif not self._has_ids_of(bar):
                self._doubts.append(bar)
        return agreed

    def _shows_loss(self, bar: Comparison) -> bool:
        if self._stream.market in self._decoder.exact_candle_markets:
            return not self._has_ids_of(bar) or bar.has_same_ends
        if self._is_aggregate or not bar.last_id or self._needs_rebuild:
            return False
        span = Span(bar.start, bar.end)
        if not without(span, self._in_files):  # which lack the off-book trades that a candle may count
            return False
        has_off_book = bar.missing > 0 or overlaps_any(span, merged(self._evidence.off_book))
        return not self._has_ids_of(bar) or (bar.has_same_ends and not has_off_book)

    def _has_ids_of(self, bar: Comparison) -> bool:
        runs = self._fill_runs if self._is_aggregate else self._runs
        return bar.last_id > 0 and any(
            run.first_id <= bar.first_id and bar.last_id <= run.last_id for run in runs
        )

    def _with_doubts(self, stretch: AuditedStretch) -> AuditedStretch:
        own = [bar for bar in self._doubts if bar.start < stretch.end and bar.end > stretch.start]
        if not own or stretch.status is Completeness.INCOMPLETE:
            return stretch
        differ = "a candle has" if len(own) == 1 else f"{len(own):,} candles differ; the first has"
        doubt = f"{differ} {own[0].difference}, but these candles are not known to sum the trades exactly"
        return stretch._replace(detail=doubt)

    def _advice(self) -> str:
        if self._needs_rebuild:
            return "an earlier release kept no off-book trades, which take ids; run `recorder roll --rebuild`"
        if self._is_counted:
            return "ids prove only the time between two trades; closed candles prove the rest"
        venue = self._decoder.venue
        endpoint = Endpoint(self._stream.market, venue.apis[0])
        ways = []
        if self._evidence.candle_stream:
            return "its ids do not count up, and no closed candle covers all of this time"
        if venue.candle_channels(endpoint):
            ways.append("record candles:1m")
        elif "candles:1m" in venue.history_channels(endpoint):
            ways.append("fetch candles:1m with `recorder backfill`")
        if import_rules_of(venue.name).has_history_files:
            ways.append("add the venue's daily file")
        return f"its ids do not count up; to prove it, {' or '.join(ways)}"


def _add_candle(shortfalls: list[AuditedStretch], bar: Comparison) -> None:
    """A candle that differs where ids are missing is a second witness of that loss."""
    for at, shortfall in enumerate(shortfalls):
        if (
            shortfall.start < bar.end
            and shortfall.end > bar.start
            and Account.CANDLES not in shortfall.accounts
        ):
            shortfalls[at] = shortfall._replace(
                accounts=(*shortfall.accounts, Account.CANDLES),
                detail=f"{shortfall.detail}; the candle has {bar.difference}",
            )

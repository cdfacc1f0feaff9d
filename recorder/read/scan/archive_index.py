"""Finds the parts of an archive that a selection needs, across its journals and days."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import pyarrow as pa

from recorder.base.settings import Numbers, read_settings
from recorder.base.storage.folder import Folder
from recorder.base.streams import Stream
from recorder.base.times import day_of
from recorder.catalog.bare_parquet import bare_numbers
from recorder.catalog.checkpoint import Extent
from recorder.catalog.extents import Extents
from recorder.catalog.row_groups import Where, as_read
from recorder.journal.segments import exchange_of
from recorder.read.scan.journal_index import DayContents, JournalIndex
from recorder.read.scan.parts import Part
from recorder.read.select import MARKET_TABLES, Selection, StreamFilter
from recorder.venues import EXCHANGES, decoder_of
from recorder.venues.schema import Type

T = TypeVar("T")
TRIES = 5  # when compaction replaces files under a reader


class ArchiveIndex:
    def __init__(self, folder: Folder, needed_from: int = 0) -> None:
        """A follower gives its start as `needed_from`. Earlier rows may be missing: see `roll.interim`."""
        self.folder = folder
        self._needed_from = needed_from
        self._numbers = _settled_numbers(folder)
        self.on_rows_read: Callable[[int], None] = lambda count: None  # for a progress bar
        self._journals: dict[str, JournalIndex] = {}

    @property
    def numbers(self) -> Numbers:
        """A follower may start before the daemon that decides it."""
        self._numbers = self._numbers or _settled_numbers(self.folder)
        return self._numbers or "float"

    @property
    def number_type(self) -> pa.DataType:
        return Type.NUMBER.arrow(self.numbers)

    def exchanges(self, selection: Selection) -> list[str]:
        names = {exchange_of(name) for top in ("journal", "parquet") for name in self.folder.names(top)}
        return [exchange for exchange in selection.exchanges if exchange in names]

    def journals(self, selection: Selection, tables: Collection[str] = MARKET_TABLES) -> list[JournalIndex]:
        names = dict.fromkeys(
            table.journal(exchange)
            for exchange in self.exchanges(selection)
            for table in decoder_of(exchange).tables.values()
            if table.name in tables
        )
        return list(map(self.journal, names))

    def journal(self, name: str) -> JournalIndex:
        """It need not be on the disk yet."""
        if name not in self._journals:
            self._journals.setdefault(name, JournalIndex(self.folder, name, self.numbers, self._needed_from))
        return self._journals[name]

    def interim_at(self, exchange: str) -> int:
        """The time of the interim state that stands for the rows before it, or 0."""
        return self._journals[exchange].interim_at if exchange in self._journals else 0

    def schema(
        self, table: str, selection: Selection, *, coded: bool = False, present: Sequence[str] = ()
    ) -> pa.Schema:
        """The columns of the selected exchanges that the archive has, or of those `present`, rows or not."""
        for exchanges in (present or self.exchanges(selection), selection.exchanges, EXCHANGES):
            if found := [t for e in exchanges for t in decoder_of(e).tables.values() if t.name == table]:
                break
        schema = pa.unify_schemas([own.arrow(self.numbers) for own in found])
        return as_read(schema) if coded else schema

    def forget(self) -> None:
        for journal in list(self._journals.values()):
            journal.forget()

    def retrying(self, read: Callable[[], T]) -> T:
        for _ in range(TRIES - 1):
            try:
                return read()
            except FileNotFoundError:
                self.forget()
        return read()

    def contents(
        self, journal: JournalIndex, day: str, until: int, streams: StreamFilter | None = None
    ) -> DayContents:
        return self.retrying(lambda: journal.contents(day, until, streams))

    def extents(
        self, selection: Selection, tables: Collection[str] = MARKET_TABLES
    ) -> list[tuple[str, Extent]]:
        """Per exchange, table and stream, what the days that the selection touches hold."""
        found = []
        for journal in self.journals(selection, tables):
            extents = Extents()
            for day in days_of(journal, selection):
                contents = self.contents(journal, day, selection.end, selection.filter)
                for extent in selected_extents(contents, tables, selection):
                    extents.include(extent)
            found += [(exchange_of(journal.name), extent) for extent in extents.listed()]
        return found


def _settled_numbers(folder: Folder) -> Numbers | None:
    """None while the folder is empty."""
    if settings := read_settings(folder):
        return settings.numbers
    if not (folder.names("journal") or folder.names("parquet")):
        return None
    settings = read_settings(folder)  # a daemon that has just started stores them before its journal
    return settings.numbers if settings else bare_numbers(folder)


def days_of(journal: JournalIndex, selection: Selection) -> list[str]:
    first = day_of(selection.start)
    last = day_of(max(selection.start, selection.end - 1))
    return [day for day in journal.days() if first <= day <= last]


def rows_within(extent: Extent, selection: Selection) -> int:
    """If they lie evenly in time."""
    inside = min(extent.last + 1, selection.end) - max(extent.first, selection.start)
    return extent.rows * max(0, inside) // (extent.last + 1 - extent.first)


def _stand_ins(contents: DayContents, selection: Selection) -> set[Stream]:
    if not selection.filter.names_trades:
        return set()
    trade_streams = [extent.stream for extent in contents.extents if extent.table == "trades"]
    return selection.filter.stand_ins(contents.exchange, trade_streams)


def selected_extents(contents: DayContents, tables: Collection[str], selection: Selection) -> list[Extent]:
    """The day's extents of the selected streams, even those that lie outside the span."""
    stand_ins = _stand_ins(contents, selection)
    return [
        extent
        for extent in contents.extents
        if extent.table in tables
        and (selection.matches(contents.exchange, extent.stream) or extent.stream in stand_ins)
    ]


def concerned_extents(contents: DayContents, selection: Selection) -> list[Extent]:
    """With the gaps that name no stream, which may be holes in any."""
    stand_ins = _stand_ins(contents, selection)
    extents = [
        extent
        for extent in contents.extents
        if selection.may_concern(contents.exchange, extent.stream) or extent.stream in stand_ins
    ]
    if selection.filter.names_symbols and not any(extent.stream.symbol for extent in extents):
        return []
    return extents


def matching_parts(
    contents: DayContents, tables: Collection[str], selection: Selection
) -> Iterator[tuple[Part, Where]]:
    concerned = concerned_extents(contents, selection)
    for table in tables:
        parts = (part for part in contents.parts if part.table == table)
        yield from table_filters(contents, concerned, table, selection).applied_to(parts)


class TableFilters(NamedTuple):
    """Together they pass the selected rows of one table, which all lie in [first, last]."""

    wheres: list[Where]
    first: int = 0
    last: int = 0

    def applied_to(self, parts: Iterable[Part]) -> Iterator[tuple[Part, Where]]:
        for part in parts:
            if part.last >= self.first and part.first <= self.last:
                yield from ((part, where) for where in self.wheres)


def table_filters(
    contents: DayContents, concerned: list[Extent], table: str, selection: Selection
) -> TableFilters:
    """`concerned` is from `concerned_extents`."""
    own = [extent for extent in concerned if extent.table == table]
    in_span = [extent for extent in own if extent.overlaps(selection.start, selection.end)]
    if not in_span:
        return TableFilters([])
    wanted = {extent.stream for extent in own}
    unwanted = [e.stream for e in contents.extents if e.table == table and e.stream not in wanted]
    span = Where(start=selection.start, end=selection.end)
    if contents.has_other_symbols:
        span = replace(span, symbols={stream.symbol for stream in wanted})
    return TableFilters(
        wheres=_row_filters(wanted, unwanted, span),
        first=max(min(extent.first for extent in in_span), selection.start),
        last=min(max(extent.last for extent in in_span), selection.end - 1),
    )


def _row_filters(wanted: set[Stream], unwanted: list[Stream], span: Where) -> list[Where]:
    """Filters that pass the wanted streams and no others.

    A name is tested only if it tells some stream apart, since its column has to be read for that.
    """
    markets, symbols, channels = map(set, zip(*wanted, strict=True))
    same_symbol = [stream for stream in unwanted if stream.symbol in symbols]
    same_market = [stream for stream in same_symbol if stream.market in markets]
    if not any(stream.channel in channels for stream in same_market):
        where = replace(
            span,
            symbols=symbols if len(same_symbol) < len(unwanted) else span.symbols,
            markets=markets if len(same_market) < len(same_symbol) else None,
            channels=channels if same_market else None,
        )
        return [where]
    # No one filter will do, as when a word means different channels in different markets.
    by_channel: dict[tuple[str, str], set[str]] = defaultdict(set)
    for market, symbol, channel in sorted(wanted):
        by_channel[market, channel].add(symbol)
    return [
        replace(span, markets={market}, symbols=own, channels={channel})
        for (market, channel), own in by_channel.items()
    ]

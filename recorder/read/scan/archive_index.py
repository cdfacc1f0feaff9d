"""Finds the parts of an archive that a selection needs, across its journals and days."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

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
from recorder.read.select import MARKET_TABLES, Selection
from recorder.venues import EXCHANGES, decoder_of
from recorder.venues.schema import Type

T = TypeVar("T")
TRIES = 5  # when compaction replaces files under a reader


class ArchiveIndex:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        settings = read_settings(folder)
        self.numbers: Numbers = settings.numbers if settings else bare_numbers(folder)
        self._journals: dict[str, JournalIndex] = {}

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
        for journal in names.keys() - self._journals.keys():
            self._journals[journal] = JournalIndex(self.folder, journal, self.numbers)
        return [self._journals[journal] for journal in names]

    def schema(self, table: str, selection: Selection, *, coded: bool = False) -> pa.Schema:
        """The columns of all the selected exchanges, whether or not they have rows."""
        for exchanges in (self.exchanges(selection), selection.exchanges, EXCHANGES):
            if found := [t for e in exchanges for t in decoder_of(e).tables.values() if t.name == table]:
                break
        schema = pa.unify_schemas([each.arrow(self.numbers) for each in found])
        return as_read(schema) if coded else schema

    def forget(self) -> None:
        for journal in self._journals.values():
            journal.forget()

    def retrying(self, read: Callable[[], T]) -> T:
        for _ in range(TRIES - 1):
            try:
                return read()
            except FileNotFoundError:
                self.forget()
        return read()

    def contents(self, journal: JournalIndex, day: str, until: int) -> DayContents:
        return self.retrying(lambda: journal.contents(day, until))

    def extents(
        self, selection: Selection, tables: Collection[str] = MARKET_TABLES
    ) -> list[tuple[str, Extent]]:
        """Per exchange, table and stream, what the days that the selection touches hold."""
        found = []
        for journal in self.journals(selection, tables):
            extents = Extents()
            for day in days_of(journal, selection):
                for extent in self.contents(journal, day, selection.end).extents:
                    if extent.table in tables and selection.matches(extent.stream):
                        extents.include(extent)
            found += [(exchange_of(journal.name), extent) for extent in extents.listed()]
        return found


def days_of(journal: JournalIndex, selection: Selection) -> list[str]:
    first, last = day_of(selection.start), day_of(max(selection.start, selection.end - 1))
    return [day for day in journal.days() if first <= day <= last]


def matching_parts(
    contents: DayContents, tables: Collection[str], selection: Selection
) -> Iterator[tuple[Part, Where]]:
    extents = [each for each in contents.extents if selection.may_concern(each.stream)]
    if selection.symbols is not None and not any(each.stream.symbol for each in extents):
        return
    for table in tables:
        own = [
            e for e in extents if e.table == table and e.last >= selection.start and e.first < selection.end
        ]
        if not own:
            continue
        first = max(min(e.first for e in own), selection.start)
        last = min(max(e.last for e in own), selection.end - 1)
        others = (each.stream for each in contents.extents if each.table == table)
        wheres = _row_filters(selection, {each.stream for each in own}, others)
        for part in contents.parts:
            if part.table == table and part.last >= first and part.first <= last:
                yield from ((part, where) for where in wheres)


def _row_filters(selection: Selection, wanted: set[Stream], present: Iterable[Stream]) -> list[Where]:
    """The selection in the exact spellings of the streams that it matched.

    A word can mean different names in different markets. Then each market needs a filter of its own.
    """
    markets, symbols, channels = map(set, zip(*wanted, strict=True))
    unwanted = [stream for stream in present if not selection.may_concern(stream)]
    if not unwanted:
        return [Where(start=selection.start, end=selection.end)]
    # Each name is tested only if it tells some stream apart, since its column would have to be read.
    has_symbol = [stream for stream in unwanted if stream.symbol in symbols]
    has_market = [stream for stream in has_symbol if stream.market in markets]
    where = Where(
        markets if len(has_market) < len(has_symbol) else None,
        symbols if len(has_symbol) < len(unwanted) else None,
        channels if has_market else None,
        selection.start,
        selection.end,
    )
    if not any(stream.channel in channels for stream in has_market):
        return [where]
    by_market = ([stream for stream in wanted if stream.market == market] for market in sorted(markets))
    return [
        replace(
            where, markets={own[0].market}, symbols={s.symbol for s in own}, channels={s.channel for s in own}
        )
        for own in by_market
    ]

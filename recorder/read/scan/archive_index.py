"""Finds the parts of an archive that a selection needs, across its journals and days."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, TypeVar

import pyarrow as pa

from recorder.base.settings import Numbers, read_settings
from recorder.base.storage.folder import Folder
from recorder.base.times import day_of, show_time
from recorder.journal.segments import exchange_of
from recorder.read.scan.journal_index import DayContents, JournalIndex
from recorder.read.scan.parts import Part
from recorder.read.select import MARKET_TABLES, Selection, all_tables
from recorder.roll.catalog.bare_parquet import unlisted_numbers
from recorder.roll.catalog.checkpoint import Extent
from recorder.roll.catalog.row_groups import Where, as_read
from recorder.roll.stitch.extents import Extents
from recorder.venues import EXCHANGES, decoder_of

T = TypeVar("T")
TRIES = 5  # when compaction replaces files under a reader


class ArchiveIndex:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        settings = read_settings(folder)
        self.numbers: Numbers = settings.numbers if settings else unlisted_numbers(folder)
        self._journals: dict[str, JournalIndex] = {}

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

    def schema(self, table: str, selection: Selection, *, coded: bool = False) -> Any:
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

    def hint(self, tables: Sequence[str], selection: Selection) -> str:
        """Says what there is, for a query that found nothing."""
        everything = self.extents(Selection(), [name for name in all_tables() if "gaps" not in name])
        if not everything:
            return f"nothing has been recorded in {self.folder.location} yet"
        alike = [(exchange, each) for exchange, each in everything if each.table in tables] or everything
        asked = [
            (e, each) for e, each in alike if e in selection.exchanges and selection.matches(each.stream)
        ]
        names = list(dict.fromkeys(f"{e} {x.stream.market} {x.stream.symbol}" for e, x in asked or alike))
        first, last = min(x.first for _, x in asked or alike), max(x.last for _, x in asked or alike)
        held = ", ".join(sorted({x.table for _, x in asked or alike}))
        return (
            f"nothing matches; {self.folder.location} has {held} "
            f"of {', '.join(names[:12])}{f' and {len(names) - 12:,} more' * (len(names) > 12)}, "
            f"from {show_time(first)} to {show_time(last)} UTC"
        )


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
        if own:
            where = selection.where(each.stream for each in own)
            first, last = (
                max(min(e.first for e in own), where.start),
                min(max(e.last for e in own), where.end - 1),
            )
            yield from (
                (p, where) for p in contents.parts if p.table == table and p.last >= first and p.first <= last
            )

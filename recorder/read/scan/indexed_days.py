"""Finds the files of a long span through the day index, with one filter for all its days."""

from functools import partial

from recorder.base.storage.folder import Folder
from recorder.catalog.checkpoint import Extent
from recorder.catalog.day_index import DayIndex
from recorder.catalog.lazy_extents import decode_extents
from recorder.catalog.row_groups import Where
from recorder.journal.segments import exchange_of
from recorder.read.scan.archive_index import concerned_extents, table_filters
from recorder.read.scan.journal_index import DayContents, JournalIndex
from recorder.read.scan.parts import Part, PublishedPart
from recorder.read.select import Selection
from recorder.venues import venue_of

WORTH_THE_INDEX = 8  # days


class IndexedDays:
    """It gives the rows that `matching_parts` gives, in the same order."""

    def __init__(self, folder: Folder, journal: JournalIndex, table: str, selection: Selection) -> None:
        self._folder = folder
        self._numbers = journal.numbers
        self._table = table
        self._index = journal.day_index()
        contents = _all_days(self._index, exchange_of(journal.name), selection)
        concerned = concerned_extents(contents, selection)
        self._filters = table_filters(contents, concerned, table, selection)
        own = [extent for extent in concerned if extent.table == table]
        self._is_usable = len(self._filters.wheres) < 2 and _is_same_each_day(contents, own, selection)

    def parts(self, day: str) -> list[tuple[Part, Where]] | None:
        """None if the day's own checkpoint has to be asked."""
        paths = self._index.files(day, self._table, self._numbers) if self._is_usable else None
        if paths is None:
            return None
        return list(self._filters.applied_to(PublishedPart.at(self._folder, self._table, p) for p in paths))


def _all_days(index: DayIndex, exchange: str, selection: Selection) -> DayContents:
    streams = selection.filter
    choose = partial(streams.candidate_symbols, exchange) if streams.names_few_symbols else None
    extents, has_other_symbols = decode_extents(index.extents_text, choose)
    return DayContents(exchange, extents=extents, has_other_symbols=has_other_symbols)


def _is_same_each_day(contents: DayContents, concerned: list[Extent], selection: Selection) -> bool:
    """Whether a stream is selected whatever else its day holds.

    Aggregated trades stand in only on days without fills, and a nameless gap needs a stream to concern.
    """
    aggregates = venue_of(contents.exchange).aggregates_trades
    if selection.filter.names_trades and any(aggregates(own.stream.channel) for own in contents.extents):
        return False
    return all(own.stream.symbol and selection.matches(contents.exchange, own.stream) for own in concerned)

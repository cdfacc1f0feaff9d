"""Which stretches of an export come from the venues' history files, and so have no receive times."""

from collections import defaultdict
from collections.abc import Collection

from recorder.base.spans import Span, merged, within
from recorder.base.streams import Stream
from recorder.base.times import DAY, day_of, show_time
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.select import Selection
from recorder.venues import venue_of

_MOST_SPANS = 5  # that one warning lists


def history_warnings(index: ArchiveIndex, selection: Selection, tables: Collection[str]) -> list[str]:
    """One for each stream."""
    warnings = []
    for journal in index.journals(selection):
        for stream, spans in sorted(_history_spans(journal, selection, tables).items()):
            shown = [f"{show_time(start)} to {show_time(end)}" for start, end in spans[:_MOST_SPANS]]
            if len(spans) > _MOST_SPANS:
                shown.append(f"and {len(spans) - _MOST_SPANS:,} more stretches")
            warnings.append(
                f"{journal.name} {stream}: rows from history files have no receive times, and carry the "
                f"venue's time instead: {', '.join(shown)}"
            )
    return warnings


def _history_spans(
    journal: JournalIndex, selection: Selection, tables: Collection[str]
) -> dict[Stream, list[Span]]:
    found: dict[Stream, list[Span]] = defaultdict(list)
    window = [Span(selection.start, selection.end)]
    for day in journal.days():
        if not day_of(selection.start) <= day <= day_of(selection.end - 1):
            continue
        contents = journal.contents(day, selection.end, selection.filter)
        if not contents.history_spans:
            continue
        # A file's time may be recorded too. Only a book download has no rows of its own among the extents.
        recorded = set(contents.recorded_extents)
        rows = [
            (own.stream, Span(own.first, own.last + 1)) for own in contents.extents if own not in recorded
        ]
        venue = venue_of(journal.name)
        books = [own for own in contents.history_spans if venue.table(own.stream.channel) == "books"]
        for stream, span in rows + [(own.stream, Span(own.start, own.end)) for own in books]:
            if venue.table(stream.channel) in tables and selection.matches(journal.name, stream):
                found[stream] += within(span, window)
    return {stream: _joined_across_days(spans) for stream, spans in found.items() if spans}


def _joined_across_days(spans: list[Span]) -> list[Span]:
    joined: list[Span] = []
    for span in merged(spans):
        if joined and span.start // DAY - (joined[-1].end - 1) // DAY <= 1:
            joined[-1] = Span(joined[-1].start, span.end)
        else:
            joined.append(span)
    return joined

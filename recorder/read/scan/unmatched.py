"""What to tell someone whose query, or a word of it, matches nothing, or matches rows that do not compare."""

import difflib
from collections.abc import Sequence

from recorder.base.streams import fold_symbol
from recorder.base.times import FOREVER, show_time
from recorder.journal.segments import exchange_of
from recorder.read.scan.archive_index import ArchiveIndex, days_of
from recorder.read.select import Selection, stream_tables
from recorder.venues import EXCHANGES, decoder_of
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.schema import LIQUIDATIONS


def only_gaps(tables: Sequence[str]) -> bool:
    """Then finding nothing is good news."""
    return all("gaps" in table for table in tables)


def no_match(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> str:
    """Says what there is, for a query that found nothing."""
    everything = index.extents(Selection(), {*stream_tables(), *(t for t in tables if "gaps" not in t)})
    if not everything:
        return f"nothing has been recorded in {index.folder.location} yet"
    if INSTRUMENTS in tables and not any(each.table == INSTRUMENTS for _, each in everything):
        return f"{index.folder.location} has no instrument list; feeds with a REST address record one"
    alike = [(exchange, each) for exchange, each in everything if each.table in tables] or everything
    shown = [(e, x) for e, x in alike if e in selection.exchanges and selection.matches(x.stream)] or alike
    names = list(dict.fromkeys(f"{e} {x.stream.market} {x.stream.symbol}" for e, x in shown))
    first, last = min(x.first for _, x in shown), max(x.last for _, x in shown)
    held = ", ".join(sorted({x.table for _, x in shown}))
    channels = f"; its channels are {_some(sorted({x.stream.channel for _, x in shown}))}"
    return (
        f"nothing matches; {index.folder.location} has {held} of {_some(names)}, "
        f"from {show_time(first)} to {show_time(last)} UTC{channels * bool(selection.channels)}"
    )


def unmatched_words(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> str:
    """Names each exchange, market, symbol and channel that selects no stream. Empty if there is none."""
    symbols, channels = selection.symbols, selection.channels
    missing = {
        "exchange": set(selection.exchanges if selection.exchanges != EXCHANGES else ()),
        "market": set(selection.markets or ()),
        "symbol": set(symbols.words if symbols else ()),
        "channel": set(channels.words if channels else ()),
    }
    # A stream without gaps is no mistake, so for `gaps` it is enough that the stream exists.
    if only_gaps(tables):
        tables, selection = [*tables, *stream_tables()], selection.during(0, FOREVER)
    recorded: dict[str, str] = {}
    days = [(day, each) for each in index.journals(selection, tables) for day in days_of(each, selection)]
    for day, journal in sorted(days, key=lambda pair: pair[0], reverse=True):
        if not any(missing.values()):
            break
        for extent in index.contents(journal, day, selection.end).extents:
            market, symbol, channel = extent.stream
            if extent.table in tables and selection.matches(extent.stream):
                missing["exchange"].discard(exchange_of(journal.name))
                missing["market"].discard(market)
                missing["symbol"].difference_update(symbols.words_for(market, symbol) if symbols else ())
                missing["channel"].difference_update(channels.words_for(market, channel) if channels else ())
            elif extent.table in tables:
                recorded[fold_symbol(symbol)] = symbol
    words = []
    for kind, word in ((each, word) for each, own in missing.items() for word in sorted(own)):
        near = difflib.get_close_matches(fold_symbol(word), recorded, n=1) if kind == "symbol" else []
        is_typo = near and near[0] != fold_symbol(word)
        words.append(f"the {kind} {word!r}" + (f" (did you mean {recorded[near[0]]!r}?)" if is_typo else ""))
    return f"nothing matches {_some(words)}" if words else ""


def mixed_sides(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> str:
    """Warns of a selection in which a venue's own `liquidations` table meets the common one."""
    extents = index.extents(selection, [LIQUIDATIONS.name]) if LIQUIDATIONS.name in tables else []
    exchanges = {exchange for exchange, _ in extents}
    own = {e for e in exchanges if not decoder_of(e).tables[LIQUIDATIONS.name].extends(LIQUIDATIONS)}
    if not own or own == exchanges:
        return ""
    return (
        f"in the liquidations of {_some(sorted(own))}, side is the position's and size is null; in those of "
        f"{_some(sorted(exchanges - own))}, side is the forced order's; select the exchanges apart"
    )


def _some(names: list[str]) -> str:
    return ", ".join(names[:12]) + f" and {len(names) - 12:,} more" * (len(names) > 12)

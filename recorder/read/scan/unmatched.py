"""What to tell someone whose query, or a word of it, matches nothing, or matches rows that do not compare."""

import difflib
from collections.abc import Sequence
from dataclasses import replace

from recorder.base.streams import fold_symbol
from recorder.base.text import some_of
from recorder.base.times import FOREVER, MINUTE, show_time
from recorder.catalog.checkpoint import Extent
from recorder.read.scan.archive_index import ArchiveIndex, days_of, selected_extents
from recorder.read.select import Selection, stream_tables
from recorder.venues import EXCHANGES, decoder_of
from recorder.venues.instruments import INSTRUMENTS
from recorder.venues.schema import GAP_TABLES, LIQUIDATIONS


def only_gaps(tables: Sequence[str]) -> bool:
    """Then finding nothing is good news."""
    return all(table in GAP_TABLES for table in tables)


def no_match(index: ArchiveIndex, tables: Sequence[str], selection: Selection, lack: str = "") -> str:
    """Says what there is, for a query that found nothing.

    `lack` is for an answer that is worked out from rows: it says what they lack, if there are any.
    """
    selected = index.extents(selection, tables) if lack else []
    if any(extent.overlaps(selection.start, selection.end) for _, extent in selected):
        return f"nothing matches; the selected {' and '.join(tables)} have {lack}"
    location = index.folder.location
    everything = index.extents(Selection(), {*stream_tables(), *(t for t in tables if t not in GAP_TABLES)})
    if not everything:
        return f"nothing has been recorded in {location} yet"
    if INSTRUMENTS in tables and not any(extent.table == INSTRUMENTS for _, extent in everything):
        return f"{location} has no instrument list; feeds with a REST address record one"
    of_tables = [
        (exchange, extent) for exchange, extent in everything if extent.table in tables
    ] or everything
    of_streams = [
        (exchange, extent)
        for exchange, extent in of_tables
        if exchange in selection.exchanges and selection.matches(exchange, extent.stream)
    ]
    shown = of_streams or of_tables
    extents = [extent for _, extent in shown]
    names = dict.fromkeys(
        f"{exchange} {extent.stream.market} {extent.stream.symbol}" for exchange, extent in shown
    )
    held = ", ".join(sorted({extent.table for extent in extents}))
    first = show_time(min(extent.first for extent in extents))
    last = show_time(max(extent.last for extent in extents))
    message = f"nothing matches; {location} has {held} of {some_of(list(names))}, from {first} to {last} UTC"
    if selection.filter.channels:
        message += f"; its channels are {some_of(sorted({extent.stream.channel for extent in extents}))}"
    return message


def unmatched_words(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> str:
    """Names each exchange, market, symbol and channel that selects no stream. Empty if there is none."""
    words = selection.filter
    missing = {
        "exchange": set(selection.exchanges if selection.exchanges != EXCHANGES else ()),
        "market": set(words.markets or ()),
        "symbol": set(words.symbols or ()),
        "channel": set(words.channels or ()),
    }
    # A stream without gaps is no mistake, so for `gaps` it is enough that the stream exists.
    if only_gaps(tables):
        tables = [*tables, *stream_tables()]
        selection = selection.during(0, FOREVER)
    days = [
        (day, journal) for journal in index.journals(selection, tables) for day in days_of(journal, selection)
    ]
    for day, journal in sorted(days, key=lambda pair: pair[0], reverse=True):
        if not any(missing.values()):
            break
        contents = index.contents(journal, day, selection.end, words)
        exchange = contents.exchange
        for stream in (extent.stream for extent in selected_extents(contents, tables, selection)):
            missing["exchange"].discard(exchange)
            missing["market"].discard(stream.market)
            missing["symbol"].difference_update(
                words.symbol_words_for(exchange, stream.market, stream.symbol)
            )
            missing["channel"].difference_update(words.channel_words_for(exchange, stream, may_stand_in=True))
    recorded: set[str] = set()
    if missing["symbol"]:
        recorded = {extent.stream.symbol for _, extent in index.extents(selection.of_whole_markets(), tables)}
    names = []
    for kind, own in missing.items():
        for word in sorted(own):
            hint = _nearest_symbol(word, recorded) if kind == "symbol" else ""
            names.append(f"the {kind} {word!r}{hint}")
    return f"nothing matches {some_of(names)}" if names else ""


def _nearest_symbol(word: str, recorded: set[str]) -> str:
    by_folded = {fold_symbol(symbol): symbol for symbol in sorted(recorded)}
    near = difflib.get_close_matches(fold_symbol(word), by_folded, n=1)
    return f" (did you mean {by_folded[near[0]]!r}?)" if near and near[0] != fold_symbol(word) else ""


def selection_caveat(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> str:
    """Why the selected rows may not be what the user takes them for. Empty if there is no such reason."""
    caveats = _mixed_sides(index, tables, selection), left_out_aggregates(index, tables, selection)
    return "; ".join(filter(None, caveats))


def left_out_aggregates(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> str:
    """Warns where the channel `trades` means single fills that cover only a part of a day."""
    if "trades" not in tables or not selection.filter.names_trades:
        return ""
    any_channel = replace(selection, filter=replace(selection.filter, channels=None))
    names: set[str] = set()
    for journal in index.journals(selection, ["trades"]):
        for day in days_of(journal, selection):
            contents = index.contents(journal, day, selection.end, selection.filter)
            selected = selected_extents(contents, ["trades"], selection)
            fills = {extent.stream[:2]: extent for extent in selected}
            for other in set(selected_extents(contents, ["trades"], any_channel)).difference(selected):
                own = fills.get(other.stream[:2])
                if own and _reaches_beyond(other, own, selection):
                    names.add(f"{contents.exchange} {other.stream.market} {other.stream.symbol}")
    if not names:
        return ""
    return (
        f"for a part of the span, {some_of(sorted(names))} has only aggregated trades, which the channel "
        "'trades' leaves out; name no channel, and use `each_fill_once=True`"
    )


def _reaches_beyond(aggregates: Extent, fills: Extent, selection: Selection) -> bool:
    starts_earlier = max(aggregates.first, selection.start) < fills.first - MINUTE
    ends_later = min(aggregates.last, selection.end) > fills.last + MINUTE
    return (starts_earlier and aggregates.first < selection.end) or ends_later


def _mixed_sides(index: ArchiveIndex, tables: Sequence[str], selection: Selection) -> str:
    """Warns of a selection in which a venue's own `liquidations` table meets the common one."""
    extents = index.extents(selection, [LIQUIDATIONS.name]) if LIQUIDATIONS.name in tables else []
    exchanges = {exchange for exchange, _ in extents}
    own = {e for e in exchanges if not decoder_of(e).tables[LIQUIDATIONS.name].extends(LIQUIDATIONS)}
    if not own or own == exchanges:
        return ""
    return (
        f"in the liquidations of {some_of(sorted(own))}, side is the position's and size is null; in those "
        f"of {some_of(sorted(exchanges - own))}, side is the forced order's; select the exchanges apart"
    )

"""The best bid and ask of a pair across venues."""

from collections import defaultdict

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import floats, integers, table_of, to_arrow
from recorder.arrays.types import Column, Indices
from recorder.read.present.gaps import find_gaps
from recorder.read.present.quotes import has_quote, quotes
from recorder.read.present.tables import conformed
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import by_instrument, differs
from recorder.read.select import Selection
from recorder.venues import venue_of
from recorder.venues.contracts import pair_name

_MIXED = "mixed"
# For each side, its columns and the columns of a venue's quote that they come from.
_SIDE_COLUMNS = {
    side: {
        side: side,
        f"{side}_size": f"{side}_size",
        f"{side}_exchange": "exchange",
        f"{side}_market": "market",
        f"{side}_symbol": "symbol",
    }
    for side in ("bid", "ask")
}


def consolidated_quotes(index: ArchiveIndex, selection: Selection, *, beyond_reach: bool) -> pa.Table:
    """Spot and contracts are kept apart, unless the selection names markets of both kinds."""
    venue_quotes = quotes(index, selection, beyond_reach=beyond_reach, mark_stop=True)
    may_mix = len({_kind(*market) for market in _named_markets(selection)}) > 1
    groups: dict[tuple[str, str], list[Indices]] = defaultdict(list)
    for (exchange, market, symbol), rows in sorted(by_instrument(venue_quotes), key=lambda group: group[0]):
        if market in venue_of(exchange).twin_markets and (exchange, market) not in _named_markets(selection):
            continue  # play money
        pair = pair_name(symbol, venue_of(exchange).terms(market, symbol))
        groups[pair, _MIXED if may_mix else _kind(exchange, market)].append(rows)
    tables = [_best_of(venue_quotes, *group, rows) for group, rows in groups.items()]
    empty = _best_of(venue_quotes, "", "", [np.empty(0, np.int64)])
    table = conformed(tables, empty.schema)
    # As in one venue's quotes, the end of the recording is no row.
    return table.filter(has_quote(table) | ~np.isin(integers(table, "ts_recv"), _stops(index, selection)))


def _kind(exchange: str, market: str) -> str:
    return "spot" if venue_of(exchange).kinds.get(market) == "spot" else "contract"


def _named_markets(selection: Selection) -> list[tuple[str, str]]:
    return [
        (exchange, market)
        for exchange in selection.exchanges
        for market in venue_of(exchange).markets
        if market in (selection.filter.markets or ())
    ]


def _stops(index: ArchiveIndex, selection: Selection) -> list[int]:
    stops = []
    for exchange in index.exchanges(selection):
        gaps = find_gaps(index, exchange, selection)
        for stream, own in gaps.by_stream.items():
            stops += [gap.start + 1 for gap in own if gaps.ends_recording(stream, gap)]
    return stops


def _best_of(venue_quotes: pa.Table, pair: str, kind: str, venues: list[Indices]) -> pa.Table:
    """`venues` has each one's rows of `venue_quotes`. Of equal prices the larger size wins."""
    rows = np.sort(np.concatenate(venues))
    ts = integers(venue_quotes, "ts_recv")[rows]
    rows = rows[np.diff(ts, append=-1) != 0]  # the last of each instant
    columns: dict[str, Column] = {
        "ts_recv": venue_quotes["ts_recv"].take(rows),
        "ts_event": venue_quotes["ts_event"].take(rows),
        "symbol": pa.repeat(pair, len(rows)),
        "kind": pa.repeat(kind, len(rows)),
    }
    for side, names in _SIDE_COLUMNS.items():
        winners = _winning_rows(venue_quotes, side, rows, venues)
        columns |= {
            name: venue_quotes[source].take(to_arrow(winners, winners < 0)) for name, source in names.items()
        }
    table = table_of(columns)
    return table.filter(differs(table, [*_SIDE_COLUMNS["bid"], *_SIDE_COLUMNS["ask"]]))


def _winning_rows(venue_quotes: pa.Table, side: str, rows: Indices, venues: list[Indices]) -> Indices:
    """At each of `rows`, the row of the venue that has the best price on that side; -1 if none has any."""
    price = floats(venue_quotes, side)
    size = floats(venue_quotes, f"{side}_size")
    merit = np.where(price == 0, -np.inf, price if side == "bid" else -price)
    winners = np.full(len(rows), -1)
    best_merit = np.full(len(rows), -np.inf)
    for own in venues:
        place = np.searchsorted(own, rows, "right") - 1
        latest = own[place]
        own_merit = np.where(place >= 0, merit[latest], -np.inf)
        wins_tie = (own_merit == best_merit) & (winners >= 0) & (size[latest] > size[winners])
        is_better = (own_merit > best_merit) | wins_tie
        winners[is_better] = latest[is_better]
        best_merit[is_better] = own_merit[is_better]
    return winners

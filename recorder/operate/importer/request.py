"""What a user said of the files to import, and what is reported of each."""

from dataclasses import dataclass, field
from pathlib import PurePath

from recorder.base.errors import UsageError, choose
from recorder.venues import EXCHANGES, venue_of
from recorder.venues.protocol import Venue

FORMATS = ("cryptofeed", "tardis", "hftbacktest", "history")


@dataclass(frozen=True)
class ImportRequest:
    """What is None, the files have to show."""

    file_format: str | None = None
    venue: Venue | None = None
    market: str | None = None
    symbol: str | None = None
    tardis_market: str | None = None  # what Tardis means by the exchange's plain name
    is_undo: bool = False

    @classmethod
    def parse(
        cls,
        file_format: str | None = None,
        exchange: str | None = None,
        market: str | None = None,
        symbol: str | None = None,
        *,
        is_undo: bool = False,
    ) -> "ImportRequest":
        """`exchange` may be one of Tardis's ids, which can name the market too."""
        if exchange is None:
            return cls(file_format, None, market, symbol, is_undo=is_undo)
        venues = {name: venue_of(name) for name in EXCHANGES}
        by_tardis_id = {own: venue for venue in venues.values() for own in venue.tardis_ids.values()}
        word = choose("exchange", exchange, [*venues, *by_tardis_id])
        venue = venues.get(word) or by_tardis_id[word]
        meant = [own for own, tardis_id in venue.tardis_ids.items() if tardis_id == word]
        if word in venues:
            return cls(file_format, venue, market, symbol, next(iter(meant), None), is_undo)
        if market and choose("market", market, venue.markets) not in meant:
            raise UsageError(f"{word} is the market {' or '.join(meant)} of {venue.name}, not {market}")
        return cls(file_format, venue, market or meant[0], symbol, is_undo=is_undo)

    def market_in(self, venue: Venue) -> str | None:
        return self.market and choose("market", self.market, venue.markets)


@dataclass
class Imported:
    path: PurePath
    exchange: str = ""
    count: int = 0  # as read back from the journal; after an undo, how many went
    known: int = 0  # of those, how many were there before
    what: str = "frames"
    warnings: list[str] = field(default_factory=list)
    remark: str = ""  # said in place of the count, for a file that is not imported by itself
    is_decodable: bool = True  # at least one of its streams will make rows

    @property
    def is_new(self) -> bool:
        return self.count > self.known

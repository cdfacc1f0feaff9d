"""How far a fetched snapshot vouches for a book.

A venue cuts each side of a snapshot off at the limit that was asked for. It sends changes at any price, but
never the levels beyond the cut that do not change. So the book is whole only from the touch to the last price
of the snapshot, which is that side's *reach*.
"""

_USUAL_LIMIT = 1000  # what Tardis, cryptofeed, hftbacktest and earlier releases ask for
_SMALLER_LIMITS = (100, 500)


def is_cut_off(level_count: int, longest_side: int, limit: int | None) -> bool:
    """Whether the venue may have more levels on a side than it sent. `limit` is None if it is not known."""
    if not limit:
        limit = longest_side if longest_side in _SMALLER_LIMITS else _USUAL_LIMIT
    return level_count >= limit

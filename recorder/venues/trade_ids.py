"""Trade ids as numbers, for the venues that count their trades."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import integers
from recorder.arrays.types import Indices

NO_ID = -1
# Where a venue's files leave out the ids of off-book trades, a longer run of ids is taken for a loss.
LONGEST_OFF_BOOK_RUN = 20


class IdRanges(NamedTuple):
    """For each row, the first and the last id that it stands for."""

    first: Indices
    last: Indices


def numeric_ids(trades: pa.Table) -> Indices:
    """NO_ID for an id that is null or no number."""
    texts = trades["trade_id"].cast(pa.string())
    try:
        numbers = texts.cast(pa.int64())
    except pa.ArrowInvalid:
        is_number = pc.match_substring_regex(texts, r"^\d{1,18}$")
        numbers = pc.if_else(is_number, texts, pa.scalar(None, pa.string())).cast(pa.int64())
    ids = integers(pa.Table.from_arrays([numbers], ["id"]), "id")
    return np.where(numbers.is_valid().to_numpy(), ids, NO_ID) if numbers.null_count else ids


def own_ids(trades: pa.Table) -> IdRanges:
    """In the count of the rows' own channel. A row with a `fill_count` takes that many ids."""
    last = numeric_ids(trades)
    return IdRanges(last - np.maximum(integers(trades, "fill_count") - 1, 0), last)


def fill_ids(trades: pa.Table) -> IdRanges:
    """In the count of single fills, which an aggregate may name apart from its own id."""
    own = own_ids(trades)
    last = integers(trades, "last_trade_id")
    names_fills = last > 0
    first = np.where(names_fills, integers(trades, "first_trade_id"), own.first)
    return IdRanges(first, np.where(names_fills, last, own.last))


def describe_missing(first: int, last: int) -> str:
    if first == last:
        return f"trade id {first} is missing"
    return f"trade ids {first} to {last} are missing ({last - first + 1:,})"

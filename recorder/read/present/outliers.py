"""Venue times that cannot be right, and would spoil their neighbours if rows were ordered by them."""

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers
from recorder.arrays.types import Flags
from recorder.base.times import DAY, HOUR
from recorder.venues.schema import TIMESTAMP


def find_outliers(table: pa.Table, tolerance: int) -> tuple[Flags, int]:
    """The rows whose `ts_event` is an outlier, and how far the venue's clock is usually ahead of ours.

    An outlier is over `tolerance` further ahead than usual, or over a day behind and not history.
    """
    event = integers(table, "ts_event")
    is_live = integers(table, "is_history") == 0
    lead = event - integers(table, "ts_recv")
    plausible = lead[is_live & (np.abs(lead) < HOUR)]
    usual = max(0, int(np.quantile(plausible, 0.5, method="lower"))) if len(plausible) else 0
    return (event != 0) & ((lead > usual + tolerance) | (is_live & (lead < -DAY))), usual


def count_events(table: pa.Table, rows: Flags) -> int:
    """The levels of a book's frame are one event."""
    times = integers(table, "ts_recv")[rows]
    return len(np.unique(times) if "is_snapshot" in table.column_names else times)


def without_outliers(table: pa.Table, tolerance: int) -> tuple[pa.Table, int]:
    """With the receive time, on the venue's clock, in place of each outlier; and how many there were."""
    is_outlier, usual = find_outliers(table, tolerance)
    if not is_outlier.any():
        return table, 0
    times = np.where(is_outlier, integers(table, "ts_recv") + usual, integers(table, "ts_event"))
    column = pa.array(times, mask=times == 0).cast(TIMESTAMP)
    return table.set_column(table.column_names.index("ts_event"), "ts_event", column), count_events(
        table, is_outlier
    )


def outlier_warning(count: int, treatment: str = "the receive time is used instead") -> str:
    events = "1 event has" if count == 1 else f"{count:,} events have"
    return f"{events} a venue time far from the receive time; {treatment}"

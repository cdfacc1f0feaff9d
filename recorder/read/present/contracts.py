"""What a size is worth in the base and the quote coin: by the venue's list, or else by its rules."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import exact_floats, integers
from recorder.arrays.types import Flags, Floats
from recorder.base.caller_warnings import warn_caller
from recorder.base.text import some_of
from recorder.base.times import DAY
from recorder.read.present.instruments import listed_terms
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.scan.columns import InstrumentName, by_instrument, flags
from recorder.venues import venue_of


class Contracts(NamedTuple):
    """For each row of a table."""

    size: Floats  # in the base coin, or if it is inverse in the quote; NaN where that is unknown
    is_inverse: Flags
    unknown: list[InstrumentName]

    def values(self, price: Floats, size: Floats) -> tuple[Floats, Floats]:
        """In the base coin, and in the quote."""
        amount = size * self.size
        with np.errstate(divide="ignore", invalid="ignore"):
            base = np.where(self.is_inverse, amount / price, amount)
        return base, np.where(self.is_inverse, amount, amount * price)


def contracts_of(index: ArchiveIndex, rows: pa.Table) -> Contracts:
    """Each as it stood at the row's `ts_recv`."""
    ts = integers(rows, "ts_recv")
    size = np.ones(len(rows))
    is_inverse = np.zeros(len(rows), bool)
    derivatives = {}
    for name, own in by_instrument(rows):
        terms = venue_of(name.exchange).terms(name.market, name.symbol)
        if terms.kind != "spot":
            derivatives[name] = own
            size[own] = float(terms.contract_size or "nan")
            is_inverse[own] = terms.is_inverse
    lists = listed_terms(index, derivatives, int(ts.min()), int(ts.max())) if derivatives else {}
    for name, entries in lists.items():
        since = integers(entries, "ts_recv")
        own = derivatives[name]
        own = own[ts[own] >= since[0] - DAY]
        entry = np.maximum(np.searchsorted(since, ts[own], "right") - 1, 0)
        listed_size = exact_floats(entries, "contract_size")[entry]
        size[own] = np.where(np.isnan(listed_size), size[own], listed_size)
        is_inverse[own] = flags(entries["is_inverse"])[entry]
    unknown = [name for name, own in derivatives.items() if np.isnan(size[own]).any()]
    return Contracts(size, is_inverse, unknown)


def warn_of_unknown(names: list[InstrumentName], columns: str) -> None:
    if names:
        warn_caller(
            f"{columns} are null for {some_of(sorted(set(map(str, names))))}: no recorded instrument list "
            "gives the contract's size, and neither do the venue's rules"
        )

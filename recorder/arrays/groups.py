"""Groups, runs and ranges of rows."""

from collections.abc import Iterator, Sequence, Sized
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from recorder.arrays.types import Flags, Indices

_WORTH_RADIX_SORT = 1000  # keys


class Groups(NamedTuple):
    """Rows in order of a key. Those of `keys[i]` are `rows[starts[i] : ends[i]]`, in their old order."""

    keys: Indices
    rows: Indices
    starts: Indices
    ends: Indices

    @classmethod
    def of(cls, keys: Indices, rows: Indices | None = None) -> "Groups":
        """Group the given `rows`, or all of them."""
        chosen = keys if rows is None else keys[rows]
        order = stable_order(chosen)
        ordered = chosen[order]
        starts = run_starts(ordered)
        ends = np.concatenate((starts[1:], [len(ordered)]))[: len(starts)]
        return cls(ordered[starts], order if rows is None else rows[order], starts, ends)

    def spans(self) -> Iterator[tuple[int, int, int]]:
        """The key, start and end of each group."""
        return zip(self.keys.tolist(), self.starts.tolist(), self.ends.tolist(), strict=True)

    def all_after_first(self, holds: Flags) -> Flags:
        """Per group, whether each row after its first passes a test. `holds[i]` is that of `rows[i + 1]`."""
        failures = offsets(~holds)
        passed: Flags = failures[self.ends - 1] == failures[self.starts]
        return passed


def stable_order(keys: Indices) -> Indices:
    if len(keys) >= _WORTH_RADIX_SORT and keys.min() >= 0 and keys.max() < 2**16:
        return np.argsort(keys.astype(np.uint16), kind="stable")  # NumPy sorts 16 bits by radix
    return keys.argsort(kind="stable")


def groups(keys: Indices, rows: Indices | None = None) -> Iterator[tuple[int, Indices]]:
    """Each key, and its rows in order."""
    grouped = Groups.of(keys, rows)
    return ((key, grouped.rows[start:end]) for key, start, end in grouped.spans())


def run_starts(*keys: npt.NDArray[np.generic]) -> Indices:
    """Where each run begins over which all `keys` stay the same."""
    changes = np.zeros(len(keys[0]), bool)
    changes[:1] = True
    for key in keys:
        changes[1:] |= key[1:] != key[:-1]
    return changes.nonzero()[0]


def runs(*keys: npt.NDArray[np.generic]) -> list[tuple[int, int]]:
    """The start and end of each run over which all `keys` stay the same."""
    return list(pairwise([*run_starts(*keys).tolist(), len(keys[0])]))


def slices(weights: Indices, most: int) -> Iterator[slice]:
    """Cut items into runs that weigh `most` at most, or hold a single item."""
    weight_through = np.cumsum(weights)
    start = 0
    while start < len(weights):
        limit = weight_through[start] - weights[start] + most
        end = max(start + 1, int(np.searchsorted(weight_through, limit, "right")))
        yield slice(start, end)
        start = end


def ranges(starts: Indices, counts: Indices) -> Indices:
    """`counts[i]` consecutive numbers from each `starts[i]`, end to end."""
    ends = counts.cumsum()
    numbers: Indices = (starts - ends + counts).repeat(counts)
    numbers += np.arange(len(numbers))
    return numbers


def lengths(items: Sequence[Sized]) -> Indices:
    return np.fromiter(map(len, items), np.int64, len(items))


def offsets(counts: Indices | Flags) -> Indices:
    """Where each of consecutive runs of `counts` items starts, and where the last ends."""
    bounds = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=bounds[1:])
    return bounds

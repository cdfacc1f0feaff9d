"""A book in Python lists, for a reader that looks at it after every frame."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from math import inf
from typing import Generic, TypeVar

# A price, a size, and anything else that the caller keeps with them.
Level = TypeVar("Level", bound=tuple[float, float] | tuple[float, float, str, str])

# Most changes lie near the touch, where one insertion would move all of a long list. So a frame with many
# changes is applied to a copy of the list's head, which is then put back.
_HEAD_LEVELS = 384
_MANY_CHANGES = 16


class Side(Generic[Level]):
    """The bids or the asks. `levels` is best first, and is changed in place."""

    def __init__(self, levels: list[Level], *, is_bid: bool, reach: float | None = None) -> None:
        """`levels` is sorted. Those beyond the price `reach` are left out, now and later."""
        self.levels = levels
        self._is_bid = is_bid
        self._lowest_key = -inf if reach is None else self._key(reach)
        while levels and self._key(levels[-1][0]) < self._lowest_key:
            levels.pop()
        # The keys run from the worst level to the best, so that a change near the touch moves few of them.
        # One more at the end spares a test of the length.
        self._keys = [*(self._key(level[0]) for level in reversed(levels)), inf]

    def _key(self, price: float) -> float:
        """The higher, the better."""
        return price if self._is_bid else -price

    def holds(self, levels: list[Level]) -> bool:
        """False if someone else has replaced the list, or has added or removed a level."""
        return levels is self.levels and len(levels) == len(self._keys) - 1

    @property
    def is_exhausted(self) -> bool:
        """No level is left within the reach, so the best price is unknown."""
        return not self.levels and self._lowest_key != -inf

    def apply(self, changes: Sequence[Level]) -> None:
        """Size 0 deletes."""
        if len(changes) >= _MANY_CHANGES and len(self.levels) >= 2 * _HEAD_LEVELS:
            head = self.levels[:_HEAD_LEVELS]
            changes = self._place(head, changes, self._key(head[-1][0]))
            self.levels[:_HEAD_LEVELS] = head
        if changes:
            self._place(self.levels, changes, self._lowest_key)

    def _place(self, levels: list[Level], changes: Iterable[Level], lowest_key: float) -> list[Level]:
        """Apply the changes down to `lowest_key` to `levels`, which are the best ones. Returns the others."""
        keys = self._keys
        is_bid = self._is_bid
        best = len(keys) - 2  # the place in `keys` of `levels[0]`
        worst = best + 1 - len(levels)
        others = []
        for level in changes:
            key = level[0] if is_bid else -level[0]
            if key < lowest_key:
                others.append(level)
                continue
            at = bisect_left(keys, key, worst)
            if keys[at] == key:
                if level[1]:
                    levels[best - at] = level
                else:
                    del levels[best - at]
                    del keys[at]
                    best -= 1
            elif level[1]:
                best += 1
                levels.insert(best - at, level)
                keys.insert(at, key)
        return others

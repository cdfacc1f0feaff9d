"""A book in Python lists, for a reader that looks at it after every frame."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from math import inf
from typing import Generic, TypeVar

# A price, a size, and anything else that the caller keeps with them.
Level = TypeVar("Level", bound=tuple[float, float] | tuple[float, float, str, str])

# Most changes lie near the touch, where one insertion would move all of a long list. So a frame with many
# changes is applied to a copy of the list's head, which is then put back.
_HEAD_LEVELS = 512
_MANY_CHANGES = 16


class Side(Generic[Level]):
    """The bids or the asks. `levels` is best first, and is changed in place."""

    def __init__(self, levels: list[Level], *, is_bid: bool, reach: float | None = None) -> None:
        """`levels` is sorted. Those beyond the price `reach` are left out, now and later."""
        self.levels = levels
        self._sign = -1 if is_bid else 1
        self._keys = [self._sign * level[0] for level in levels]  # ascending
        self._last_key = inf if reach is None else self._sign * reach
        while self._keys and self._keys[-1] > self._last_key:
            self._keys.pop()
            self.levels.pop()

    def holds(self, levels: list[Level]) -> bool:
        """False if someone else has replaced the list, or has added or removed a level."""
        return levels is self.levels and len(levels) == len(self._keys)

    @property
    def is_exhausted(self) -> bool:
        """No level is left within the reach, so the best price is unknown."""
        return not self.levels and self._last_key != inf

    def apply(self, changes: Sequence[Level]) -> None:
        """Size 0 deletes."""
        if len(changes) >= _MANY_CHANGES and len(self.levels) >= 2 * _HEAD_LEVELS:
            head = self.levels[:_HEAD_LEVELS]
            head_keys = self._keys[:_HEAD_LEVELS]
            changes = _place(head, head_keys, changes, self._sign, head_keys[-1])
            self.levels[:_HEAD_LEVELS] = head
            self._keys[:_HEAD_LEVELS] = head_keys
        _place(self.levels, self._keys, changes, self._sign, self._last_key)


def _place(
    levels: list[Level], keys: list[float], changes: Iterable[Level], sign: int, last_key: float
) -> list[Level]:
    """Apply the changes up to `last_key`, and return the others."""
    others = []
    for level in changes:
        key = sign * level[0]
        if key > last_key:
            others.append(level)
            continue
        at = bisect_left(keys, key)
        if at < len(keys) and keys[at] == key:
            if level[1]:
                levels[at] = level
            else:
                del levels[at]
                del keys[at]
        elif level[1]:
            levels.insert(at, level)
            keys.insert(at, key)
    return others

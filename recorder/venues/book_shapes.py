"""Declarations of how a kind of book frame becomes rows."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from operator import attrgetter

import numpy as np
import pyarrow as pa

from recorder.arrays.columns import as_type, nulls, repeated
from recorder.arrays.levels import nested
from recorder.arrays.types import Indices
from recorder.base.settings import Numbers
from recorder.venues import levels, values
from recorder.venues.schema import Column, Table, Type
from recorder.venues.shapes import Columns, Data, Json, Key, Rows, as_list, keys_of

LEVEL_TEXTS = "level_texts"  # beside `levels`: each price and size as the venue wrote it


class Books(Rows):
    """Frames that hold one book each. A row is a frame, with its levels in the list column `levels`."""

    def __init__(
        self,
        table: Table,
        keys: Mapping[str, str | Key],
        sides: tuple[str, str] = ("bids", "asks"),
        level_keys: Mapping[str, str] | None = None,  # levels are objects, not arrays
        *,
        level_fields: Sequence[str] = ("price", "size"),  # of an array; empty for one that no column takes
        need: str = "",
        derive: Callable[[Columns], Columns] | None = None,
        as_time: values.Convert = values.as_millis,
    ) -> None:
        self.raw_keys = sides
        self._level_keys = level_keys
        self._level_fields = level_fields
        super().__init__(table, keys, need=need, derive=derive, as_time=as_time)

    def decode(
        self, data: Sequence[Data], envelopes: Sequence[object], numbers: Numbers, level_texts: bool
    ) -> tuple[Indices, Columns]:
        frames, rows = self._rows(data)
        if len(frames) != len(data) or (frames[1:] == frames[:-1]).any():
            raise ValueError("a book frame must hold exactly one book")
        columns = self._columns(rows, envelopes, frames, numbers)
        sides_of = attrgetter(*(self._fields[key] for key in self.raw_keys))
        sides = list(chain.from_iterable(map(sides_of, rows)))
        level_texts = level_texts and "checksum" in columns
        if self._level_keys:
            counts, texts = levels.object_levels(sides, self._level_keys)
        else:
            floats = ("price", "size") if numbers == "float" and not level_texts else ()
            counts, texts = levels.array_levels(sides, self._level_fields, floats)
        self._refuse_sideless(counts, data)
        if texts["price"].null_count or texts["size"].null_count:
            raise ValueError("a level lacks its price or size")
        fields: Columns = {}
        for column in level_columns(self.table):
            if (text := texts.get(column.name)) is None:
                fields[column.name] = nulls(len(texts["price"]), column.type.arrow(numbers))
            elif column.type is Type.INTEGER:
                fields[column.name] = text.cast(pa.int64())
            else:
                fields[column.name] = values.require_unsigned(values.parse_numbers(text, numbers))
        columns.setdefault("is_snapshot", repeated(True, len(rows), pa.bool_()))
        is_snapshot = columns["is_snapshot"].to_numpy(zero_copy_only=False)
        order = levels.best_first(as_type(fields["price"], pa.float64()).to_numpy(), counts, is_snapshot)
        lists = {"levels": fields}
        if level_texts:
            lists[LEVEL_TEXTS] = {"price": texts["price"], "size": texts["size"]}
        for name, items in lists.items():
            ordered = items if order is None else {key: array.take(order) for key, array in items.items()}
            columns[name] = nested(counts[::2] + counts[1::2], ordered)
        columns["bid_count"] = pa.array(counts[::2])
        return frames, columns

    def unknown_keys(self, data: Json) -> set[str]:
        found = super().unknown_keys(data)
        known = set(
            self._level_keys.values() if self._level_keys else map(str, range(len(self._level_fields)))
        )
        for row in as_list(data):
            for side in map(row.get, self.raw_keys):
                if side and isinstance(side, list):
                    found |= {f"level.{key}" for key in keys_of(side[0]) if key not in known}
        return found

    def _refuse_sideless(self, counts: Indices, data: Sequence[Data]) -> None:
        """A frame that names neither side is more likely a new layout than an empty book."""
        for frame in np.flatnonzero(counts[::2] + counts[1::2] == 0).tolist():
            rows = data[frame]
            if isinstance(rows, list):
                continue  # it was parsed early, which needs both sides
            text = bytes(rows)
            if text.count(b"[") > 1 and not any(b'"%s"' % key.encode() in text for key in self.raw_keys):
                raise ValueError(f"a book has neither {' nor '.join(self.raw_keys)}")


def level_columns(table: Table) -> list[Column]:
    return [column for column in table.columns if column.per_level and column.name != "side"]

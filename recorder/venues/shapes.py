"""Declarations of how a kind of frame becomes rows. Each is applied to many frames at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import chain, count, repeat
from operator import attrgetter, is_
from typing import Any, NamedTuple, TypeAlias, cast

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import nulls, to_arrow
from recorder.arrays.groups import lengths
from recorder.arrays.levels import nested
from recorder.arrays.types import Array, Indices
from recorder.base.settings import Numbers
from recorder.base.streams import Stream
from recorder.venues import levels, values
from recorder.venues.flat_rows import flat_rows
from recorder.venues.schema import ABSENT, IDENTITY, Column, Table, Type, flag

Json: TypeAlias = Any  # a parsed row or value, whose type is the venue's to choose
Data: TypeAlias = levels.Text | list[Json]  # a frame's rows, as JSON or from `Rows.frame_parser`
Columns: TypeAlias = dict[str, Array]
LEVEL_TEXTS = "level_texts"  # beside `levels`: each price and size as the venue wrote it
WORTH_COLUMNS = 32  # frames; fewer are quicker to parse one by one
_route_kinds = count()


class Key(NamedTuple):
    """Where a column's value is.

    `a|b` takes the first that is present, `K.t` looks inside an object or a one-item list, `^ts` is a key
    of the envelope, and `.` is the whole row.
    """

    path: str
    convert: values.Convert | None = None


@dataclass(eq=False, slots=True)
class Route:
    """All that is known of a frame from its envelope. Frames that agree in it share one."""

    stream: Stream
    shape: "Rows"
    constants: Mapping[str, object]
    kind: int = field(init=False)  # routes that differ only in their stream have the same

    def __post_init__(self) -> None:
        self.kind = self.shape.kinds.setdefault(tuple(self.constants.items()), next(_route_kinds))


class Rows:
    """Frames whose `data` is a row or a list of rows."""

    raw_keys: tuple[str, ...] = ()

    def __init__(
        self,
        table: Table,
        keys: Mapping[str, str | Key],
        *,
        positional: bool = False,  # rows are arrays, and `keys` is in their order
        order: str | None = None,  # "time" or "id": put each frame's rows oldest first
        need: str = "",  # at least one of these columns must have a value
        unpack: Callable[[Json], list[Json]] | None = None,  # makes rows of a row; slow, for rare frames
        derive: Callable[[Columns], Columns] | None = None,  # columns that follow from those of `keys`
        is_whole: Key | None = None,  # in the envelope, where frames can be partial: see `Table.carried`
        as_time: values.Convert = values.as_millis,  # for each time whose key names no other
    ) -> None:
        self._converts = values.BY_TYPE | {Type.TIME: as_time}
        self.table = table
        self.kinds: dict[tuple[tuple[str, object], ...], int] = {}  # by constants
        self.keys = {name: Key(key) if isinstance(key, str) else key for name, key in keys.items()}
        self.columns = [c for c in table.columns[1:] if c.name not in IDENTITY and not c.per_level]
        assert set(keys) <= {column.name for column in table.columns + table.unpublished}, set(keys)
        self._order = order
        self._need = need.split()
        self._unpack = unpack
        self._derive = derive
        self._is_whole = is_whole
        paths = [path for key in self.keys.values() for path in key.path.split("|")]
        self._as_dicts = "." in paths
        self._is_positional = positional
        self._is_flat = not (unpack or is_whole or self.raw_keys) and not any("." in path for path in paths)
        converts = [
            (key.path, key.convert or self._converts[column.type])
            for column in table.columns
            if (key := self.keys.get(column.name))
        ]
        self._floats = {
            path
            for path, convert in converts
            if convert in (values.as_number, values.as_amount) and paths.count(path) == 1
        }
        self._paths = {*paths, *self.raw_keys}
        row_keys = dict.fromkeys(path.partition(".")[0] for path in paths if path[0] not in "^.")
        # A venue's key need not be a Python name, so the parsed rows have numbered attributes.
        self._fields = {key: f"f{at}" for at, key in enumerate((*row_keys, *self.raw_keys))}
        row: Json = dict[str, object] if self._as_dicts else self._row_type(needs_sides=False)
        frame: Json = list[row] if positional else list[row] | row
        self._parse = msgspec.json.Decoder(frame, float_hook=str).decode
        self._is_parsed_early = not (positional or self._as_dicts or self._is_flat)

    def _row_type(self, *, needs_sides: bool) -> Json:
        """With `needs_sides`, a book that lacks a side does not parse, and is left to `_refuse_sideless`."""
        fields: list[tuple[str, type] | tuple[str, type, object]] = []
        for key, attribute in self._fields.items():
            if key not in self.raw_keys:
                fields.append((attribute, object, None))
            elif needs_sides:
                fields.append((attribute, msgspec.Raw))
            else:
                fields.append((attribute, msgspec.Raw, msgspec.Raw(b"[]")))
        rename = {attribute: key for key, attribute in self._fields.items()}
        return msgspec.defstruct(
            "Row", fields, rename=rename, array_like=self._is_positional, kw_only=True, gc=False
        )

    @cache  # noqa: B019 (shapes live as long as the process)
    def frame_parser(self, envelope: type[msgspec.Struct]) -> Callable[[bytes], Json]:
        """Parses a frame and the rows in its `data` in one pass. It raises for any but the usual layout."""
        row = self._row_type(needs_sides=True)
        data = list[row] if self._is_parsed_early else msgspec.Raw  # type: ignore[valid-type]
        frame = msgspec.defstruct("Frame", [("data", data)], bases=(envelope,), kw_only=True, gc=False)
        return msgspec.json.Decoder(frame, float_hook=str).decode

    def decode(
        self, data: Sequence[Data], envelopes: Sequence[object], numbers: Numbers, level_texts: bool
    ) -> tuple[Indices, Columns]:
        """The frame of each row, and the columns found in the frames. Raises if any frame is bad."""
        flat = self._flat_rows(data, numbers) if self._is_flat else None
        frames, rows = flat or self._rows(data)
        columns = self._columns(rows, envelopes, frames, numbers)
        if self._order and len(frames) > 1 and (frames[1:] == frames[:-1]).any():
            order = _oldest_first(frames, columns, self._order)
            indices = to_arrow(order)
            columns = {name: array.take(indices) for name, array in columns.items()}
        return frames, columns

    def unknown_keys(self, data: Json) -> set[str]:
        """Of parsed rows. A position in an array is its number, and a key inside a key is `outer.inner`."""
        found: set[str] = set()
        if self._as_dicts:
            return found  # a column keeps the whole row
        outer = {path.partition(".")[0] for path in self._paths if "." in path}
        for row in _as_list(data):
            for key in _keys_of(row):
                inside = row[key] if key in outer and isinstance(row[key], dict) else None
                found |= {key} if inside is None else {f"{key}.{inner}" for inner in inside}
        return found - self._paths

    def _flat_rows(self, data: Sequence[Data], numbers: Numbers) -> tuple[Indices, Columns] | None:
        """The values by key, if every row is laid out as the first."""
        texts = cast(Sequence[levels.Text], data)  # flat rows are never parsed early
        if self._is_positional:
            found = self._positional_rows(texts, numbers)
        else:
            found = flat_rows(texts) if len(texts) >= WORTH_COLUMNS else None
        if found is None:
            return None
        rows_per_frame, columns = found
        return np.repeat(np.arange(len(data)), rows_per_frame), columns

    def _positional_rows(
        self, texts: Sequence[levels.Text], numbers: Numbers
    ) -> tuple[Indices, Columns] | None:
        first_row = bytes(memoryview(texts[0])[:1000]).partition(b"]")[0]
        width = first_row.count(b'"') // 2
        if not width:
            return None
        fields = [*self._fields, *[""] * width][:width]  # an empty name for each place that no column takes
        return levels.compact_arrays(texts, fields, self._floats if numbers == "float" else ())

    def _rows(self, data: Sequence[Data]) -> tuple[Indices, list[Json]]:
        parsed = [item if isinstance(item, list) else self._parse(item) for item in data]
        parsed = [item if type(item) is list else [item] for item in parsed]
        if self._unpack:
            parsed = [list(chain.from_iterable(map(self._unpack, item))) for item in parsed]
        return np.repeat(np.arange(len(parsed)), lengths(parsed)), list(chain.from_iterable(parsed))

    def _columns(
        self, rows: list[Json] | Columns, envelopes: Sequence[object], frames: Indices, numbers: Numbers
    ) -> Columns:
        columns = {}
        for column in self.table.columns + self.table.unpublished:
            if key := self.keys.get(column.name):
                try:
                    array = self._column(column, key, rows, envelopes, frames, numbers)
                except (ValueError, TypeError, OverflowError, pa.ArrowException) as error:
                    raise ValueError(f"{column.name}: {error}") from None
                if column.required and array.null_count:
                    raise ValueError(f"{column.name} is missing")
                columns[column.name] = array
        if self._need and all(columns[name].null_count for name in self._need):
            present = sum(columns[name].is_valid().to_numpy(zero_copy_only=False) for name in self._need)
            if not np.all(present):
                raise ValueError(f"{' or '.join(self._need)} is missing")
        if self._is_whole and isinstance(rows, list):
            columns[ABSENT] = self._absent(self._is_whole, rows, envelopes, frames)
        if self._derive:
            columns |= self._derive(columns)
        return columns

    def _absent(self, is_whole: Key, rows: list[Json], envelopes: Sequence[object], frames: Indices) -> Array:
        """Per row, a bit for each carried column that it leaves out. An empty string is not left out."""
        whole = self._column(flag("", ""), is_whole, rows, envelopes, frames, "float")
        if whole.null_count:
            raise ValueError("the frame does not say whether it is whole")
        bits = np.zeros(len(rows), np.int64)
        for bit, name in enumerate(self.table.carried):
            if key := self.keys.get(name):
                picked = np.fromiter(map(is_, self._pick(rows, key.path), repeat(None)), np.int64, len(rows))
                bits |= picked << bit
        return pa.array(np.where(whole.to_numpy(zero_copy_only=False), 0, bits))

    def _column(
        self,
        column: Column,
        key: Key,
        rows: list[Json] | Columns,
        envelopes: Sequence[object],
        frames: Indices,
        numbers: Numbers,
    ) -> Array:
        convert = key.convert or self._converts[column.type]
        found: Array | None = None
        for path in key.path.split("|"):
            if path[0] == "^":
                array = convert(list(map(attrgetter(path[1:]), envelopes)), numbers)
                if not _has_one_row_each(frames, len(envelopes)):
                    array = array.take(frames)
            elif isinstance(rows, dict):
                if path not in rows:
                    continue
                array = values.from_column(convert, rows[path], numbers)
            else:
                array = convert(self._pick(rows, path), numbers)
            found = array if found is None else pc.coalesce(found, array)
            if not found.null_count:
                break
        return nulls(len(frames), convert([None], numbers).type) if found is None else found

    def _pick(self, rows: list[Json], path: str) -> list[Json]:
        if path == ".":
            return rows
        name, _, inner = path.partition(".")
        picked = (
            [row.get(name) for row in rows] if self._as_dicts else map(attrgetter(self._fields[name]), rows)
        )
        return [_inside(value, inner) for value in picked] if inner else list(picked)


def _has_one_row_each(frame_of_row: Indices, frame_count: int) -> bool:
    return len(frame_of_row) == frame_count and bool((frame_of_row[1:] != frame_of_row[:-1]).all())


def _as_list(data: Json) -> list[Json]:
    return data if isinstance(data, list) else [data]


def _keys_of(row: Json) -> list[str]:
    """Those of an object, or the places of an array."""
    return list(row) if isinstance(row, dict) else [str(at) for at in range(len(row))]


def _inside(value: Json, key: str) -> Json:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    return value.get(key) if isinstance(value, dict) else None


def _oldest_first(frames: Indices, columns: Columns, by: str) -> Indices:
    """Lists come newest first unless their times say otherwise, so equal times keep that reading."""
    times = columns["ts_event"].view(pa.int64()).fill_null(0).to_numpy()
    first_row = np.searchsorted(frames, frames)
    last_row = np.searchsorted(frames, frames, "right") - 1
    position = np.arange(len(frames))
    is_oldest_first = times[first_row] < times[last_row]
    keys = [np.where(is_oldest_first, position, -position), times]
    if by == "id":
        ids = columns["trade_id"]
        usable = pc.match_substring_regex(ids.fill_null("").cast(pa.string()), r"^\d{1,19}$")
        numeric = pc.if_else(usable, ids, "0").cast(pa.uint64()).to_numpy()
        complete = np.bincount(frames, ~usable.to_numpy(zero_copy_only=False))[frames] == 0
        keys.append(np.where(complete, numeric, 0))
    return np.lexsort((*keys, frames))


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
        columns.setdefault("is_snapshot", pa.repeat(True, len(rows)))
        is_snapshot = columns["is_snapshot"].to_numpy(zero_copy_only=False)
        order = levels.best_first(fields["price"].cast(pa.float64()).to_numpy(), counts, is_snapshot)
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
        for row in _as_list(data):
            for side in map(row.get, self.raw_keys):
                if side and isinstance(side, list):
                    found |= {f"level.{key}" for key in _keys_of(side[0]) if key not in known}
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

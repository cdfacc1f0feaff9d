"""Declarations of how a kind of frame becomes rows. Each is applied to many frames at once."""

from collections import defaultdict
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
from recorder.arrays.types import Array, Indices
from recorder.base.settings import Numbers
from recorder.base.streams import Stream
from recorder.venues import levels, values
from recorder.venues.flat_rows import flat_rows
from recorder.venues.schema import ABSENT, IDENTITY, Column, Table, Type, flag

Json: TypeAlias = Any  # a parsed row or value, whose type is the venue's to choose
Data: TypeAlias = levels.Text | list[Json]  # a frame's rows, as JSON or from `Rows.frame_parser`
Columns: TypeAlias = dict[str, Array]
WORTH_COLUMNS = 32  # frames; fewer are quicker to parse one by one
_FEW_ROWS = 256  # as a follower's batches have; their columns are converted together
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


class _Found(NamedTuple):
    """What some frames of one shape hold."""

    rows: list[Json] | Columns
    envelopes: Sequence[object]
    frames: Indices  # of each row
    numbers: Numbers
    converted: dict[values.Convert, Columns]  # by path, as far as that is done already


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
        self._paths_by_convert: dict[values.Convert, list[str]] = defaultdict(list)
        for path, convert in converts:
            if convert in values.BY_VALUE:
                self._paths_by_convert[convert] += path.split("|")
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
        for row in as_list(data):
            for key in keys_of(row):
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
        found = _Found(rows, envelopes, frames, numbers, self._converted_together(rows, envelopes, numbers))
        columns = {}
        for column in self.table.columns + self.table.unpublished:
            if key := self.keys.get(column.name):
                try:
                    array = self._column(column, key, found)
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
            columns[ABSENT] = self._absent(self._is_whole, rows, found)
        if self._derive:
            columns |= self._derive(columns)
        return columns

    def _absent(self, is_whole: Key, rows: list[Json], found: _Found) -> Array:
        """Per row, a bit for each carried column that it leaves out. An empty string is not left out."""
        whole = self._column(flag("", ""), is_whole, found)
        if whole.null_count:
            raise ValueError("the frame does not say whether it is whole")
        bits = np.zeros(len(rows), np.int64)
        for bit, name in enumerate(self.table.carried):
            if key := self.keys.get(name):
                picked = np.fromiter(map(is_, self._pick(rows, key.path), repeat(None)), np.int64, len(rows))
                bits |= picked << bit
        return pa.array(np.where(whole.to_numpy(zero_copy_only=False), 0, bits))

    def _converted_together(
        self, rows: list[Json] | Columns, envelopes: Sequence[object], numbers: Numbers
    ) -> dict[values.Convert, Columns]:
        converted = {}
        if isinstance(rows, list) and len(rows) <= _FEW_ROWS:
            for convert, paths in self._paths_by_convert.items():
                picked = {path: self._values(path, rows, envelopes) for path in paths}
                converted[convert] = values.convert_together(convert, picked, numbers)
        return converted

    def _column(self, column: Column, key: Key, found: _Found) -> Array:
        convert = key.convert or self._converts[column.type]
        values_so_far: Array | None = None
        for path in key.path.split("|"):
            array = self._at_path(path, convert, found)
            if array is None:
                continue
            if values_so_far is None or values_so_far.null_count == len(values_so_far):
                values_so_far = array
            elif array.null_count < len(array):
                values_so_far = pc.coalesce(values_so_far, array)
            if not values_so_far.null_count:
                break
        if values_so_far is None:
            return nulls(len(found.frames), convert([None], found.numbers).type)
        return values_so_far

    def _at_path(self, path: str, convert: values.Convert, found: _Found) -> "Array | None":
        """A value for each row. None if the rows came as columns, and lack that one."""
        rows, envelopes, frames, numbers, converted = found
        if path in converted.get(convert, ()):
            array = converted[convert][path]
        elif path[0] == "^":
            array = convert(_of_envelopes(envelopes, path), numbers)
        elif isinstance(rows, list):
            array = convert(self._pick(rows, path), numbers)
        else:
            return values.from_column(convert, rows[path], numbers) if path in rows else None
        if path[0] == "^" and not _has_one_row_each(frames, len(envelopes)):
            return array.take(frames)
        return array

    def _values(self, path: str, rows: list[Json], envelopes: Sequence[object]) -> list[Json]:
        """Of each envelope for a path in the envelope, and else of each row."""
        return _of_envelopes(envelopes, path) if path[0] == "^" else self._pick(rows, path)

    def _pick(self, rows: list[Json], path: str) -> list[Json]:
        if path == ".":
            return rows
        name, _, inner = path.partition(".")
        picked = (
            [row.get(name) for row in rows] if self._as_dicts else map(attrgetter(self._fields[name]), rows)
        )
        return [_inside(value, inner) for value in picked] if inner else list(picked)


def _of_envelopes(envelopes: Sequence[object], path: str) -> list[Json]:
    return list(map(attrgetter(path[1:]), envelopes))


def _has_one_row_each(frame_of_row: Indices, frame_count: int) -> bool:
    return len(frame_of_row) == frame_count and bool((frame_of_row[1:] != frame_of_row[:-1]).all())


def as_list(data: Json) -> list[Json]:
    return data if isinstance(data, list) else [data]


def keys_of(row: Json) -> list[str]:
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

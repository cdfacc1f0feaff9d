"""Turns a column of JSON values into an Arrow array. Anything doubtful raises, and is never guessed."""

import decimal
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from recorder.arrays.columns import as_type, nulls, to_arrow
from recorder.arrays.types import Array
from recorder.base.settings import Numbers
from recorder.base.times import MILLISECOND, SECOND
from recorder.venues.schema import DECIMAL, TIMESTAMP, Type

Values: TypeAlias = Sequence[Any]  # as the venue's JSON had them
Convert: TypeAlias = Callable[[Values, Numbers], Array]

# 1973 to 2255. A time outside is in another unit than we think.
_EARLIEST = 10**17
_LATEST = 9 * 10**18
_MICROSECOND = 1000
_EXACT = decimal.Context(prec=38, traps=[decimal.InvalidOperation])


def as_text(values: Values, numbers: Numbers = "float") -> Array:
    """Numbers become their text, and an empty string null. JSON fractions arrive here as text already."""
    try:
        array = pa.array(values, pa.string())
    except pa.ArrowTypeError:
        array = pa.array([str(value) if type(value) is int else value for value in values], pa.string())
    return _empty_as_null(array) if "" in values else array


def _empty_as_null(texts: Array) -> Array:
    lengths: Array = pc.call_function("binary_length", [texts])
    if pc.min(lengths).as_py() != 0:
        return texts
    blanked: Array = pc.if_else(pc.equal(lengths, pa.scalar(0)), pa.scalar(None, pa.string()), texts)
    return blanked


def from_column(convert: Convert, column: Array, numbers: Numbers) -> Array:
    """As `convert` on the values in `column`, which for the common kinds need not become Python's."""
    if convert not in (*BY_VALUE, as_text) or column.type == pa.bool_():
        return convert(column.to_pylist(), numbers)
    if column.type == pa.string():
        column = _empty_as_null(column)
    if convert is as_millis:
        return _to_time(column.cast(pa.int64()), MILLISECOND)
    if convert is as_millis_or_micros:
        return _from_millis_or_micros(column.cast(pa.int64()))
    if convert is as_integer:
        return column.cast(pa.int64())
    if column.type == pa.int64():
        column = column.cast(pa.string())
    if convert is as_text:
        return column
    parsed = parse_numbers(column, numbers)
    return require_unsigned(parsed) if convert is as_amount else parsed


def parse_numbers(texts: Array, numbers: Numbers) -> Array:
    """`texts` may hold floats that are parsed already, which are then only checked."""
    if numbers == "float":
        array = as_type(texts, pa.float64())
        if not np.isfinite((array.drop_null() if array.null_count else array).to_numpy()).all():
            raise ValueError("a number is not finite")
        return array
    try:
        return texts.cast(DECIMAL)
    except pa.ArrowInvalid:
        texts.cast(pa.float64())  # Python would accept more spellings than Arrow does
        return pa.array([text and _nearest_decimal(text) for text in texts.to_pylist()], DECIMAL)


def _nearest_decimal(text: str) -> decimal.Decimal:
    """Venues that print binary floats send 20 places, and the type holds 19."""
    try:
        value = decimal.Decimal(text).quantize(decimal.Decimal("1e-19"), context=_EXACT)
    except decimal.InvalidOperation:
        value = decimal.Decimal("nan")
    if not value.is_finite():
        raise ValueError(f"{text[:40]} does not fit decimal128(38, 19)")
    return value


def as_number(values: Values, numbers: Numbers) -> Array:
    return parse_numbers(as_text(values), numbers)


def as_amount(values: Values, numbers: Numbers) -> Array:
    return require_unsigned(as_number(values, numbers))


def require_unsigned(array: Array) -> Array:
    if array.type == pa.float64() and not array.null_count:
        least = array.to_numpy().min(initial=0)  # quicker than Arrow's
    else:
        least = pc.min(array).as_py() or 0
    if least < 0:
        raise ValueError("a price or size is negative")
    return array


def as_negated(values: Values, numbers: Numbers) -> Array:
    return pc.negate(as_number(values, numbers))


def as_percent(values: Values, numbers: Numbers) -> Array:
    """A percentage as a fraction. Moving the point in the text avoids the rounding of a division."""
    texts = pc.utf8_rtrim(as_text(values), "%")
    try:
        return parse_numbers(pc.replace_substring_regex(texts, "$", "e-2", max_replacements=1), numbers)
    except pa.ArrowInvalid:
        texts.cast(pa.float64())  # raises unless they are numbers, with an exponent of their own
        return as_number(
            [text and f"{decimal.Decimal(text).scaleb(-2):f}" for text in texts.to_pylist()], numbers
        )


def as_integer(values: Values, numbers: Numbers = "float") -> Array:
    if values and type(values[0]) is not str:
        try:
            return pa.array(values, pa.int64())
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            pass
    return as_text(values).cast(pa.int64())


def _to_time(array: Array, unit: int, *, lenient: bool = False) -> Array:
    """A 0 becomes null. So does an implausible time if `lenient`; otherwise that raises."""
    low = _EARLIEST // unit
    high = _LATEST // unit
    if len(array) and not array.null_count:
        times = array.to_numpy()
        if low <= times.min() and times.max() <= high:
            return to_arrow(times * unit).view(TIMESTAMP)
    least = pc.min(array).as_py()
    most = pc.max(array).as_py()
    if least is not None and not low <= least <= most <= high:
        plausible = pc.and_(pc.greater_equal(array, pa.scalar(low)), pc.less_equal(array, pa.scalar(high)))
        if not lenient and not pc.all(pc.or_(plausible, pc.equal(array, pa.scalar(0)))).as_py():
            raise ValueError(f"{least} is not a time in the expected unit")
        array = pc.if_else(plausible, array, pa.scalar(None, pa.int64()))
    return pc.multiply(array, pa.scalar(unit, pa.int64())).cast(TIMESTAMP)


def _as_time(unit: int, *, lenient: bool = False) -> Convert:
    return lambda values, numbers: _to_time(as_integer(values), unit, lenient=lenient)


as_millis = _as_time(MILLISECOND)  # 0 means none


def as_millis_or_micros(values: Values, numbers: Numbers) -> Array:
    return _from_millis_or_micros(as_integer(values))


def _from_millis_or_micros(array: Array) -> Array:
    """No plausible time in the one unit is plausible in the other."""
    least_micros = _EARLIEST // _MICROSECOND
    if (pc.max(array).as_py() or 0) < least_micros:
        return _to_time(array, MILLISECOND)
    in_micros = pc.multiply(array, pa.scalar(1000))
    is_millis = pc.less(array, pa.scalar(_LATEST // MILLISECOND))
    return _to_time(pc.if_else(is_millis, in_micros, array), _MICROSECOND)


as_seconds = _as_time(SECOND)
as_seconds_if_plausible = _as_time(SECOND, lenient=True)


# Conversions that treat each value by itself, so that `convert_together` may be used.
BY_VALUE: tuple[Convert, ...] = (as_number, as_amount, as_millis, as_millis_or_micros, as_integer)


def convert_together(convert: Convert, columns: Mapping[str, Values], numbers: Numbers) -> dict[str, Array]:
    """Several columns in one call, which costs as much as hundreds of values. Empty if any value is bad."""
    filled = {name: values for name, values in columns.items() if values.count(None) < len(values)}
    try:
        joined = convert(list(chain.from_iterable(filled.values())), numbers)
    except (ValueError, TypeError, OverflowError, pa.ArrowException):
        return {}
    arrays = {name: nulls(len(values), joined.type) for name, values in columns.items() if name not in filled}
    start = 0
    for name, values in filled.items():
        arrays[name] = joined.slice(start, len(values))
        start += len(values)
    return arrays


def as_flag(values: Values, numbers: Numbers) -> Array:
    if not set(map(type, values)) <= {bool, type(None)}:
        raise ValueError("expected true or false")
    return pa.array(values, pa.bool_())


def as_json(values: Values, numbers: Numbers) -> Array:
    return pa.array([None if value is None else msgspec.json.encode(value) for value in values], pa.string())


def one_of(meanings: Mapping[str, str] | Mapping[str, bool] | Mapping[bool, str]) -> Convert:
    kind = pa.bool_() if isinstance(next(iter(meanings.values())), bool) else pa.string()
    known: dict[object, object] = {None: None, "": None}
    known.update(meanings.items())

    def convert(values: Values, numbers: Numbers) -> Array:
        try:
            return pa.array(list(map(known.__getitem__, values)), kind)
        except KeyError as error:
            raise ValueError(f"unknown value {error}") from None

    return convert


as_side = one_of({spell(side): side for side in ("buy", "sell") for spell in (str, str.title, str.upper)})

BY_TYPE: dict[Type, Convert] = {
    Type.TIME: as_millis,
    Type.NUMBER: as_number,
    Type.INTEGER: as_integer,
    Type.TEXT: as_text,
    Type.FLAG: as_flag,
}

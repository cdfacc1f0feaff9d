"""An entry of a venue's instrument list, in the same terms for every venue."""

from decimal import Decimal, InvalidOperation
from typing import TypeAlias

import msgspec

from recorder.base.symbols import Kind

INSTRUMENTS = "instruments"  # the table, and the channel under which a list is journalled

_MOST_DIGITS = 100  # before or after the point

Number: TypeAlias = str | int | float | None


class Instrument(msgspec.Struct, frozen=True):
    """The fields are the columns of the table. Numbers are text, so that they stay exact."""

    symbol: str
    base: str
    quote: str
    kind: Kind
    status: str
    is_trading: bool  # if only to close positions
    tick_size: str | None = None
    lot_size: str | None = None
    settlement: str | None = None
    contract_size: str | None = "1"
    is_inverse: bool = False


def number_text(value: Number) -> str | None:
    """None for what a new listing leaves empty or at zero. Raises ValueError for an absurd magnitude."""
    try:
        number = Decimal(str(value))
    except InvalidOperation:
        return None
    if not number.is_finite() or number <= 0:
        return None
    if abs(number.adjusted()) > _MOST_DIGITS:
        raise ValueError(f"{str(value)[:30]} is no possible size or price")
    return f"{number:f}"


def step_of(places: Number, units: Number = 1) -> str | None:
    """`units` in the last of so many decimal places."""
    return number_text(f"{units or 1}e-{places}")

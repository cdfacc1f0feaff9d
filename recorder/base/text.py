"""Text: files as editors and shells on any system save them, and lists in messages."""

import codecs
from collections.abc import Iterable
from decimal import Decimal

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Without a mark: which of the first bytes are zero.
_BY_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0": "utf-16-le", "0x": "utf-16-be"}


def sniff_encoding(head: bytes) -> str:
    """From a file's first four bytes. The formats read here all start with an ASCII character."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = "".join("0" if byte == 0 else "x" for byte in head[:4])
    return _BY_ZEROS.get(zeros) or _BY_ZEROS.get(zeros[:2], "utf-8")


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def some_of(names: list[str], most: int = 12) -> str:
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def plain(number: Decimal) -> str:
    """Without an exponent or the zeros that fill it to 19 places."""
    return f"{number:f}".rstrip("0").removesuffix(".")


def unpadded(numbers: Iterable[Decimal | None]) -> list[Decimal | None]:
    """The same numbers, written as `plain` writes them."""
    return [None if number is None else Decimal(plain(number)) for number in numbers]

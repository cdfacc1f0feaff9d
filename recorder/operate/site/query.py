"""The parameters of a page's address."""

from collections.abc import Callable, Collection
from typing import TypeVar
from urllib.parse import parse_qsl, urlencode

from recorder.base.errors import UsageError
from recorder.base.times import parse_time, show_time
from recorder.read.select import Selection

T = TypeVar("T")
NAMES = ("exchange", "market", "symbol", "kind")  # the parameters that select instruments
_LONGEST_VALUE = 200


class BadParameter(Exception):
    def __init__(self, name: str, cause: object) -> None:
        super().__init__(f"the parameter {name!r} is wrong: {cause}")


class Query:
    """An empty parameter counts as absent, since that is how a form sends an empty field."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        self.values: dict[str, str] = {}
        for name, value in parse_qsl(text):
            if name not in known:
                raise BadParameter(name[:_LONGEST_VALUE], f"this page takes {', '.join(known)}")
            if name in self.values:
                raise BadParameter(name, "it is given twice")
            if len(value) > _LONGEST_VALUE:
                raise BadParameter(name, f"it is over {_LONGEST_VALUE} characters long")
            if value.strip():
                self.values[name] = value.strip()

    def get(self, name: str, parse: Callable[[str], T]) -> T | None:
        try:
            return parse(self.values[name]) if name in self.values else None
        except UsageError as error:
            raise BadParameter(name, error) from None

    def require(self, name: str, parse: Callable[[str], T]) -> T:
        value = self.get(name, parse)
        if value is None:
            raise BadParameter(name, "it is missing")
        return value

    def time(self, name: str) -> int | None:
        return self.get(name, parse_time)

    def page_number(self) -> int:
        return self.get("page", _page_number) or 1

    def names(self) -> dict[str, str]:
        return {name: self.values[name] for name in NAMES if name in self.values}

    def selection(self) -> Selection:
        for name in NAMES:
            self.get(name, lambda word, name=name: Selection.parse(**{name: word}))  # type: ignore[misc]
        return Selection.parse(**self.names())


def _page_number(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and int(text) > 0):
        raise UsageError(f"{text!r} is not a whole number from 1 on")
    return int(text)


def address(path: str, **parameters: object) -> str:
    """`start`, `end` and `at` are times, and the first two become `from` and `to`."""
    named = {}
    for name, value in parameters.items():
        if name in ("start", "end", "at") and isinstance(value, int):
            named[{"start": "from", "end": "to"}.get(name, name)] = time_text(value)
        elif value:
            named[name] = str(value)
    return f"{path}?{urlencode(named, safe=':/*,')}" if named else path


def time_text(ts: int) -> str:
    """As short as it can be with nothing lost."""
    seconds = show_time(ts)[:19].replace(" ", "T")
    fraction = f"{ts % 10**9:09}".rstrip("0")
    return f"{seconds}.{fraction}" if fraction else seconds

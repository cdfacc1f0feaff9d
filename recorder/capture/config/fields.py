"""Reads the values of one TOML table, forgiving how they are typed and naming what is wrong."""

import ipaddress
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar
from urllib.parse import urlsplit

from recorder.base.egress import Proxy, environment_proxy
from recorder.base.errors import UsageError, choose
from recorder.base.sizes import parse_size
from recorder.base.times import parse_duration

T = TypeVar("T")


@contextmanager
def about(where: str) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{where}: {error}") from None


class Fields:
    def __init__(self, table: object, keys: Iterable[str]) -> None:
        if not isinstance(table, Mapping):
            raise UsageError(f"expected a table of keys, not {table!r}")
        self._values: dict[str, object] = {}
        for written, value in table.items():
            key = choose("key", written, keys)
            if key in self._values:
                raise UsageError(f"{key} is given twice")
            self._values[key] = value

    def has(self, key: str) -> bool:
        return key in self._values

    def get(self, key: str, read: Callable[[object], T]) -> T | None:
        if key not in self._values:
            return None
        with about(key):
            return read(self._values[key])

    def given(self, **readers: Callable[[object], object]) -> dict[str, Any]:
        """The keys that are present, so that absent ones keep their defaults."""
        return {key: self.get(key, read) for key, read in readers.items() if key in self._values}


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise UsageError(f"expected text in quotes, not {value!r}")
    if "\ufffd" in value:
        raise UsageError(f"{value!r} is not UTF-8; save the file as UTF-8")
    if not value.strip().isprintable():
        raise UsageError(f"{value!r} holds a control character")
    return value.strip()


def words(value: object) -> list[str]:
    """A list, or one string with commas."""
    items = value if isinstance(value, list) else [value]
    parts = [part for item in items for part in (re.split("[,;]", item) if isinstance(item, str) else [item])]
    return [text(part) for part in parts if not isinstance(part, str) or part.strip()]


def flag(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false", "yes", "no", "on", "off", "1", "0"):
        raise UsageError(f"expected true or false, not {value!r}")
    return word in ("true", "yes", "on", "1")


def whole(low: int, high: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        if not re.fullmatch(r"\d+", str(value).strip()) or not low <= int(str(value)) <= high:
            raise UsageError(f"expected a whole number from {low} to {high}, not {value!r}")
        return int(str(value))

    return read


def duration(low: str, high: str = "36500d") -> Callable[[object], int]:
    def read(value: object) -> int:
        if not parse_duration(low) <= parse_duration(str(value)) <= parse_duration(high):
            raise UsageError(f"{value!r} is not between {low} and {high}")
        return parse_duration(str(value))

    return read


def seconds(value: object) -> float:
    return duration("1s")(value) / 1e9


def size(value: object) -> int:
    if parse_size(str(value)) < 1000:
        raise UsageError(f"{value!r} is under 1kB; give a unit, as in 64MB")
    return parse_size(str(value))


def url(*schemes: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        written = text(value)
        try:
            parts = urlsplit(written)
            valid = parts.scheme in schemes and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if "@" in written.partition("://")[2].partition("/")[0]:
            raise UsageError("an address must not hold a user name or password")
        if not valid or not written.isascii() or " " in written:
            raise UsageError(f"{written!r} is not an address like {schemes[0]}://host/path")
        return parts.geturl()

    return read


def proxy(venue_url: str) -> Callable[[object], Proxy | None]:
    def read(value: object) -> Proxy | None:
        word = str(value).strip().lower()
        if word in ("none", "false", "off", ""):
            return None
        return environment_proxy(venue_url) if word == "env" else Proxy.parse(str(value))

    return read


def ip_address(value: object) -> str:
    try:
        return str(ipaddress.ip_address(text(value).strip("[]")))
    except ValueError:
        raise UsageError(f"{value!r} is not an IP address of this host, like 192.0.2.10") from None


def address(value: object) -> tuple[str, int]:
    """`host:port`; a port alone means loopback."""
    host, _, port = str(value).strip().rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise UsageError(f"{value!r} is not an address like 127.0.0.1:9464")
    return host.strip("[] ") or "127.0.0.1", int(port)


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False

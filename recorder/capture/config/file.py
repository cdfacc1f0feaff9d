"""From a file on disk to a checked `Config`."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from recorder.base.errors import UsageError, choose
from recorder.base.retention import Retention, parse_age
from recorder.base.storage.folder import is_url, split_store_url
from recorder.base.text import sniff_encoding
from recorder.capture.config import fields
from recorder.capture.config.feeds import read_endpoint, read_feeds
from recorder.capture.config.fields import Fields, about
from recorder.capture.config.model import Config
from recorder.venues.protocol import Endpoint, Venue

_KEYS = (
    *("feed", "data_dir", "roll_every", "numbers"),
    *("buffer", "pack_journal", "metrics", "store", "retention", "proxy"),
)
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u3000": " ", "\u200b": None, "\ufeff": None})


def load_config(path: Path, *, need_keys: bool = True, proxy: str | None = None) -> Config:
    """Without `need_keys`, a private feed whose keys are missing is kept, to be reported as stopped."""
    with about(str(path)):
        config = read_config(_parse(_read(path)), path.absolute().parent, proxy)
        lacking = [feed for feed in config.feeds if feed.missing_keys]
        if lacking and need_keys:
            raise UsageError(f"{lacking[0].name}: {lacking[0].missing_keys}")
        return config


def load_data_dir(path: Path) -> Path:
    """Without looking at the feeds, whose credentials the caller may not have."""
    with about(str(path)):
        return _data_dir(Fields(_parse(_read(path)), _KEYS), path.absolute().parent)


def choose_endpoint(
    config: Config | None, exchange: str, given: Mapping[str, str | None]
) -> tuple[Venue, Endpoint]:
    """From a command's options, and for what they leave open, from the config's first feed that fits."""
    table = {key: value for key, value in given.items() if value}
    venue, endpoint = read_endpoint({"exchange": exchange, **table})
    keys = ["egress" if key == "proxy" else key for key in table]
    if config is None:
        return venue, endpoint
    for feed in config.feeds:
        fits = feed.endpoint.market == endpoint.market or "market" not in table
        if feed.exchange == venue.name and fits and not feed.endpoint.private:
            return venue, replace(feed.endpoint, **{key: getattr(endpoint, key) for key in keys})
    raise UsageError(f"the config has no public feed of {venue.name} {table.get('market', '')}".strip())


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise UsageError("no such file; `recorder init` writes one") from None
    except OSError as error:
        raise UsageError(f"cannot read it: {error.strerror}") from None


def _data_dir(given: Fields, folder: Path) -> Path:
    written = given.get("data_dir", fields.text) or "data"
    if is_url(written):
        raise UsageError("data_dir must be a local folder; to upload it as well, set `store`")
    return folder / os.path.expanduser(written)


def _parse(data: bytes) -> dict[str, object]:
    # Bytes of a legacy code page are harmless in a comment; in a value they are refused later.
    text = data.decode(sniff_encoding(data[:4]), "replace").translate(_INVISIBLE)
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\x00")
    text = re.sub(r"(?im)^(\s*\w+\s*=\s*)(true|false)\b", lambda match: match[1] + match[2].lower(), text)
    text = re.sub(r"(?im)^\s*?\[\[[ \t]*feed[ \t]*\]\]", lambda match: match[0].lower(), text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
        hint = ""
        if re.search("[\u201c\u201d\u2018\u2019]", line):
            hint = '; use straight quotes (")'
        elif re.match(r"\w+\s*=\s*\[?\s*[\w*/.]", line):
            hint = "; text needs quotes"
        elif line.lower().startswith("[feed]"):
            hint = "; start each feed with [[feed]]"
        key = line.partition("=")[0].strip()[:40]  # never the value, which might be a pasted secret
        near = f", near {key!r}" if key else ""
        raise UsageError(f"not valid TOML: {error}{near}{hint}") from None


def read_config(table: Mapping[str, object], folder: Path, proxy: str | None = None) -> Config:
    """`proxy` replaces the one at the top level."""
    given = Fields(table, _KEYS)
    feeds = given.get("feed", lambda value: value if isinstance(value, list) else [value])
    if not feeds:
        raise UsageError("there is no [[feed]]; `recorder init` writes an example")
    return Config(
        data_dir=_data_dir(given, folder),
        feeds=read_feeds(feeds, proxy or given.get("proxy", str)),
        **given.given(
            roll_every=fields.duration("100ms", "1d"),
            numbers=lambda value: choose("kind", fields.text(value), ("float", "decimal")),
            buffer=fields.size,
            pack_journal=fields.flag,
            metrics=fields.address,
            store=_store,
            retention=_retention,
        ),
    )


def _store(value: object) -> str:
    url = fields.text(value)
    split_store_url(url)
    return url


def _retention(table: object) -> Retention:
    readers = {
        "journal_age": parse_age,
        "journal_size": fields.size,
        "parquet_age": parse_age,
        "parquet_size": fields.size,
    }
    return Retention(**Fields(table, readers).given(**readers))

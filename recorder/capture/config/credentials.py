"""Finds a private feed's keys. They never come from the config file, which gets shared."""

import os
from pathlib import Path

from recorder.base.errors import UsageError
from recorder.venues import venue_of
from recorder.venues.client import Credentials


def load_credentials(exchange: str) -> Credentials:
    names = [f"{exchange.upper()}_API_{part}" for part in ("KEY", "SECRET", "PASSPHRASE")]
    values = [os.environ.get(name, "").strip() or _from_systemd(name) for name in names]
    if missing := [name for name, value in zip(names, values, strict=True) if not value]:
        raise UsageError(
            f"a private feed needs {', '.join(missing)}, in the environment or as a systemd credential"
        )
    credentials = Credentials(*values)
    if login := venue_of(exchange).login:
        login.message(credentials, 0)  # refuses an unusable RSA key now
    return credentials


def _from_systemd(name: str) -> str:
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if not folder:
        return ""
    for spelling in (name, name.lower()):
        try:
            return Path(folder, spelling).read_text("utf-8-sig").strip()
        except FileNotFoundError:
            continue
        except (OSError, UnicodeError):
            raise UsageError(f"the credential {name} is not a readable text file") from None
    return ""

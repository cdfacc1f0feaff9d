"""What holds for the whole Parquet tree."""

from contextlib import suppress
from typing import Literal, TypeAlias

import msgspec

from recorder.base.errors import RecorderError, UsageError
from recorder.base.storage.folder import Folder

Numbers: TypeAlias = Literal["float", "decimal"]
SETTINGS = "settings.json"


class ArchiveSettings(msgspec.Struct):
    numbers: Numbers


def read_settings(folder: Folder) -> ArchiveSettings | None:
    try:
        return msgspec.json.decode(folder.read(SETTINGS), type=ArchiveSettings)
    except FileNotFoundError:
        return None
    except msgspec.MsgspecError as error:
        raise RecorderError(
            f"{folder.location}/{SETTINGS} is damaged ({error}); "
            'it should hold {"numbers": "float"} or {"numbers": "decimal"}'
        ) from None


def require_numbers(folder: Folder, wanted: Numbers | None) -> None:
    """Refuse to add one kind of number to Parquet that has the other."""
    settings = read_settings(folder)
    if wanted and settings and settings.numbers != wanted and folder.names("parquet"):
        raise UsageError(
            f"the Parquet in {folder.location} has {settings.numbers} numbers; keep to those, or convert it "
            f"with `recorder roll --rebuild --numbers {wanted} --data {folder.location}`"
        )


def store_numbers(folder: Folder, numbers: Numbers) -> None:
    folder.write(SETTINGS, msgspec.json.encode(ArchiveSettings(numbers)))


def announce_numbers(folder: Folder, wanted: Numbers | None) -> None:
    """Store the kind of a new archive at once, so that it is read right before its first roll."""
    if wanted and read_settings(folder) is None:
        with suppress(OSError), folder.locked("settings"):  # on a full disk, the first roll stores it
            if read_settings(folder) is None:
                store_numbers(folder, wanted)

"""A Parquet tree has floats or decimals, never both. `settings.json` says which, and only this changes it."""

from contextlib import ExitStack, suppress

from recorder.base.errors import UsageError
from recorder.base.settings import Numbers, read_settings, require_numbers, store_numbers
from recorder.base.storage.folder import Folder
from recorder.catalog.checkpoint import DamagedCheckpoint, list_checkpoints
from recorder.catalog.days import read_day
from recorder.journal.segments import rolls_held


def settle_numbers(folder: Folder, wanted: Numbers | None, *, rebuild: bool = False) -> Numbers:
    """The kind to roll with. It is stored first, so that an interrupted change is finished later."""
    with folder.locked("settings"), ExitStack() as rolls:
        settings = read_settings(folder)
        if settings and wanted in (None, settings.numbers):
            return settings.numbers
        if not rebuild:
            require_numbers(folder, wanted)
        elif settings:
            for journal in folder.names("checkpoints"):
                rolls.enter_context(rolls_held(folder, journal))  # or retention could delete it meanwhile
                _require_whole_journal(folder, journal, wanted)
        numbers = wanted or "float"
        store_numbers(folder, numbers)
        return numbers


def _require_whole_journal(folder: Folder, journal: str, wanted: Numbers | None) -> None:
    for name in list_checkpoints(folder, journal):
        with suppress(DamagedCheckpoint):
            day = read_day(folder, journal, name)
            stuck = day.frozen or (day.checkpoints if day.missing_segments() else [])
            if any(checkpoint.files and checkpoint.numbers != wanted for checkpoint in stuck):
                raise UsageError(
                    f"cannot convert the numbers: the journal of {journal} {name} has been deleted, "
                    "so that day would keep the old kind; record into a new data directory instead"
                )

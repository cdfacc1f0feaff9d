"""A Parquet tree has floats or decimals, never both. This keeps it so."""

import msgspec

from recorder.base import durable
from recorder.base.errors import UsageError
from recorder.base.settings import SETTINGS, Numbers, Settings, read_settings, require_numbers
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.journal.segments import list_segments
from recorder.roll.catalog.checkpoint import DamagedCheckpoint, list_checkpoints, read_checkpoint
from recorder.roll.catalog.days import Day


def settle_numbers(folder: LocalFolder, wanted: Numbers | None, *, rebuild: bool = False) -> Numbers:
    """The kind to roll with. It is stored first, so that an interrupted change is finished later."""
    with durable.locked(folder.root / "run" / "settings.lock"):
        settings = read_settings(folder)
        if settings and wanted in (None, settings.numbers):
            return settings.numbers
        if not rebuild:
            require_numbers(folder, wanted)
        elif settings:
            require_whole_journal(folder)
        settings = Settings(wanted or "float")
        durable.write_file(folder.root / SETTINGS, msgspec.json.encode(settings))
        return settings.numbers


def require_whole_journal(folder: Folder) -> None:
    for journal in folder.names("checkpoints"):
        for name, paths in list_checkpoints(folder, journal).items():
            try:
                checkpoints = [each for path in paths if not (each := read_checkpoint(folder, path)).expired]
            except DamagedCheckpoint:
                continue
            segments = dict.fromkeys(list_segments(folder, journal, name), False)
            if Day(journal, name, segments, checkpoints, []).missing_segments():
                raise UsageError(
                    f"cannot convert the numbers: the journal of {journal} {name} has been deleted, "
                    "so that day would keep the old kind; record into a new data directory instead"
                )

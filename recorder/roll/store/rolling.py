"""Rolls a store: each day that needs it is fetched, rolled from all hosts' journals, and put back."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import msgspec

from recorder.base import durable
from recorder.base.errors import RecorderError
from recorder.base.settings import SETTINGS, Numbers, Settings, read_settings, require_numbers
from recorder.base.storage.folder import LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.base.times import DAY, day_of, day_start
from recorder.journal.segments import list_days, list_segments
from recorder.roll.catalog.checkpoint import (
    STORE_WRITER,
    Checkpoint,
    DamagedCheckpoint,
    list_checkpoints,
    read_checkpoint,
)
from recorder.roll.catalog.days import Day
from recorder.roll.jobs import journals_in, roll_each, usual_jobs
from recorder.roll.maintenance import tidy
from recorder.roll.numbers import require_whole_journal
from recorder.roll.roller import Outcome, Roller
from recorder.roll.stitch.resume import successions
from recorder.roll.stitch.timeline import Decoding
from recorder.roll.store.publishing import publish_day


def roll_store(
    store: RemoteFolder,
    numbers: Numbers | None,
    jobs: int | str | None,
    progress: Callable[[int], None],
    *,
    rebuild: bool,
) -> list[Outcome]:
    numbers, roll = (
        _settle_numbers(store, numbers, rebuild=rebuild),
        partial(_roll_journal, store, rebuild=rebuild),
    )
    return roll_each(journals_in(store), roll, numbers, jobs or usual_jobs(), progress)


def _settle_numbers(store: RemoteFolder, wanted: Numbers | None, *, rebuild: bool) -> Numbers:
    settings = read_settings(store)
    if not settings or wanted not in (None, settings.numbers):
        if rebuild:
            require_whole_journal(store)
        else:
            require_numbers(store, wanted)
        settings = Settings(wanted or "float")
        store.put(SETTINGS, msgspec.json.encode(settings))
    return settings.numbers


def _roll_journal(store: RemoteFolder, journal: str, decoding: Decoding, *, rebuild: bool) -> Outcome:
    outcome = Outcome(journal)
    for name in list_days(store, journal):
        earlier = [day for day in list_checkpoints(store, journal) if day < name]
        before = list(_checkpoints(store, journal, earlier[-1])) if earlier else []
        segments = successions(store, list_segments(store, journal, name))
        day = Day(journal, name, segments, list(_checkpoints(store, journal, name)), before)
        plan = day.plan(store, decoding.numbers, rebuild=rebuild)
        # A host's own day starts from that host's day before, whatever else the store holds.
        is_due = plan.onward or (
            plan.anew and (rebuild or plan.reason or not day.checkpoints or _is_ours(day))
        )
        outcome.problems += [f"{journal} {name}: {plan.problem}"] * bool(plan.problem)
        outcome.kept += [name] * plan.kept
        if is_due and not day.missing_segments():
            with tempfile.TemporaryDirectory(prefix="recorder-roll-") as scratch:
                outcome.rows.update(_roll_day(store, day, LocalFolder(scratch), decoding).rows)
    return outcome


def _is_ours(day: Day) -> bool:
    return day.checkpoints[0].writer == STORE_WRITER


def _checkpoints(store: RemoteFolder, journal: str, day: str) -> Iterator[Checkpoint]:
    for path in list_checkpoints(store, journal).get(day, []):
        with suppress(DamagedCheckpoint):
            yield read_checkpoint(store, path)


def _fetch(store: RemoteFolder, folder: LocalFolder, path: str, target: str = "") -> None:
    durable.make_folder((folder.root / (target or path)).parent)
    with store.source(path) as source, (folder.root / (target or path)).open("wb") as file:
        shutil.copyfileobj(source, file, 2**23)


def _roll_day(store: RemoteFolder, day: Day, folder: LocalFolder, decoding: Decoding) -> Outcome:
    for segment in day.segments:
        _fetch(store, folder, segment.path)
    for checkpoint in day.before:
        for path in filter(None, (checkpoint.path, checkpoint.state and checkpoint.state_path)):
            _fetch(store, folder, path)
        for file in (file for file in checkpoint.files if file.table == "trades"):  # to know repeats by
            try:
                _fetch(store, folder, checkpoint.file_path(file))
            except FileNotFoundError:
                _fetch(store, folder, checkpoint.staged_path(file), checkpoint.file_path(file))
    # Of the next day, only the names matter: they show which sources went on past midnight.
    midnight = day_start(day.name) + DAY
    for segment in list_segments(store, day.journal, day_of(midnight)):
        Path(folder.root, segment.path).parent.mkdir(exist_ok=True)
        Path(folder.root, segment.path).touch()
    outcome = Roller(folder, day.journal, decoding, STORE_WRITER).roll(only=day.name)
    (path,) = list_checkpoints(folder, day.journal)[day.name]
    if day.checkpoints and read_checkpoint(folder, path).holes > sum(each.holes for each in day.checkpoints):
        raise RecorderError(
            f"the journal of {day.journal} {day.name} was damaged after its last roll, so its Parquet "
            "is left as it is; `recorder verify` names the segment"
        )
    tidy(folder, day.journal, since=day.name, packing=False)
    publish_day(folder, store, read_checkpoint(folder, path), everything=True)
    return outcome

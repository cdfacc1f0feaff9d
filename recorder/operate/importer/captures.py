"""Imports capture files, with the same result in any order, in one command or in many, once or again."""

import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path, PurePath

from recorder.base import durable
from recorder.base.errors import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import show_duration, show_time
from recorder.journal.segments import IMPORT_ROLE, Segment, all_segments, new_source, rolls_held
from recorder.operate.importer.collector import hftbacktest
from recorder.operate.importer.files import CaptureFile, find_captures
from recorder.operate.importer.formats import Entry, NotACapture, cryptofeed, tardis
from recorder.operate.importer.recording import ImportWriter, OpenEnd, entries_of
from recorder.operate.importer.snapshots import count_snapshots, reply_files_beside, with_snapshots
from recorder.operate.importer.sources import ImportedSources, emptied
from recorder.operate.importer.survey import PART, Survey, part_number, survey

FORMATS: dict[str, Callable[[CaptureFile], Iterator[Entry]]] = {
    "cryptofeed": cryptofeed,
    "tardis": tardis,
    "hftbacktest": hftbacktest,
}


@dataclass
class Imported:
    path: PurePath
    exchange: str = ""
    frames: int = 0  # as read back from the journal
    known: int = 0  # of those, how many were there before
    warnings: list[str] = field(default_factory=list)
    snapshots: int = 0  # of books, in a file of REST replies

    @property
    def is_new(self) -> bool:
        return self.frames > self.known


def import_captures(
    folder: LocalFolder,
    paths: Sequence[Path],
    file_format: str,
    exchange: str | None = None,
    market: str | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Imported]:
    """Nothing is written unless every file can be read. `progress` is told shares that add up to 1."""
    parse, results, surveys = FORMATS[file_format], [], []
    with tempfile.TemporaryDirectory(prefix="recorder-import-") as scratch:
        named = [CaptureFile(path, path) for path in _with_earlier_parts(paths)]
        by_path = {f.path.resolve(): f for each in named for f in find_captures(each, Path(scratch))}
        files = list(by_path.values())
        if file_format == "cryptofeed":
            beside = sorted({each for path in paths for each in reply_files_beside(path) if each.is_file()})
            unnamed = [CaptureFile(each, each) for each in beside if each.resolve() not in by_path]
            parse = partial(with_snapshots, files=files + unnamed)
        for file in files:
            try:
                if found := survey(file, parse, exchange, market):
                    surveys.append(found)
                else:
                    results.append(
                        Imported(file.name, snapshots=count_snapshots(file), warnings=_cut_short(file))
                    )
            except NotACapture as error:
                if file.is_named:
                    raise
                results.append(Imported(file.name, warnings=[str(error).removeprefix(f"{file.name}, ")]))
            progress(0.5 / len(files))
        parts: dict[PurePath, tuple[str, int]] = {}  # the source that holds each file, and the file's end
        with folder.locked("import"):
            for found in sorted(surveys, key=lambda each: (each.start, part_number(each.file))):
                before = parts.get(_part_before(found.file.name) or PurePath())
                source, result = _add(
                    folder, found, parse(found.file), before, sliced=file_format != "cryptofeed"
                )
                parts[found.file.name] = source, found.end
                results.append(result)
                progress(0.5 / len(surveys))
    return results


def _part_before(name: PurePath) -> PurePath | None:
    part = PART.fullmatch(name.name)
    return name.with_name(f"{part[1]}{int(part[2]) - 1}{part[3]}") if part and int(part[2]) else None


def _with_earlier_parts(paths: Sequence[Path]) -> Iterator[Path]:
    """cryptofeed starts a new part in mid-connection, and the books' snapshots are in the parts before."""
    for path in paths:
        parts = [path]
        while (before := _part_before(parts[0])) and Path(before).exists():
            parts.insert(0, Path(before))
        yield from parts


def _add(
    folder: LocalFolder,
    file: Survey,
    entries: Iterable[Entry],
    part_before: tuple[str, int] | None,
    *,
    sliced: bool,
) -> tuple[str, Imported]:
    """The source that holds the file afterwards, and what to report."""
    sources, count = ImportedSources(folder, file), len(file.hashes)
    shared = sources.shared()
    result = Imported(
        file.file.name, file.venue.name, count, max(shared.values(), default=0), _warnings(file)
    )
    end = sources.end_of(*part_before) if part_before and not file.connects_first else None
    if shared and result.known == count and (end is None or shared.get(end.segment.source) == count):
        return max(shared, key=shared.__getitem__), result
    if not (end or file.venue.frames_name_market or file.market or file.connects_first):
        raise RecorderError(
            f"{file.venue.title} frames do not name their market, and the part before {file.file.name} "
            "is missing; give --market"
        )
    end = end or (sources.slice_before(shared) if sliced else None)
    following = sources.slices_after(shared) if sliced else []
    replaced = [segment for name in shared if shared[name] for segment in sources.superseded(name)]
    entries = chain(entries, entries_of(sources.records(following)))
    source = _write(folder, file, entries, end, replaced + following)
    result.frames = max(ImportedSources(folder, file).shared().values(), default=0)
    if result.frames != count:
        raise RecorderError(
            f"{file.file.name} had {count:,} frames, and {result.frames:,} came back from the journal; "
            "if it changed meanwhile, import it again"
        )
    return source, result


def _write(
    folder: LocalFolder, file: Survey, entries: Iterable[Entry], end: OpenEnd | None, replaced: list[Segment]
) -> str:
    """New segments go in first, oldest first, so that a crash leaves a shorter source and loses nothing."""
    staging, journal = LocalFolder(folder.root / "run" / "import"), file.venue.name
    source = end.segment.source if end else new_source(IMPORT_ROLE)
    shutil.rmtree(staging.root, ignore_errors=True)
    try:
        writer = ImportWriter(staging.root, file.venue, source, file.market)
        if end:
            writer.resume(end)
        writer.write(entries)
        with rolls_held(folder, journal):
            new = list(all_segments(staging, journal))
            for segment in new:
                target = folder.root / segment.path
                durable.make_folder(target.parent)
                (staging.root / segment.path).replace(target)
                durable.sync(target.parent)
            if end and end.segment not in new:
                folder.delete(end.segment.path)
            for segment in replaced:
                if segment.source != source and (folder.root / segment.path).exists():
                    folder.write(segment.path, emptied(segment))
    finally:
        shutil.rmtree(staging.root, ignore_errors=True)
    return source


def _cut_short(file: CaptureFile) -> list[str]:
    if file.cut_after is None:
        return []
    return [f"it is cut short: its compressed data ends after line {file.cut_after:,}, and the rest is lost"]


def _warnings(file: Survey) -> list[str]:
    found = [f"{each}; the frames up to {show_time(file.end)} UTC are kept" for each in _cut_short(file.file)]
    if file.restamped:
        found.append(
            f"time steps back, first at line {file.first_step_line:,} and by up to "
            f"{show_duration(file.largest_step)}; {file.restamped:,} frames keep their order, "
            "and get a later ts_recv than the file gives"
        )
    if lacking := sorted(stream.symbol for stream, has_one in file.snapshots.items() if not has_one):
        names = ", ".join(lacking[:5]) + " and more" * (len(lacking) > 5)
        found.append(
            f"the books of {names} have no snapshot, and stay unknown; "
            "cryptofeed keeps those in .http. files, which must lie beside this one"
        )
    if file.oversize:
        found.append(f"{file.oversize:,} frames are over the limit of 16 MiB, and are recorded as gaps")
    return found

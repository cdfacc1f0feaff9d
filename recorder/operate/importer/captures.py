"""Adds one surveyed capture to the journal, with the same result in any order, once or again."""

import shutil
from collections.abc import Iterable
from itertools import chain

import numpy as np

from recorder.base.errors import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import show_duration, show_time
from recorder.journal.segments import IMPORT_ROLE, Segment, all_segments, new_source, rolls_held
from recorder.operate.importer.formats import Entries, batched
from recorder.operate.importer.recording import ImportWriter, OpenEnd, entries_of
from recorder.operate.importer.request import Imported
from recorder.operate.importer.segment_changes import move_in, write_empty
from recorder.operate.importer.sources import ImportedSources
from recorder.operate.importer.survey import Survey
from recorder.operate.importer.undo import undo_capture
from recorder.venues import decoder_of, import_rules_of
from recorder.venues.decoding import UndecodedFrames, decode_frames

_MOST_NAMED = 5  # streams in one warning


def add_capture(
    folder: LocalFolder, file: Survey, part_before: tuple[str, int] | None
) -> tuple[str, Imported]:
    """The source that holds the file afterwards, and what to report.

    `part_before` is the source and the end of the file that this one continues, where their names say so.
    """
    count = len(file.hashes)
    result = Imported(file.file.name, file.venue.name, count, warnings=_warnings(file))
    _check_decoding(file, result)
    sources = ImportedSources(folder, file)
    if wrong_market := _earlier_market(file, sources):
        undo_capture(folder, file)
        result.warnings.append(f"it was imported as {wrong_market} before, and that is corrected")
        sources = ImportedSources(folder, file)
    shared = sources.shared()
    result.known = max(shared.values(), default=0)
    end = sources.end_of(*part_before) if part_before and not file.connects_first else None
    if shared and result.known == count and (end is None or shared.get(end.segment.source) == count):
        return max(shared, key=shared.__getitem__), result
    if not (end or file.venue.frames_name_market or file.market or file.connects_first):
        raise RecorderError(
            f"{file.venue.title} frames do not name their market, and the part before {file.file.name} "
            "is missing; give --market"
        )
    following: list[Segment] = []
    if file.file_format != "cryptofeed":  # in the others, only time shows that one file continues another
        end = sources.slice_before(shared)
        following = sources.slices_after(shared)
    replaced = [segment for name in shared if shared[name] for segment in sources.superseded(name)]
    entries = chain(file.entries(), batched(entries_of(sources.records(following))))
    source = _write(folder, file, entries, end, replaced + following)
    result.count = max(ImportedSources(folder, file).shared().values(), default=0)
    if result.count != count:
        raise RecorderError(
            f"{file.file.name} had {count:,} frames, and {result.count:,} came back from the journal; "
            "if it changed meanwhile, import it again"
        )
    return source, result


def _earlier_market(file: Survey, sources: ImportedSources) -> str | None:
    """Another market under which all the file's frames were imported."""
    if file.venue.frames_name_market or not (file.market or file.connects_first):
        return None
    rules = import_rules_of(file.venue.name)
    for source, shared in sources.shared().items():
        markets = sources.frames(source).markets
        is_other = not any(rules.reads_alike(market, file.origin.market) for market in markets)
        if (
            markets
            and is_other
            and (shared == len(file.hashes) or (shared and sources.is_being_undone(source)))
        ):
            return min(markets)
    return None


def _write(
    folder: LocalFolder,
    file: Survey,
    entries: Iterable[Entries],
    end: OpenEnd | None,
    replaced: list[Segment],
) -> str:
    """New segments go in first, oldest first, so that a crash leaves a shorter source and loses nothing."""
    staging = LocalFolder(folder.root / "run" / "import" / "capture")
    journal = file.venue.name
    source = end.segment.source if end else new_source(IMPORT_ROLE)
    shutil.rmtree(staging.root, ignore_errors=True)
    writer = ImportWriter(staging.root, file.venue, source, file.market, file.size)
    if end:
        writer.resume(end)
    writer.write(entries, file.plain_batches)
    with rolls_held(folder, journal):
        new = list(all_segments(staging, journal))
        for segment in new:
            move_in(folder, staging.root, segment)
        if end and end.segment not in new:
            folder.delete(end.segment.path)
        write_empty(folder, (s for s in replaced if s.source != source and (folder.root / s.path).exists()))
    return source


def _warnings(file: Survey) -> list[str]:
    found = list(file.warnings)
    found += [
        f"{cut}; the frames up to {show_time(file.end)} UTC are kept" for cut in file.file.cut_warnings()
    ]
    if step := file.step_back:
        found.append(
            f"time steps back, first at line {step.first_line:,} and by up to {show_duration(step.largest)}; "
            f"{step.frames:,} frames keep their order, and get a later ts_recv than the file gives"
        )
    if lacking := sorted(stream.symbol for stream, has_snapshot in file.books.items() if not has_snapshot):
        found.append(
            f"the books of {_some(lacking)} have no snapshot, and stay unknown; "
            "cryptofeed keeps those in .http. files, which must lie beside this one"
        )
    if file.oversize:
        found.append(f"{file.oversize:,} frames are over the limit of 16 MiB, and are recorded as gaps")
    return found


def _check_decoding(file: Survey, result: Imported) -> None:
    """Warn of each stream of which no sample makes a row. Its frames are kept all the same."""
    samples = [(stream, payload) for stream, own in file.samples.items() for payload in own]
    count = len(samples)
    frames = UndecodedFrames(
        ts=np.arange(count),
        conn=np.zeros(count, np.int64),
        is_reply=np.zeros(count, bool),
        origins=[file.origin] * count,
        payloads=[payload for _, payload in samples],
    )
    decoded = decode_frames(decoder_of(file.venue.name), frames, "float")
    failures: dict[Stream | None, list[str]] = {}
    for failure in decoded.failures:
        stream, _ = samples[failure.ts]
        failures.setdefault(stream, []).append(failure.detail)
    by_cause: dict[str, list[str]] = {}
    for stream, details in failures.items():
        if len(details) == len(file.samples[stream]) and (stream or not file.streams):
            by_cause.setdefault(details[0], []).append(str(stream or "its frames"))
    for cause, streams in by_cause.items():
        result.warnings.append(f"nothing of {_some(streams)} can be decoded: {cause}")
    result.is_decodable = bool(decoded.tables) or not by_cause


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more

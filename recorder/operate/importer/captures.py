"""Imports capture files, each frame once however often and in whatever grouping it is offered."""

import hashlib
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from recorder.base import durable
from recorder.base.errors import UsageError, choose
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import MILLISECOND, SECOND
from recorder.journal.blocks import Kind, Record
from recorder.journal.reader import merged_records
from recorder.journal.segments import Segment, all_segments, rolls_held
from recorder.operate.importer.formats import FORMATS, Entry, What
from recorder.operate.importer.survey import Surveyed, chains, survey, with_earlier_parts
from recorder.operate.importer.transcribing import Transcriber, as_stored
from recorder.venues import venue_of

_ROLE = "import"


@dataclass
class Imported:
    path: Path
    exchange: str = ""
    frames: int = 0
    is_new: bool = False


def import_captures(
    folder: LocalFolder,
    paths: Sequence[Path],
    file_format: str,
    exchange: str | None = None,
    market: str | None = None,
    progress: Callable[[int], None] = lambda size: None,
) -> list[Imported]:
    """Nothing is written unless every file can be read. `progress` is told each file's size, twice."""
    parse, results, files = FORMATS[file_format], [], []
    for path in with_earlier_parts(paths):
        if file := survey(path, parse, exchange and venue_of(exchange).name):
            files.append(file)
            if (
                file.exchange == "bingx"
                and not market
                and not file.connects_first
                and file_format == "tardis"
            ):
                raise UsageError(f"BingX frames do not name their market; give --market for {path}")
        else:
            results.append(Imported(path))
        progress(path.stat().st_size)
    markets = {f.exchange: market and choose("market", market, venue_of(f.exchange).markets) for f in files}

    def entries(chain: list[Surveyed]) -> Iterator[Entry]:
        for file in chain:
            yield from parse(file.path)
            progress(file.path.stat().st_size)

    with durable.locked(folder.root / "run" / "import.lock"):
        for chain in chains(files):
            known = [_has(folder, file, file.first) and _has(folder, file, file.last) for file in chain]
            if not all(known):
                _import(folder, chain, partial(entries, chain), markets[chain[0].exchange])
            results += [
                Imported(f.path, f.exchange, f.frames, not k) for f, k in zip(chain, known, strict=True)
            ]
    return results


def _has(folder: LocalFolder, file: Surveyed, entry: Entry) -> bool:
    """Whether this frame was imported. Its stamp may have moved a little, to keep times rising."""
    payload, until = as_stored(entry)[1], entry.ts + SECOND
    segments = [s for s in all_segments(folder, file.exchange, entry.ts, until) if s.source.startswith(_ROLE)]
    for _, record in merged_records(folder, segments, entry.ts - 1):
        if record[0] > until:
            break
        if isinstance(record, Record) and record.payload == payload and record.ts - entry.ts < MILLISECOND:
            return True
    return False


def _import(
    folder: LocalFolder, chain: list[Surveyed], entries: Callable[[], Iterator[Entry]], market: str | None
) -> None:
    venue, first, last = venue_of(chain[0].exchange), chain[0].first, chain[-1].last
    # Named by how it starts, so that a capture which has grown replaces its earlier self.
    source = _source(first)
    old = [s for s in all_segments(folder, venue.name, first.ts - SECOND) if s.source == source]
    if old and not _extends(entries(), folder, old):
        source, old = _source(first, last), []
    staging = LocalFolder(folder.root / "run" / "import")
    shutil.rmtree(staging.root, ignore_errors=True)
    try:
        Transcriber(staging.root, venue, source, market).transcribe(entries())
        new = list(all_segments(staging, venue.name))
        with rolls_held(folder, venue.name):
            for segment in new:
                target = folder.root / segment.path
                durable.make_folder(target.parent)
                (staging.root / segment.path).replace(target)
                durable.sync(target.parent)
            for segment in set(old) - set(new):
                (folder.root / segment.path).unlink()
    finally:
        shutil.rmtree(staging.root, ignore_errors=True)


def _source(*entries: Entry) -> str:
    return (
        f"{_ROLE}-{hashlib.sha256(b''.join(b'%d%s' % (e.ts, e.payload) for e in entries)).hexdigest()[:12]}"
    )


def _extends(entries: Iterator[Entry], folder: LocalFolder, old: list[Segment]) -> bool:
    """Whether the entries begin with every frame of `old`, the last of which may have been cut short."""
    new = (as_stored(entry)[1] for entry in entries if entry.what in (What.TEXT, What.BINARY))
    return all(
        next(new, b"").startswith(record.payload)
        for _, record in merged_records(folder, old)
        if isinstance(record, Record) and record.kind < Kind.REPLY
    )

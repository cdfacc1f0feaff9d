"""Imports files of any format, or undoes that. Nothing is written unless every file can be read."""

import hashlib
import shutil
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path, PurePath

from recorder.base import durable
from recorder.base.collector import collector_paused
from recorder.base.errors import RecorderError, UsageError
from recorder.base.storage.folder import LocalFolder
from recorder.operate.importer import cryptofeed, formats
from recorder.operate.importer.captures import add_capture
from recorder.operate.importer.detection import first_line, format_of
from recorder.operate.importer.files import CaptureFile, find_captures
from recorder.operate.importer.formats import NotACapture
from recorder.operate.importer.history_files import HistoryStager, StagedFile
from recorder.operate.importer.history_segments import add_history, remove_history, stage_book_spans
from recorder.operate.importer.history_text import identify, is_only_a_header
from recorder.operate.importer.listings import CapturedListing, add_listing, listings_in, remove_listing
from recorder.operate.importer.request import FORMATS, Imported, ImportRequest
from recorder.operate.importer.survey import Parser, Survey, survey
from recorder.operate.importer.undo import undo_capture

ONLY_A_HEADER = "a history file with a header and no rows; skipped"
_NO_FRAMES = "no WebSocket frames; skipped"


def import_files(
    folder: LocalFolder,
    paths: Sequence[Path],
    request: ImportRequest,
    progress: Callable[[float], None] = lambda share: None,
) -> list[Imported]:
    """`progress` is told shares that add up to 1."""
    staging = folder.root / "run" / "import"
    with tempfile.TemporaryDirectory(prefix="recorder-import-") as scratch, folder.locked("import"):
        shutil.rmtree(staging, ignore_errors=True)
        durable.make_folder(staging)
        try:
            with collector_paused():
                return _Import(folder, request, staging, progress).run(paths, Path(scratch))
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def require_checksum(path: Path, published: str, name: object) -> None:
    """`published` is the text of a `.CHECKSUM` file, as sha256sum writes it."""
    with path.open("rb") as file:
        actual = hashlib.file_digest(file, "sha256").hexdigest()
    if published.lower().split()[:1] != [actual]:
        raise RecorderError(f"{name} does not have the SHA-256 that is published with it; download it again")


class _Import:
    def __init__(
        self, folder: LocalFolder, request: ImportRequest, staging: Path, progress: Callable[[float], None]
    ) -> None:
        self._folder = folder
        self._request = request
        self._staging = staging
        self._progress = progress
        self._results: list[Imported] = []
        self._captures: list[Survey] = []
        self._histories: list[tuple[PurePath, StagedFile]] = []
        self._listings: list[tuple[PurePath, list[CapturedListing]]] = []

    def run(self, paths: Sequence[Path], scratch: Path) -> list[Imported]:
        paths = [path for path in paths if path.suffix != ".CHECKSUM"]
        if not self._request.is_undo:
            paths = [part for path in paths for part in cryptofeed.with_earlier_parts(path)]
        found = (file for path in paths for file in find_captures(CaptureFile(path, path), scratch))
        files = {(file.path.resolve(), file.member): file for file in found}
        self._check_checksums({path for path, _ in files})
        beside = [
            CaptureFile(other, other, is_named=False)
            for other in sorted({other for path in paths for other in cryptofeed.files_beside(path)})
            if (other.resolve(), None) not in files
        ]
        everything = [*files.values(), *beside]
        for file in files.values():
            try:
                self._read(file, everything)
            except NotACapture as error:
                if file.is_named:
                    raise
                cause = str(error).removeprefix(f"{file.name}, ")
                self._results.append(Imported(file.name, remark=_NO_FRAMES, warnings=[cause]))
            self._progress(0.5 / len(files))
        if not self._request.is_undo:
            for file in beside:
                self._note_listings(file)
        (self._undo if self._request.is_undo else self._add)()
        return self._results

    def _check_checksums(self, paths: set[Path]) -> None:
        for path in sorted(paths):
            published = path.with_name(f"{path.name}.CHECKSUM")
            if published.is_file():
                require_checksum(path, published.read_text(errors="replace"), path)

    def _read(self, file: CaptureFile, everything: list[CaptureFile]) -> None:
        line = first_line(file)
        if line is None:
            self._results.append(Imported(file.name, remark=_NO_FRAMES, warnings=file.cut_warnings()))
            return
        if is_only_a_header(file):
            self._results.append(Imported(file.name, remark=ONLY_A_HEADER, warnings=file.cut_warnings()))
            return
        file_format = self._format_of(file)
        start = identify(file) if file_format == "history" else None
        if start:
            self._histories.append(
                (file.name, HistoryStager(file, start, self._request, self._staging).stage())
            )
            return
        parsers: dict[str, Parser] = {
            "cryptofeed": partial(cryptofeed.cryptofeed, beside=everything),
            "tardis": formats.tardis,
            "hftbacktest": formats.hftbacktest,
            "history": formats.book_download,
        }
        if found := survey(file, file_format, parsers[file_format], self._request):
            if self._request.symbol and file_format != "history":
                raise UsageError(f"--symbol is for history files; the frames of {file.name} name their own")
            self._captures.append(found)
        elif not self._note_listings(file):
            count = cryptofeed.count_snapshots(file)
            remark = (
                f"{count:,} book snapshots, which go in with the .ws. files beside it"
                if count
                else _NO_FRAMES
            )
            self._results.append(Imported(file.name, remark=remark, warnings=file.cut_warnings()))

    def _format_of(self, file: CaptureFile) -> str:
        shown = format_of(file)
        given = self._request.file_format
        if shown and given not in (None, shown):
            raise NotACapture(f"{file.name}, line 1: it is not of the format {given}; try --format {shown}")
        if shown is None and given in (None, "history"):
            kinds = "a venue's file of trades, candles or books" if given else f"any of {', '.join(FORMATS)}"
            raise NotACapture(f"{file.name}, line 1: it does not start as {kinds} does")
        return given or str(shown)

    def _note_listings(self, file: CaptureFile) -> bool:
        listings = list(listings_in(file))
        if listings:
            self._listings.append((file.name, listings))
        return bool(listings)

    def _step_done(self) -> None:
        self._progress(0.5 / (len(self._captures) + len(self._histories)))

    def _add(self) -> None:
        # The source that holds each file, and the file's end.
        parts: dict[PurePath | None, tuple[str, int]] = {}
        for found in sorted(
            self._captures, key=lambda own: (own.start, cryptofeed.part_number(own.file.name))
        ):
            source, result = add_capture(
                self._folder, found, parts.get(cryptofeed.part_before(found.file.name))
            )
            parts[found.file.name] = source, found.end
            if found.file_format == "history":
                add_history(
                    self._folder, self._staging, stage_book_spans(self._staging, found), Imported(PurePath())
                )
            self._results.append(result)
            self._step_done()
        for name, staged in self._histories:
            result = Imported(name, staged.exchange, what=staged.table, warnings=staged.warnings)
            add_history(self._folder, self._staging, staged, result)
            self._results.append(result)
            self._step_done()
        for name, listings in self._listings:
            new = sum(add_listing(self._folder, self._staging, listing) for listing in listings)
            count = len(listings)
            self._results.append(
                Imported(name, listings[0].venue.name, count, count - new, "instrument lists")
            )

    def _undo(self) -> None:
        for found in self._captures:
            if found.file_format == "history":
                remove_history(self._folder, stage_book_spans(self._staging, found))
            self._results.append(
                Imported(found.file.name, found.venue.name, undo_capture(self._folder, found))
            )
            self._step_done()
        for name, staged in self._histories:
            self._results.append(
                Imported(name, staged.exchange, remove_history(self._folder, staged), what=staged.table)
            )
            self._step_done()
        for name, listings in self._listings:
            count = sum(remove_listing(self._folder, listing) for listing in listings)
            self._results.append(Imported(name, listings[0].venue.name, count, what="instrument lists"))

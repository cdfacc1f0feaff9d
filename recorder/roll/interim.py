"""An interim state: the stitcher's state between two rolls, from which a follower can start.

Without one, a follower must first decode all that is not yet rolled. The daemon keeps it under `run/`. It is
derived, may be missing or out of date, and counts only while the checkpoints that it went on from are the
newest. It has no rows but those that say how each book stands.
"""

from collections.abc import Mapping, Sequence

import msgspec
import numpy as np
import pyarrow as pa

from recorder.arrays.columns import integers, optional_integers
from recorder.arrays.groups import Groups
from recorder.arrays.ipc import decode_rows, encode_rows
from recorder.arrays.levels import row_counts, taken
from recorder.base import durable
from recorder.base.packed import pack, unpack
from recorder.base.settings import Numbers
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.catalog.checkpoint import ROLL_RULES, Checkpoint, Extent, newest_checkpoints
from recorder.catalog.extents import Extents
from recorder.roll.stitch.keyframes import WholeBook, keyframe_rows, reach_rows
from recorder.roll.stitch.state import State
from recorder.roll.stitch.stitcher import Stitcher
from recorder.venues import decoder_of, venue_of
from recorder.venues.decoding import working_schema
from recorder.venues.schema import BOOK_REACH

_WORTH_SKIPPING = 2**16  # bytes of journal


class Interim(msgspec.Struct):
    rules: int
    numbers: Numbers
    began_from: list[str]  # the state files of the checkpoints
    source: str  # the only one whose records it has taken since
    after: int  # the first of those records is later than this
    state: State
    extents: list[Extent]  # of the rows since the checkpoints
    rows: dict[str, bytes]  # by table, in working layout: the gaps, and the last frame of each book

    def opening_tables(self, exchange: str) -> dict[str, pa.Table]:
        """The gaps, and a whole book for each known one that has changed since the checkpoints."""
        tables = {name: decode_rows(rows) for name, rows in self.rows.items()}
        if "books" not in tables:
            return tables
        last_frames = tables["books"]
        streams = integers(last_frames, "stream").tolist()
        venue = venue_of(exchange)
        is_whole = [not venue.is_incremental(self.state.streams[stream].channel) for stream in streams]
        tables["books"] = taken(last_frames, np.flatnonzero(is_whole))
        if keyframes := self._keyframes(last_frames):
            tables["books"] = pa.concat_tables(
                [tables["books"], keyframe_rows(keyframes, last_frames.schema)]
            )
        if fetched := [keyframe for keyframe in keyframes if keyframe.edges is not None]:
            schema = working_schema(decoder_of(exchange).tables[BOOK_REACH.name], self.numbers)
            tables[BOOK_REACH.name] = reach_rows(fetched, schema)
        return tables

    def _keyframes(self, last_frames: pa.Table) -> list[WholeBook]:
        streams = integers(last_frames, "stream").tolist()
        events = integers(last_frames, "ts_event").tolist()
        sequences = optional_integers(last_frames, "sequence")
        keyframes = []
        for stream, event, sequence in zip(streams, events, sequences, strict=True):
            book = self.state.books.get(stream)
            if book and (levels := book.sound_levels()) is not None:
                keyframes.append(WholeBook(stream, self.state.through, event, sequence, levels, book.edges))
        return keyframes


def read_interim(folder: Folder, journal: str, numbers: Numbers) -> Interim | None:
    """None if there is none that counts."""
    if not isinstance(folder, LocalFolder):
        return None
    try:
        interim = unpack(folder.read(_path(journal)), Interim)
    except (OSError, ValueError):
        return None
    is_alike = interim.rules == ROLL_RULES and interim.numbers == numbers
    if is_alike and interim.began_from == _state_files(newest_checkpoints(folder, journal)):
        return interim
    return None


class InterimWriter:
    """It is shown every table that `stitcher` makes, from the end of `checkpoints` on."""

    def __init__(
        self, folder: LocalFolder, journal: str, checkpoints: Sequence[Checkpoint], stitcher: Stitcher
    ) -> None:
        self._path = folder.root / _path(journal)
        self._began_from = _state_files(checkpoints)
        self._stitcher = stitcher
        self._extents = Extents()
        self._rows: dict[str, pa.Table] = {}
        self._unsaved_bytes = 0  # of journal
        self._saved_size = 0

    def count_journal_bytes(self, count: int) -> None:
        self._unsaved_bytes += count

    def take(self, tables: Mapping[str, pa.Table]) -> None:
        for name, rows in tables.items():
            has_rows = self._extents.add(name, rows, self._stitcher.state.streams) is not None
            if has_rows and name == "books":
                self._rows[name] = _last_frames(self._with_earlier(name, _last_frames(rows)))
            elif has_rows and name == "gaps":
                self._rows[name] = self._with_earlier(name, rows)

    def save_if_due(self, source: str, after: int) -> None:
        """Saves once the journal has grown by the size of the last save, so saves write less than it does."""
        state = self._stitcher.state
        if state.held or self._unsaved_bytes < max(_WORTH_SKIPPING, self._saved_size):
            return
        interim = Interim(
            rules=ROLL_RULES,
            numbers=self._stitcher.numbers,
            began_from=self._began_from,
            source=source,
            after=after,
            state=state,
            extents=self._extents.listed(),
            rows={name: encode_rows(rows) for name, rows in self._rows.items()},
        )
        content = pack(interim)
        durable.make_folder(self._path.parent)
        durable.write_file(self._path, content, durable=False)
        self._unsaved_bytes = 0
        self._saved_size = len(content)

    def _with_earlier(self, name: str, rows: pa.Table) -> pa.Table:
        return pa.concat_tables([self._rows[name], rows]) if name in self._rows else rows


def _last_frames(books: pa.Table) -> pa.Table:
    """Of each stream, the last frame that has a row in the archive."""
    with_rows = np.flatnonzero(row_counts(books))
    by_time = with_rows[np.argsort(integers(books, "ts_recv")[with_rows], kind="stable")]
    by_stream = Groups.of(integers(books, "stream"), by_time)
    return taken(books, by_stream.rows[by_stream.ends - 1])


def _state_files(checkpoints: Sequence[Checkpoint]) -> list[str]:
    return [checkpoint.state for checkpoint in checkpoints]


def _path(journal: str) -> str:
    return f"run/interim-{journal}.zst"

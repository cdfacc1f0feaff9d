"""Puts blocks on disk. Every step either completes or leaves things so that it can be tried again."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path

from recorder.base import durable
from recorder.base.times import FOREVER
from recorder.journal.segments import Segment, is_private


class SegmentFiles:
    """The files of one journal's current source."""

    def __init__(self, root: Path, journal: str) -> None:
        self._root = root
        self._journal = journal
        self._private = is_private(journal)
        self._segment: Segment | None = None
        self._descriptor = -1
        self._size = 0
        self._finished: list[tuple[Segment, Segment, int]] = []  # open name, sealed name, descriptor

    def begin(self, source: str, first: int, block: bytes) -> None:
        """Start a segment. The one before is renamed only then, so that the source never looks dead."""
        segment = Segment(first, FOREVER, source, self._journal)
        path = self._root / segment.path
        if segment != self._segment:
            durable.make_folder(path.parent.parent, private=self._private)
            durable.make_folder(path.parent, private=self._private)
            temporary = path.with_name(f".{source}.tmp")
            descriptor = durable.create(temporary, private=self._private)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                _write_at(descriptor, block, 0)
                temporary.rename(path)
            except OSError:
                os.close(descriptor)
                temporary.unlink(missing_ok=True)
                raise
            self._segment = segment
            self._descriptor = descriptor
            self._size = len(block)
        durable.sync(path.parent)
        self.rename_finished()

    def append(self, block: bytes) -> None:
        if os.fstat(self._descriptor).st_nlink == 0:
            self._revive()
        try:
            _write_at(self._descriptor, block, self._size)
        except OSError:
            # After a failed fsync the pages may be gone, so the retry writes the whole block again.
            with suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            raise
        self._size += len(block)

    def finish(self, last: int) -> None:
        """The open segment's last block is written."""
        assert self._segment is not None
        self._finished.append((self._segment, self._segment._replace(last=last), self._descriptor))
        self._segment = None

    def rename_finished(self) -> None:
        while self._finished:
            old, new, descriptor = self._finished[0]
            with suppress(FileNotFoundError):  # renamed by an earlier try
                (self._root / old.path).rename(self._root / new.path)
                durable.sync((self._root / new.path).parent)
            os.close(descriptor)
            del self._finished[0]

    def _revive(self) -> None:
        """Someone deleted the open segment: writing on would store nothing, so put it back."""
        assert self._segment is not None
        segment = self._segment
        old = self._descriptor
        content = os.pread(old, self._size, 0)
        self._segment = None
        try:
            self.begin(segment.source, segment.first, content)
        finally:
            self._segment = segment
            if self._descriptor != old:
                os.close(old)


def _write_at(descriptor: int, data: bytes, offset: int) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, offset)
        view = view[written:]
        offset += written
    os.fsync(descriptor)

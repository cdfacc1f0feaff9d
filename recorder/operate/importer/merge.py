"""Copies other hosts' journals into this one. The roll arbitrates between them as between connections."""

from collections.abc import Callable
from dataclasses import dataclass

from recorder.base import durable
from recorder.base.demo_mark import is_demo, mark_demo
from recorder.base.storage.folder import Folder, LocalFolder
from recorder.journal.recovery import intact_end
from recorder.journal.segments import all_segments, is_private, read_segment, rolls_held


@dataclass
class Copied:
    segments: int = 0
    size: int = 0


def copy_journals(
    origin: Folder, folder: LocalFolder, progress: Callable[[int], None] = lambda size: None
) -> Copied:
    """`origin` is only read. An open segment is copied as far as it goes, and replaced once it is longer."""
    copied = Copied()
    if is_demo(origin):  # before any of its data
        durable.make_folder(folder.root)
        mark_demo(folder)
    for journal in origin.names("journal"):
        private = is_private(journal)
        with rolls_held(folder, journal):
            have = {(own.first, own.source): own for own in all_segments(folder, journal)}
            for segment in all_segments(origin, journal):
                old = have.get((segment.first, segment.source))
                if old and old.last >= segment.last:
                    continue
                data = read_segment(origin, segment)
                progress(len(data))
                if segment.is_open:
                    size, last = intact_end(data) or (len(data), segment.first)
                    data = data[:size]
                    segment = segment._replace(last=last)
                    if old and old.last >= last:
                        continue
                durable.make_folder(folder.root / "journal" / journal, private=private)
                folder.write(segment.path, data, private=private)
                if old:
                    folder.delete(old.path)
                copied.segments += 1
                copied.size += len(data)
    return copied

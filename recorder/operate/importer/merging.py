"""Copies other hosts' journals into this one. The roll then arbitrates between them as between lanes."""

from collections.abc import Callable
from dataclasses import dataclass

from recorder.base import durable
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
    for journal in origin.names("journal"):
        private = is_private(journal)
        with rolls_held(folder, journal):
            have = {(each.first, each.source): each for each in all_segments(folder, journal)}
            for segment in all_segments(origin, journal):
                old = have.get((segment.first, segment.source))
                if old and old.last >= segment.last:
                    continue
                data = read_segment(origin, segment)
                progress(len(data))
                if segment.is_open:
                    size, last = intact_end(data) or (len(data), segment.first)
                    data, segment = data[:size], segment._replace(last=last)
                    if old and old.last >= last:
                        continue
                path = folder.root / segment.path
                durable.make_folder(path.parent.parent, private=private)
                durable.make_folder(path.parent, private=private)
                durable.write_file(path, data, private=private)
                if old:
                    (folder.root / old.path).unlink()
                copied.segments += 1
                copied.size += len(data)
    return copied

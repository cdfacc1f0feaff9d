"""The Python and the command that give what a page shows."""

import shlex

from recorder.operate.site.query import Query, time_text
from recorder.read.scan.archive_index import ArchiveIndex
from recorder.read.select import Selection


def python_for(index: ArchiveIndex, *calls: str) -> str:
    return "\n".join(
        ["import recorder", "", f"archive = recorder.Archive({index.folder.location!r})", *calls]
    )


def command_for(index: ArchiveIndex, command: str, query: Query, span: Selection, *more: str) -> str:
    options = {
        "data": index.folder.location,
        **query.names(),
        "from": time_text(span.start),
        "to": time_text(span.end),
    }
    return shlex.join(["recorder", command, *(f"--{name}={value}" for name, value in options.items()), *more])

"""Tells a file's format from its first lines."""

from recorder.operate.importer.cryptofeed import is_record
from recorder.operate.importer.files import CaptureFile
from recorder.operate.importer.formats import COLLECTOR_STAMP, TARDIS_STAMP, time_of_bare_frame
from recorder.operate.importer.history_text import identify


def first_line(file: CaptureFile) -> bytes | None:
    return next((line.strip() for _, line in file.lines() if line.strip()), None)


def format_of(file: CaptureFile) -> str | None:
    line = first_line(file) or b""
    if TARDIS_STAMP.match(line) or (line.startswith(b"{") and b'"localTimestamp"' in line):
        return "tardis"
    if COLLECTOR_STAMP.match(line):
        return "hftbacktest"
    if is_record(line):
        return "cryptofeed"
    if time_of_bare_frame(line) or identify(file):
        return "history"
    return None

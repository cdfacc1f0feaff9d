"""`import` inside the test's own process."""

from recorder.operate.importer.importing import import_files
from recorder.operate.importer.request import ImportRequest


def import_captures(folder, paths, file_format=None, exchange=None, market=None, symbol=None, undo=False):
    request = ImportRequest.parse(file_format, exchange, market, symbol, is_undo=undo)
    return import_files(folder, list(paths), request)

"""Logging to stderr: one line a record, with journald's priorities, and no floods."""

import logging
import os
import sys
import time

_BURST = 10  # lines of one kind
_PERIOD = 300  # in this many seconds
_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class FloodFilter(logging.Filter):
    """Lets a burst of each kind of message through, and counts the rest into the next one."""

    def __init__(self) -> None:
        super().__init__()
        self._kinds: dict[object, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        # A message that starts with its subject, such as a feed, is counted apart for each.
        subject: object = ""
        if isinstance(record.args, tuple) and str(record.msg).startswith("%s: "):
            subject = record.args[0]
        kind = record.pathname, record.lineno, subject
        began, count = self._kinds.get(kind, (record.created, 0))
        note = " (more like this are being left out)" if count == _BURST - 1 else ""
        if not 0 <= record.created - began <= _PERIOD:
            note = f" ({count - _BURST} like this were left out)" if count > _BURST else ""
            began = record.created
            count = 0
        self._kinds[kind] = began, count + 1
        record.msg = f"{record.msg}{note}"
        return count < _BURST


class _Formatter(logging.Formatter):
    def __init__(self, *, journald: bool) -> None:
        super().__init__()
        self._journald = journald

    def format(self, record: logging.LogRecord) -> str:
        # Messages quote the venue, which must not be able to forge a line or move the cursor.
        text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in record.getMessage())
        lines = [text]
        if record.exc_info:
            lines += self.formatException(record.exc_info).splitlines()
        if self._journald:
            return "\n".join(f"<{_PRIORITIES.get(record.levelno, 2)}>{line}" for line in lines)
        stamp = time.strftime("%Y-%m-%d %H:%M:%SZ", time.gmtime(record.created))
        return f"{stamp} {record.levelname.lower():7} " + "\n".join(lines)


def _writes_to_journald() -> bool:
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def start_logging(level: int = logging.INFO) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(journald=_writes_to_journald()))
    handler.addFilter(FloodFilter())
    logging.raiseExceptions = False  # stderr may be a file on the disk that is full
    logger = logging.getLogger("recorder")
    logger.handlers = [handler]
    logger.setLevel(level)

"""Payloads as they are journalled: inflated if they came gzipped."""

from collections.abc import Iterator

from recorder.capture.transport.framing import TEXT
from recorder.journal.blocks import Kind
from recorder.venues.inflate import GZIP, inflate

_RUN_BYTES = 2**22  # a read full of well-packed frames must not be inflated all at once


def journal_runs(opcode: int, payloads: list[bytes]) -> Iterator[tuple[Kind, list[bytes]]]:
    as_sent = Kind.TEXT if opcode == TEXT else Kind.BINARY
    run: list[bytes] = []
    kind = as_sent
    size = 0
    for payload in payloads:
        inflated = inflate(payload) if payload.startswith(GZIP) else None
        own = as_sent if inflated is None else Kind.INFLATED
        if run and (own is not kind or size > _RUN_BYTES):
            yield kind, run
            run = []
            size = 0
        run.append(payload if inflated is None else inflated)
        kind = own
        size += len(run[-1])
    yield kind, run

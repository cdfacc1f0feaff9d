"""Takes WebSocket data frames (RFC 6455) out of a server's bytes, a whole read at a time."""

import struct
from typing import TypeAlias

from recorder.base.streams import MAX_FRAME_BYTES

TEXT, BINARY, CLOSE = 1, 2, 8
OPCODE_BITS = 0x0F
_FINAL = 0x80
_WHOLE = (_FINAL | TEXT, _FINAL | BINARY)
_middling_head = struct.Struct(">HH").unpack_from  # two bytes that end in 126, and the size

# In order of arrival: (TEXT or BINARY, payloads), (a control opcode, [the whole frame]), or
# (OVERSIZE, []) with the size in `Splitter.refused`, or (BROKEN, [what is wrong]) as the last.
Part: TypeAlias = tuple[int, list[bytes]]
OVERSIZE, BROKEN = -1, -2


def _take_alike(data: bytes, at: int, lead: int, run: list[bytes]) -> int:
    """In a flood, frame follows frame of one kind and of middling size. Returns where they end.

    It leaves at least two bytes, so that the caller always has a head to read.
    """
    last = len(data) - 4
    while at < last:
        found, size = _middling_head(data, at)
        if found != lead or at + size + 2 > last:
            break
        run.append(data[at + 4 : (at := at + 4 + size)])
    return at


class Splitter:
    """Text is not checked for UTF-8: a bad frame is the decoder's business, and no reason to hang up."""

    def __init__(self, limit: int = MAX_FRAME_BYTES) -> None:
        self.refused: list[int] = []
        self._limit = limit
        self._chunks: list[bytes] = []  # of an incomplete frame
        self._missing = 0
        self._skip = 0  # bytes of an oversize frame still to pass
        self._opcode = 0  # of the fragmented message under way
        self._fragments = bytearray()
        self._size = 0

    def feed(self, data: bytes) -> list[Part]:
        # Unless the socket is flooded, most reads are exactly one frame.
        if 129 < len(data) <= self._limit and data[0] in _WHOLE and data[1] == 126:  # noqa: SIM102
            if data[2] << 8 | data[3] == len(data) - 4 and not (self._skip or self._chunks or self._opcode):
                return [(data[0] & 15, [data[4:]])]
        if self._skip:
            skipped = min(self._skip, len(data))
            data, self._skip = data[skipped:], self._skip - skipped
        if self._chunks:
            self._chunks.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return []
            data, self._chunks = b"".join(self._chunks), []

        parts: list[Part] = []
        run: list[bytes] = []
        run_head, at, end, stop = -1, 0, len(data), 0
        fits_any = self._limit >= 2**16
        while at + 2 <= end:
            if fits_any and run_head >= 0:
                at = _take_alike(data, at, run_head << 8 | 126, run)
            head, size = data[at], data[at + 1]
            start = at + 2
            if size > 125:
                start += 2 if size == 126 else 8
                if size > 127:
                    return [*parts, (BROKEN, [b"the server masked a frame"])]
                if start > end:
                    break
                size = (
                    data[at + 2] << 8 | data[at + 3] if size == 126 else int.from_bytes(data[at + 2 : start])
                )
            stop = start + size
            if head == run_head and stop <= end and size <= self._limit:
                run.append(data[start:stop])
            elif fault := self._fault(head, size):
                return [*parts, (BROKEN, [fault.encode()])]
            elif not head & CLOSE and self._size + size > self._limit:
                self._skip, run_head = max(0, stop - end), -1
                self._fragment(head, b"", size, parts)
            elif stop > end:
                break
            elif head & CLOSE:
                parts.append((head & 15, [data[at:stop]]))
                run_head = -1
            elif head & _FINAL and not self._opcode:
                run, run_head = [data[start:stop]], head
                parts.append((head & 15, run))
            else:
                run_head = -1
                self._fragment(head, data[start:stop], size, parts)
            at = stop
        if at < end:
            self._chunks, self._missing = [data[at:]], stop - end
        return parts

    def _fault(self, head: int, size: int) -> str | None:
        opcode = head & 15
        if head & 0x70 or opcode not in (0, TEXT, BINARY, CLOSE, 9, 10):
            return f"a frame starts with the invalid byte {head:#x}"
        if opcode & CLOSE:
            return "a control frame is fragmented or too long" if size > 125 or not head & _FINAL else None
        return "fragments are out of order" if bool(opcode) == bool(self._opcode) else None

    def _fragment(self, head: int, payload: bytes, size: int, parts: list[Part]) -> None:
        self._opcode, self._size = self._opcode or head & 15, self._size + size
        if self._size > self._limit:
            self._fragments.clear()
        else:
            self._fragments += payload
        if head & _FINAL:
            if self._size > self._limit:
                self.refused.append(self._size)
                parts.append((OVERSIZE, []))
            else:
                parts.append((self._opcode, [bytes(self._fragments)]))
            self._opcode, self._fragments, self._size = 0, bytearray(), 0

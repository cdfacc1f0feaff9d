"""Takes WebSocket data frames (RFC 6455) out of a server's bytes, a whole read at a time."""

import struct
from typing import TypeAlias

from recorder.base.streams import MAX_FRAME_BYTES

TEXT, BINARY, CLOSE = 1, 2, 8
OPCODE_BITS = 0x0F
_FINAL = 0x80
_CONTROL = 0x08  # set in the opcode of a close, a ping or a pong
_NO_RUN = -1
_RESERVED_BITS = 0x70
_CONTINUATION, _PING, _PONG = 0, 9, 10
_TWO_BYTE_SIZE = 126  # in a head's second byte, in place of the size
_EIGHT_BYTE_SIZE = 127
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
        start = at + 4
        stop = start + size
        if found != lead or stop - 2 > last:
            break
        run.append(data[start:stop])
        at = stop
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
        if 129 < len(data) <= self._limit and data[0] in _WHOLE and data[1] == _TWO_BYTE_SIZE:
            is_between_frames = not (self._skip or self._chunks or self._opcode)
            if is_between_frames and data[2] << 8 | data[3] == len(data) - 4:
                return [(data[0] & OPCODE_BITS, [data[4:]])]
        if self._skip:
            skipped = min(self._skip, len(data))
            data = data[skipped:]
            self._skip -= skipped
        if self._chunks:
            self._chunks.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return []
            data = b"".join(self._chunks)
            self._chunks = []
        return self._split(data)

    def _split(self, data: bytes) -> list[Part]:
        """`data` starts with a frame's head."""
        parts: list[Part] = []
        run: list[bytes] = []  # the payloads of the last part
        run_head = _NO_RUN  # the first byte of each of their frames
        at = stop = 0
        end = len(data)
        allows_middling = self._limit >= 2**16
        while at + 2 <= end:
            if allows_middling and run_head != _NO_RUN:
                at = _take_alike(data, at, run_head << 8 | _TWO_BYTE_SIZE, run)
            head = data[at]
            size = data[at + 1]
            start = at + 2
            if size >= _TWO_BYTE_SIZE:
                if size > _EIGHT_BYTE_SIZE:
                    return [*parts, (BROKEN, [b"the server masked a frame"])]
                start += 2 if size == _TWO_BYTE_SIZE else 8
                if start > end:
                    break
                size = int.from_bytes(data[at + 2 : start])
            stop = start + size
            if head == run_head and stop <= end and size <= self._limit:
                run.append(data[start:stop])
            elif fault := self._fault(head, size):
                return [*parts, (BROKEN, [fault.encode()])]
            elif not head & _CONTROL and self._size + size > self._limit:
                self._skip = max(0, stop - end)
                run_head = _NO_RUN
                self._take_fragment(head, b"", size, parts)
            elif stop > end:
                break
            elif head & _CONTROL:
                parts.append((head & OPCODE_BITS, [data[at:stop]]))
                run_head = _NO_RUN
            elif head & _FINAL and not self._opcode:
                run = [data[start:stop]]
                run_head = head
                parts.append((head & OPCODE_BITS, run))
            else:
                run_head = _NO_RUN
                self._take_fragment(head, data[start:stop], size, parts)
            at = stop
        if at < end:
            self._chunks = [data[at:]]
            self._missing = stop - end
        return parts

    def _fault(self, head: int, size: int) -> str | None:
        opcode = head & OPCODE_BITS
        if head & _RESERVED_BITS or opcode not in (_CONTINUATION, TEXT, BINARY, CLOSE, _PING, _PONG):
            return f"a frame starts with the invalid byte {head:#x}"
        if opcode & _CONTROL:
            is_valid = size < _TWO_BYTE_SIZE and head & _FINAL
            return None if is_valid else "a control frame is fragmented or too long"
        is_under_way = self._opcode != 0
        return None if (opcode == _CONTINUATION) == is_under_way else "fragments are out of order"

    def _take_fragment(self, head: int, payload: bytes, size: int, parts: list[Part]) -> None:
        self._opcode = self._opcode or head & OPCODE_BITS
        self._size += size
        is_oversize = self._size > self._limit
        if is_oversize:
            self._fragments.clear()
        else:
            self._fragments += payload
        if head & _FINAL:
            if is_oversize:
                self.refused.append(self._size)
                parts.append((OVERSIZE, []))
            else:
                parts.append((self._opcode, [bytes(self._fragments)]))
            self._opcode = 0
            self._fragments = bytearray()
            self._size = 0

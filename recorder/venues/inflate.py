"""Gzipped frames, inflated in bounded memory."""

import zlib

from recorder.base.streams import MAX_FRAME_BYTES

GZIP = b"\x1f\x8b"


def inflate(payload: bytes) -> bytes | None:
    """None if it is damaged, or larger than a frame may be."""
    # The size in the trailer refuses an honest bomb for free; the cap below stops one that lies.
    size = int.from_bytes(payload[-4:], "little")
    if size > MAX_FRAME_BYTES:
        return None
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    try:
        content = inflater.decompress(payload, size + 1)
    except zlib.error:
        return None
    return content if inflater.eof and not inflater.unused_data else None

"""The CRC-32 by which a stored file is checked."""

import zlib
from typing import Any

import pyarrow as pa


def file_crc32(source: Any) -> int:
    crc = 0
    with pa.input_stream(source, compression=None) as stream:
        while chunk := stream.read(2**22):
            crc = zlib.crc32(chunk, crc)
    return crc

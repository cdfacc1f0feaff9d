"""The CRC-32 by which a stored file is checked."""

import zlib

import pyarrow as pa


def file_crc32(source: str | pa.NativeFile) -> int:
    crc = 0
    with pa.OSFile(source, "rb") if isinstance(source, str) else source as stream:
        while chunk := stream.read(2**22):
            crc = zlib.crc32(chunk, crc)
    return crc

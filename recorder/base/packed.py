"""A struct as MessagePack, in zstd with a checksum."""

from typing import TypeVar

import msgspec
import zstandard

T = TypeVar("T")


def pack(value: msgspec.Struct) -> bytes:
    return zstandard.ZstdCompressor(level=1, write_checksum=True).compress(msgspec.msgpack.encode(value))


def unpack(data: bytes, kind: type[T]) -> T:
    """Raises ValueError if it is damaged."""
    try:
        return msgspec.msgpack.decode(zstandard.decompress(data), type=kind)
    except (zstandard.ZstdError, msgspec.MsgspecError) as error:
        raise ValueError(str(error)) from None

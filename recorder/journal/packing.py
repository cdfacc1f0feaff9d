"""Recompresses a sealed segment in larger, grouped blocks. Its records stay the same, byte for byte."""

from collections.abc import Callable, Hashable, Iterator
from itertools import zip_longest
from pathlib import Path

from recorder.base import durable
from recorder.base.streams import Origin
from recorder.journal.blocks import Run, encode_block, read_blocks, tight_compressor
from recorder.journal.segments import Segment, is_private

PACKED_BYTES = 2 * 2**20


def pack(root: Path, segment: Segment, likeness: Callable[[bytes], Hashable]) -> int:
    """Returns the bytes saved. A damaged segment is left as it is, for `verify` to report."""
    path = root / segment.path
    old = path.read_bytes()
    compressor, packed = tight_compressor(), []
    runs: list[Run] = []
    origins: dict[int, Origin] = {}
    after = reached = segment.first - 1
    size = end = 0
    for block in read_blocks(old):
        if block.index.after != reached or block.index.groups is not None:
            return 0
        runs += block.runs()
        origins |= block.index.origins
        reached, end, size = block.last, block.end, size + sum(map(len, block.payloads))
        if size >= PACKED_BYTES or end == len(old):
            packed.append(
                compressor.compress(encode_block(runs, after, block.index.spacing, origins, likeness))
            )
            runs, after, size = [], reached, 0
    new = b"".join(packed)
    if reached != segment.last or end != len(old) or len(new) >= len(old):
        return 0
    if any(before != now for before, now in zip_longest(_runs(old), _runs(new))):
        raise AssertionError(f"packing would change {segment.path}")
    durable.write_file(path, new, private=is_private(segment.journal))
    return len(old) - len(new)


def _runs(data: bytes) -> Iterator[Run]:
    for block in read_blocks(data):
        yield from block.runs()

"""Recompresses a sealed segment in larger, grouped blocks. Its records stay the same, byte for byte."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple

from recorder.base import durable
from recorder.base.collector import collector_paused
from recorder.base.streams import Origin
from recorder.journal.blocks import (
    Block,
    Likeness,
    Run,
    encode_block,
    fast_compressor,
    read_blocks,
    split_blocks,
    tight_compressor,
)
from recorder.journal.segments import Segment, is_private

SMALL_BLOCK, LARGE_BLOCK = 2 * 2**20, 8 * 2**20  # inflated bytes, in a small segment and in a large one
_ALLOWANCE = 1.1  # by which a large segment may exceed its size at the tight setting
_TIGHT_COST = 2  # in CPU, beside regrouping at the fast setting


class _NotForPacking(Exception):
    """It is damaged, or packed already."""


class _Merged(NamedTuple):
    runs: list[Run]
    content: bytes  # the inflated block that holds them
    end: int  # in the old file


@collector_paused()
def pack(root: Path, segment: Segment, likeness: Likeness) -> int:
    """Returns the bytes saved. What is damaged is left as it is, for `verify` to report."""
    path = root / segment.path
    old = path.read_bytes()
    is_large = len(list(islice(split_blocks(old, LARGE_BLOCK), 4))) == 4
    try:
        merged = _regrouped(_sound_blocks(old, segment), LARGE_BLOCK if is_large else SMALL_BLOCK, likeness)
        new = b"".join(_compressed(merged, old, _ALLOWANCE if is_large else 0))
    except _NotForPacking:
        return 0
    if len(new) >= len(old):
        return 0
    durable.write_file(path, new, private=is_private(segment.journal))
    return len(old) - len(new)


def _sound_blocks(data: bytes, segment: Segment) -> Iterator[Block]:
    reached, end = segment.first - 1, 0
    for block in read_blocks(data):
        if block.index.after != reached or block.index.groups is not None:
            raise _NotForPacking
        reached, end = block.last, block.end
        yield block
    if reached != segment.last or end != len(data):
        raise _NotForPacking


def _regrouped(blocks: Iterable[Block], size: int, likeness: Likeness) -> Iterator[_Merged]:
    runs: list[Run] = []
    origins: dict[int, Origin] = {}
    first, filled = None, 0
    for block, following in pairwise(chain(blocks, [None])):
        assert block
        first = first or block.index
        runs += block.runs()
        origins |= block.index.origins
        filled += sum(map(len, block.payloads))
        if following is None or filled >= size:
            yield _Merged(runs, encode_block(runs, first.after, first.spacing, origins, likeness), block.end)
            runs, origins, first, filled = [], {}, None, 0


def _compressed(blocks: Iterator[_Merged], old: bytes, allowance: float) -> Iterator[bytes]:
    """Tightly, until the whole will be within `allowance` of the size that this would give.

    The rest is then left as it is or only regrouped, whichever gets there with less work.
    """
    tight, fast = tight_compressor(), fast_compressor()
    tight_size, fast_ratio, done = 0, 1.0, 0
    for number, block in enumerate(blocks):
        yield (packed := _checked(tight.compress(block.content), block))
        if not allowance:
            continue
        if number % 4 == 0:
            fast_ratio = len(fast.compress(block.content)) / (block.end - done)
        tight_size, rest, done = tight_size + len(packed), len(old) - block.end, block.end
        room = allowance * tight_size / done * len(old) - tight_size
        if rest <= room:
            yield old[done:]
            return
        saved_tightly = rest * (1 - tight_size / done)
        if rest * fast_ratio <= room and (rest - room) * _TIGHT_COST > saved_tightly:
            yield from (_checked(fast.compress(each.content), each) for each in blocks)


def _checked(packed: bytes, block: _Merged) -> bytes:
    if [list(each.runs()) for each in read_blocks(packed)] != [block.runs]:
        raise AssertionError("packing would change a segment")
    return packed

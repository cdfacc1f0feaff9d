"""Recompresses a sealed segment in larger, grouped blocks. Its records stay the same, byte for byte."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import TypeAlias

from recorder.base import durable
from recorder.base.collector import collector_paused
from recorder.base.streams import Origin
from recorder.journal.blocks import (
    Block,
    Run,
    encode_block,
    quick_compressor,
    read_blocks,
    split_blocks,
    tight_compressor,
)
from recorder.journal.segments import Segment, is_private

Likeness: TypeAlias = Callable[[bytes], Hashable]
TIGHT_BYTES, QUICK_BYTES = 2 * 2**20, 8 * 2**20  # of a block
_ALLOWANCE = 1.04  # by which a large segment may exceed its size at the tight setting


class _NotForPacking(Exception):
    """It is damaged, or packed already."""


@collector_paused()
def pack(root: Path, segment: Segment, likeness: Likeness) -> int:
    """Returns the bytes saved. A damaged segment is left as it is, for `verify` to report."""
    path = root / segment.path
    old = path.read_bytes()
    try:
        if (tight_share := _tight_share(old, likeness)) is None:
            return 0
        new = b"".join(_packed(_sound_blocks(old, segment), tight_share, likeness))
    except _NotForPacking:
        return 0
    if len(new) >= len(old):
        return 0
    durable.write_file(path, new, private=is_private(segment.journal))
    return len(old) - len(new)


def _tight_share(data: bytes, likeness: Likeness) -> float | None:
    """How much to compress tightly, which takes four times as long. None if it is small enough as it is."""
    pieces = list(split_blocks(data, QUICK_BYTES))
    if len(pieces) < 4 or not (sample := list(read_blocks(piece := pieces[len(pieces) // 2]))):
        return 1
    tight = sum(map(len, _packed(sample, 1, likeness)))
    if len(piece) <= _ALLOWANCE * tight:
        return None
    quick = len(quick_compressor().compress(_merged(sample, likeness)[1]))
    return max(0, quick - _ALLOWANCE * tight) / max(1, quick - tight)


def _sound_blocks(data: bytes, segment: Segment) -> Iterator[Block]:
    reached, end = segment.first - 1, 0
    for block in read_blocks(data):
        if block.index.after != reached:
            raise _NotForPacking
        reached, end = block.last, block.end
        yield block
    if reached != segment.last or end != len(data):
        raise _NotForPacking


def _packed(blocks: Iterable[Block], tight_share: float, likeness: Likeness) -> Iterator[bytes]:
    tight, quick, waiting = tight_compressor(), quick_compressor(), list[Block]()
    size = done = done_tight = 0
    for block, following in pairwise(chain(blocks, [None])):
        assert block
        if block.index.groups is not None:
            raise _NotForPacking
        waiting.append(block)
        size += sum(map(len, block.payloads))
        is_tight = tight_share > 0 and done_tight <= tight_share * done
        if following is None or size >= (TIGHT_BYTES if is_tight else QUICK_BYTES):
            runs, content = _merged(waiting, likeness)
            packed = (tight if is_tight else quick).compress(content)
            if [list(each.runs()) for each in read_blocks(packed)] != [runs]:
                raise AssertionError("packing would change a segment")
            yield packed
            waiting, size, done, done_tight = [], 0, done + size, done_tight + size * is_tight


def _merged(blocks: list[Block], likeness: Likeness) -> tuple[list[Run], bytes]:
    """Their runs, and the inflated block that holds them all."""
    runs: list[Run] = []
    origins: dict[int, Origin] = {}
    for block in blocks:
        runs += block.runs()
        origins |= block.index.origins
    return runs, encode_block(runs, blocks[0].index.after, blocks[0].index.spacing, origins, likeness)

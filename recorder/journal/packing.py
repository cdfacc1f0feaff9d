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

SMALL_BLOCK = 2 * 2**20  # inflated bytes
LARGE_BLOCK = 8 * 2**20  # in a segment that fills more than three of them
_ALLOWANCE = 1.1  # by which a large segment may exceed its size at the tight setting
_TIGHT_COST = 2  # the CPU of packing a block tightly, as a multiple of regrouping it at the fast setting


class _NotForPacking(Exception):
    """It is damaged, or packed already."""


class _Merged(NamedTuple):
    runs: list[Run]
    content: bytes  # the inflated block that holds them
    end: int  # in the old file


@collector_paused()
def pack(root: Path, segment: Segment, likeness: Likeness) -> int:
    """Returns the bytes saved. What is damaged is left as it is, for `verify` to report."""
    if segment.is_history:
        return 0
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
    reached = segment.first - 1
    end = 0
    for block in read_blocks(data):
        if block.index.after != reached or block.index.groups is not None:
            raise _NotForPacking
        reached = block.last
        end = block.end
        yield block
    if reached != segment.last or end != len(data):
        raise _NotForPacking


def _regrouped(blocks: Iterable[Block], size: int, likeness: Likeness) -> Iterator[_Merged]:
    runs: list[Run] = []
    origins: dict[int, Origin] = {}
    first = None  # the index of the first block in `runs`
    filled = 0
    for block, following in pairwise(chain(blocks, [None])):
        assert block
        first = first or block.index
        runs += block.runs()
        origins |= block.index.origins
        filled += sum(map(len, block.payloads))
        if following is None or filled >= size:
            yield _Merged(runs, encode_block(runs, first.after, first.spacing, origins, likeness), block.end)
            runs = []
            origins = {}
            first = None
            filled = 0


def _compressed(blocks: Iterator[_Merged], old: bytes, allowance: float) -> Iterator[bytes]:
    """Tightly, until the whole will be within `allowance` of the size that this would give.

    The rest is then left as it is or only regrouped, whichever gets there with less work.
    """
    tight = tight_compressor()
    fast = fast_compressor()
    done = 0  # bytes of `old`
    tight_size = 0  # what those have become
    fast_ratio = 1.0  # by which regrouping alone shrinks a block, from a sample
    for number, block in enumerate(blocks):
        packed = _checked(tight.compress(block.content), block)
        yield packed
        if not allowance:
            continue
        if number % 4 == 0:
            fast_ratio = len(fast.compress(block.content)) / (block.end - done)
        done = block.end
        tight_size += len(packed)
        tight_ratio = tight_size / done
        rest = len(old) - done
        room = allowance * tight_ratio * len(old) - tight_size  # what the rest may take
        if rest <= room:
            yield old[done:]
            return
        share_to_pack_tightly = (rest - room) / max(rest * (1 - tight_ratio), 1)
        if rest * fast_ratio <= room and share_to_pack_tightly * _TIGHT_COST > 1:
            for later in blocks:
                yield _checked(fast.compress(later.content), later)
            return


def _checked(packed: bytes, block: _Merged) -> bytes:
    if [list(read.runs()) for read in read_blocks(packed)] != [block.runs]:
        raise AssertionError("packing would change a segment")
    return packed

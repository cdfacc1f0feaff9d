"""Decodes a run of a segment's blocks, with no state but its arguments."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from recorder.arrays.groups import lengths, offsets
from recorder.base.collector import collector_paused
from recorder.base.settings import Numbers
from recorder.base.streams import Origin
from recorder.journal.blocks import Block, Kind, read_blocks
from recorder.journal.events import Event, decode_event
from recorder.roll.stitch.shares import Share
from recorder.venues import decoder_of
from recorder.venues.decoding import Decoded, UndecodedFrames, decode_frames
from recorder.venues.shapes import Route

PIECE_BYTES = 8 * 2**20  # decoding is quickest on what fits the processor's cache
BATCH_BYTES = 24 * 2**20  # stitching has a cost per stream and batch


@dataclass
class Decoding:
    numbers: Numbers
    progress: Callable[[int], None] | None = None  # is told the journal bytes done
    share: Share | None = None  # only these streams
    level_texts: bool = False  # see `decode_frames`
    is_wanted: Callable[[Route], bool] | None = None  # likewise


@dataclass
class Piece:
    decoded: Decoded
    events: list[tuple[int, Event]]
    spans: list[tuple[int, int]]  # per intact block: the time before its first record, and of its last
    heard: dict[int, int]  # when each connection last received anything
    filled: int  # bytes of records in the segment, up to this piece's end
    cuts: list[int]  # the times of the records that fill a batch


def decode_piece(
    exchange: str, data: bytes, decoding: Decoding, after: int, conn_base: int, filled: int
) -> Piece:
    """Decode the records later than `after`. `conn_base` makes connection numbers unique."""
    with collector_paused():
        return _decode(exchange, read_blocks(data), decoding, after, conn_base, filled)


def _decode(
    exchange: str, blocks: Iterable[Block], decoding: Decoding, after: int, conn_base: int, filled: int
) -> Piece:
    spans: list[tuple[int, int]] = []
    payloads: list[bytes] = []
    columns = []
    origins = {}
    cuts = []
    reached = 0
    share = decoding.share
    for block in blocks:
        index = block.index
        if index.after < reached:  # a repeated block
            continue
        reached = block.last
        before = filled
        filled = filled + sum(map(len, block.payloads))
        if reached <= after:
            continue
        spans.append((index.after, reached))
        count = np.array(index.count)
        within = np.arange(len(block.payloads)) - np.repeat(np.cumsum(count) - count, count)
        ts = np.repeat(np.cumsum(index.delay) + index.after, count) + within * index.spacing
        if before // BATCH_BYTES < filled // BATCH_BYTES:
            full = (before + offsets(lengths(block.payloads))) // BATCH_BYTES
            cuts += ts[(full[1:] > full[:-1]) & (ts > after)].tolist()
        conn = np.repeat(index.conn, count)
        kind = np.repeat(index.kind, count)
        own = share.own_records(block, conn_base, conn, kind) if share else np.ones(len(ts), bool)
        payloads += compress(block.payloads, own.tolist()) if share else block.payloads
        columns.append((ts, conn, kind, own))
        origins.update(index.origins)
    if not spans:
        return Piece(Decoded(), [], [], {}, filled, [])

    ts, conn, kind, own = map(np.concatenate, zip(*columns, strict=True))
    received = (kind <= Kind.REPLY) & (ts > after)
    conns, from_end = np.unique(conn[received][::-1], return_index=True)
    heard = dict(zip((conns + conn_base).tolist(), ts[received][::-1][from_end].tolist(), strict=True))
    ts = ts[own]
    conn = conn[own]
    kind = kind[own]
    received = received[own]
    noted = np.flatnonzero((kind == Kind.EVENT) & (ts > after)).tolist()
    events = [(int(ts[at]), decode_event(payloads[at])) for at in noted]
    if share:
        events = [(at, share.own_event(event)) for at, event in events]
    origin_of = {number: origins.get(number, Origin()) for number in conns.tolist()}
    frames = UndecodedFrames(
        ts=ts[received],
        conn=conn[received] + conn_base,
        is_reply=kind[received] == Kind.REPLY,
        origins=list(map(origin_of.__getitem__, conn[received].tolist())),
        payloads=list(compress(payloads, received.tolist())),
    )
    decoded = decode_frames(
        decoder_of(exchange),
        frames,
        decoding.numbers,
        level_texts=decoding.level_texts,
        is_wanted=decoding.is_wanted,
    )
    if share:
        share.require(decoded)
    return Piece(decoded, events, spans, heard, filled, cuts)

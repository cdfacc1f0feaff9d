"""What is written comes back, and damage costs only the block that it hits."""

import io
import shutil
import subprocess
from unittest import mock

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from recorder import RecorderError
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import DAY, MINUTE
from recorder.journal import packing
from recorder.journal.blocks import Kind, encode_block, fast_compressor, read_blocks, split_blocks, split_file
from recorder.journal.packing import pack
from recorder.journal.reader import Damage, journal_records, segment_pieces, segment_records
from recorder.journal.recovery import recover
from recorder.journal.segments import all_segments
from recorder.venues import venue_of
from tests.bench.market import write_market
from tests.harness import frames
from tests.harness.journals import NOON, Script


def write_blocks(data, count=6):
    script = Script(data)
    for number in range(count):
        script.send(frames.bitget_trades(2 * number + 1), frames.bitget_trades(2 * number + 2))
        script.flush()
    return script


@given(
    st.lists(st.lists(st.binary(max_size=30) | st.just(b"a\nb"), min_size=1, max_size=4), min_size=1),
    st.booleans(),
)
def test_any_payloads_survive_a_block(batches, grouped):
    runs = [(100 + 10 * at, at % 3, Kind.BINARY, payloads) for at, payloads in enumerate(batches)]
    (block,) = read_blocks(
        fast_compressor().compress(encode_block(runs, 7, 1, {}, bytes.strip if grouped else None))
    )
    assert list(block.runs()) == runs


FRAMES = st.binary(min_size=1, max_size=60).map(fast_compressor().compress)
NESTED = st.lists(FRAMES, min_size=2, max_size=3).map(b"".join).map(fast_compressor().compress)
TORN = st.tuples(FRAMES, st.integers(0, 20)).map(lambda each: each[0][: each[1]])


@given(st.lists(FRAMES | NESTED | TORN | st.binary(max_size=9)), st.integers(1, 150), st.integers(1, 99))
def test_a_file_is_cut_into_the_same_pieces_as_its_bytes(parts, size, read_size):
    data = b"".join(parts)
    with mock.patch("recorder.journal.blocks._READ_BYTES", read_size):
        assert list(split_file(io.BytesIO(data), size)) == list(split_blocks(data, size))


def test_a_segment_that_is_packed_while_it_is_read_is_read_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.journal.blocks._READ_BYTES", 100)
    write_blocks(tmp_path, 200).stop()
    folder = LocalFolder(tmp_path)
    (segment,) = all_segments(folder, "bitget")
    whole, pieces = folder.read(segment.path), segment_pieces(folder, segment, 1)
    first = next(pieces)
    assert pack(tmp_path, segment, bytes.strip) > 0
    assert first + b"".join(pieces) == whole


def test_a_segment_cut_at_every_byte_recovers_exactly_its_whole_blocks(tmp_path):
    write_blocks(tmp_path, 3).crash()
    folder = LocalFolder(tmp_path)
    (segment,) = all_segments(folder, "bitget")
    whole = folder.read(segment.path)
    blocks = list(read_blocks(whole))
    for size in range(len(whole) + 1):
        (tmp_path / segment.path).write_bytes(whole[:size])
        recover(folder, "bitget")
        (sealed,) = all_segments(folder, "bitget")
        expected = [record for block in blocks if block.end <= size for record in block.records()]
        assert not sealed.is_open
        assert list(segment_records(folder, sealed)) == (
            expected or [Damage(segment.first - 1, segment.first)]
        )
        (tmp_path / sealed.path).unlink()


def test_a_flipped_byte_costs_only_its_block_and_is_never_silent(tmp_path):
    write_blocks(tmp_path, 3).stop()
    folder = LocalFolder(tmp_path)
    (segment,) = all_segments(folder, "bitget")
    whole, records = folder.read(segment.path), list(segment_records(folder, segment))
    for block in read_blocks(whole):
        for at in range(block.start, block.end):
            (tmp_path / segment.path).write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
            before = [record for record in records if record.ts <= block.index.after]
            after = [record for record in records if record.ts > block.last]
            assert list(segment_records(folder, segment)) == [
                *before,
                Damage(block.index.after, block.last),
                *after,
            ]


@pytest.mark.skipif(not shutil.which("zstd"), reason="needs the zstd command")
def test_the_zstd_command_reads_a_segment(tmp_path):
    write_blocks(tmp_path).stop()
    (path,) = tmp_path.glob("journal/bitget/2026-03-02/*.zst")
    assert subprocess.run(["zstd", "-qt", path]).returncode == 0
    assert subprocess.run(["zstd", "-dc", path], capture_output=True).stdout.count(b'"tradeId"') == 12


def test_segments_tile_time_and_are_cut_at_midnight(tmp_path):
    midnight = NOON - NOON % DAY + DAY
    with Script(tmp_path, start=midnight - 10 * MINUTE, every=7 * MINUTE) as script:
        for number in range(1, 20):
            script.send(frames.bitget_trades(number))
            script.wait(60)
    segments = list(all_segments(LocalFolder(tmp_path), "bitget"))
    assert [each.first for each in segments[1:]] == [each.last + 1 for each in segments[:-1]]
    assert midnight in [each.first for each in segments]
    times = [record.ts for _, record in journal_records(LocalFolder(tmp_path), "bitget")]
    assert times == sorted(set(times))


def test_packing_shrinks_a_segment_and_changes_no_record(tmp_path):
    write_blocks(tmp_path, 40).stop()
    folder = LocalFolder(tmp_path)
    (segment,) = all_segments(folder, "bitget")
    before = list(segment_records(folder, segment))
    assert pack(tmp_path, segment, venue_of("bitget").likeness) > 0
    assert list(segment_records(folder, segment)) == before


def test_a_newer_format_is_refused_and_not_taken_for_damage():
    block = zstandard.ZstdCompressor(write_checksum=True).compress(b'{"format":2}\nwhatever\n')
    with pytest.raises(RecorderError, match=r"format 2.*upgrade"):
        list(read_blocks(block))


@pytest.mark.parametrize("tight_cost", [0, 99])  # the rest is then left as it is, or regrouped
def test_a_large_segment_is_packed_only_as_tightly_as_its_allowance_asks(tmp_path, monkeypatch, tight_cost):
    write_market(tmp_path, 10, 100)
    segment = max(all_segments(folder := LocalFolder(tmp_path), "bitget"))
    path, before = tmp_path / segment.path, list(segment_records(folder, segment))
    live, sizes, likeness = path.read_bytes(), [], venue_of("bitget").likeness
    monkeypatch.setattr(packing, "LARGE_BLOCK", 2**19)
    monkeypatch.setattr(packing, "_TIGHT_COST", tight_cost)
    for allowance in (0, 1.06, 9):
        path.write_bytes(live)
        monkeypatch.setattr(packing, "_ALLOWANCE", allowance)
        sizes.append(len(live) - pack(tmp_path, segment, likeness))
        assert sizes[-1] == path.stat().st_size and list(segment_records(folder, segment)) == before
        assert pack(tmp_path, segment, likeness) == 0
    assert sizes[0] < sizes[1] <= min(1.08 * sizes[0], sizes[2]) and sizes[2] < len(live)
    assert path.read_bytes().endswith(live[len(live) // 2 :])


def test_packing_the_start_of_a_segment_keeps_damage_further_on_in_view(tmp_path, monkeypatch):
    write_market(tmp_path, 10, 100)
    segment = max(all_segments(folder := LocalFolder(tmp_path), "bitget"))
    content = bytearray((tmp_path / segment.path).read_bytes())
    content[-len(content) // 4] ^= 1
    (tmp_path / segment.path).write_bytes(content)
    before = list(segment_records(folder, segment))
    monkeypatch.setattr(packing, "LARGE_BLOCK", 2**19)
    for allowance, is_packed in ((0, False), (9, True)):
        monkeypatch.setattr(packing, "_ALLOWANCE", allowance)
        assert (pack(tmp_path, segment, venue_of("bitget").likeness) > 0) == is_packed
        assert list(segment_records(folder, segment)) == before
    assert sum(isinstance(each, Damage) for each in before) == 1

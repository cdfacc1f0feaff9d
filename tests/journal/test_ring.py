import mmap
import os
import stat
from contextlib import asynccontextmanager, closing

import pytest
import trio

from recorder.journal import ring
from recorder.journal.blocks import Kind
from recorder.journal.ring import FAREWELL, SOCKET_PATH, Overtaken, RingReader, RingWriter
from recorder.journal.writer import Journal
from recorder.operate.daemon.followers import Followers
from tests.harness.daemons import until


@asynccontextmanager
async def offered(root):
    (root / "run").mkdir(parents=True)
    journals = {name: Journal(root, name) for name in ("bitget", "bitget-private")}
    async with trio.open_nursery() as nursery:
        nursery.start_soon(Followers(root, journals).serve)
        await until((root / SOCKET_PATH).exists)
        yield journals
        nursery.cancel_scope.cancel()
    for journal in journals.values():
        journal.close()


def add(journal, *payloads):
    journal.add(journal.clock.now(), 1, Kind.TEXT, list(payloads))


def frames(reader):
    return [payload for entry in reader.read() if entry.kind == Kind.TEXT for payload in entry.payloads]


async def test_only_public_records_pass_and_only_while_someone_follows(tmp_path):
    root = tmp_path / ("long" * 40)
    async with offered(root) as journals:
        public, private = journals.values()
        add(public, b"before")
        assert public._composer.tap is None
        with closing(await trio.to_thread.run_sync(RingReader, root)) as reader:
            add(private, b"secret")
            add(public, b"one", b"two")
            assert frames(reader) == [b"one", b"two"] and list(reader.journals) == ["bitget"]
            assert reader.last_word() is None
        await until(lambda: public._composer.tap is None)
        reader = await trio.to_thread.run_sync(RingReader, root)
    with closing(reader):
        assert reader.last_word() == FAREWELL and not (root / SOCKET_PATH).exists()


async def test_a_reader_goes_round_the_ring_and_notices_being_overtaken(tmp_path, monkeypatch):
    monkeypatch.setattr(ring, "RING_BYTES", 1000)
    async with offered(tmp_path) as journals:
        for too_much in ([b"x" * 300] * 4, [b"x" * 5000]):
            with closing(await trio.to_thread.run_sync(RingReader, tmp_path)) as reader:
                for size in range(1, 300, 7):
                    add(journals["bitget"], b"y" * size)
                    assert frames(reader) == [b"y" * size]
                for payload in too_much:
                    add(journals["bitget"], payload)
                with pytest.raises(Overtaken):
                    reader.read()


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o666), (0o027, 0o660), (0o077, 0o600)])
async def test_whoever_may_read_the_journal_may_connect(tmp_path, umask, mode):
    before = os.umask(umask)
    try:
        async with offered(tmp_path):
            await until(lambda: stat.S_IMODE((tmp_path / SOCKET_PATH).stat().st_mode) == mode)
    finally:
        os.umask(before)


def test_the_descriptor_that_a_follower_gets_cannot_change_the_ring():
    with closing(RingWriter()) as writer:
        with pytest.raises(PermissionError):
            mmap.mmap(writer.descriptor, 0)
        with pytest.raises(PermissionError):
            os.ftruncate(writer.descriptor, 0)

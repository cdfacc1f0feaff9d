"""Shares that take whole connections must give the rows of a roll in one piece."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import MINUTE
from recorder.journal import composer
from recorder.roll import roller, workers
from recorder.roll.stitch.shares import Share
from recorder.venues import EXCHANGES
from recorder.venues.simulator import open_simulator
from tests.harness import frames
from tests.harness.daemons import all_live, capturing, feed
from tests.harness.journals import Script, every_table, roll, table
from tests.harness.truth import all_channels

SYMBOLS = [f"S{number}USDT" for number in range(8)]


def roll_in_shares(data, exchange, monkeypatch):
    """Checks the rows. Returns the frames that were looked into, and the stretches that were rolled whole."""
    roll(whole := shutil.copytree(data, data.with_name("whole")))
    looked, undivided, has_frame, roll_stretch = set(), [], Share._has_frame, roller.roll_stretch

    def look(share, payload, origin, is_reply):
        looked.update([] if is_reply else [payload])
        return has_frame(share, payload, origin, is_reply)

    monkeypatch.setattr(workers, "SHARE_BYTES", 1)
    monkeypatch.setattr(Share, "_has_frame", look)
    monkeypatch.setattr(roller, "roll_stretch", lambda *a, **k: undivided.append(roll_stretch(*a, **k)))
    with ThreadPoolExecutor(1) as executor:
        roller.Roller(LocalFolder(data), exchange, "float").roll(workers=workers.Pool(executor, 2))
    assert every_table(data) == every_table(whole)
    return looked, undivided


def trade(number, at):
    return frames.bitget_trades(number, symbol=SYMBOLS[at])


def unannounced(script):
    script._open[1][1][Stream("spot", SYMBOLS[1], "trade")] = None
    script.send(trade(2, 1), conn=1)


# Connections 1 and 2 carry the first two symbols, and fall to different shares.
CHANGES = {
    "none": (lambda script: script.send(trade(2, 1), conn=2), False, False),
    "noise": (lambda script: script.send(b"noise", trade(2, 1), conn=2), False, False),
    "a new connection": (lambda script: script.send(trade(2, 1), conn=script.connect()), False, False),
    "a stream of another share": (lambda script: script.send(trade(1, 1), trade(2, 1), conn=1), True, False),
    "a frame that was not asked for": (unannounced, False, True),
}


@pytest.mark.parametrize("change", CHANGES)
def test_frames_are_looked_into_only_on_a_connection_of_several_shares(tmp_path, monkeypatch, change):
    act, is_looked_into, is_undivided = CHANGES[change]
    with Script(data := tmp_path / "data", every=MINUTE) as script:
        for at in range(len(SYMBOLS)):
            script.send(trade(1, at), conn=script.connect())
        script.wait(60)
        script.flush()
        act(script)
        for at in range(len(SYMBOLS)):
            script.send(trade(3, at), conn=at + 1)
    looked, undivided = roll_in_shares(data, "bitget", monkeypatch)
    assert (bool(looked), bool(undivided)) == (is_looked_into, is_undivided)
    assert len(table(data, "bitget", "trades")) == 17


@pytest.mark.parametrize("exchange", EXCHANGES)
async def test_every_venues_recording_is_shared_out(fast_clock, tmp_path, monkeypatch, exchange):
    monkeypatch.setattr(composer, "SEGMENT_BYTES", 20_000)
    async with open_simulator(rate=0, extra_symbols=8) as sim:
        venue = sim[exchange]
        feeds = [feed(venue, all_channels(venue), [symbol]) for symbol in venue.symbols()[:8]]
        async with capturing(tmp_path, *feeds) as capture:
            await all_live(capture)
            for _ in range(3):
                venue.step(3)
                await trio.sleep(1)
    looked, undivided = roll_in_shares(tmp_path / "data", exchange, monkeypatch)
    assert len(table(tmp_path / "data", exchange, "trades").symbol.unique()) == 8 and not undivided
    assert not looked

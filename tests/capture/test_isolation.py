"""No exception in one venue's code, or in a side task, ends the capture of another."""

import inspect
from contextlib import ExitStack
from unittest import mock

import pytest
import trio

from recorder.capture.capture import open_capture
from recorder.capture.config.file import read_config
from recorder.venues import venue_of
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, feed, until
from tests.harness.truth import gaps_of, key_of, landed_trades

FAULTY = venue_of("binance")  # it supplies more kinds of object than any other
# These only read a config, which is done before capture starts.
CONFIG_ONLY = {"channel", "channels", "candle_channels", "candle_words", "locate", "perpetual", "symbol"}
CONFIG_ONLY |= {"perpetual_market", "dated_contract"}


def hooks():
    owners = (type(FAULTY), FAULTY.client, *map(type, (FAULTY.subscribing, FAULTY.snapshots, FAULTY.history)))
    for owner in (*owners, type(FAULTY.polls)):
        for name, _ in inspect.getmembers(owner, inspect.isfunction):
            is_constructor = name == "__init__" and owner is FAULTY.client
            is_config = owner is type(FAULTY) and name in CONFIG_ONLY
            if is_constructor or not (name.startswith("_") or is_config):
                yield pytest.param(owner, name, id=f"{owner.__name__}.{name}")
    for side_task in ("listing.InstrumentList._save", "outages.Outages._write", "outages.Outages._settle"):
        yield pytest.param(None, f"recorder.capture.{side_task}", id=side_task)


def raising(owner, name):
    if owner:
        return mock.patch.object(owner, name, side_effect=ZeroDivisionError("a bug"))
    return mock.patch(name, side_effect=ZeroDivisionError("a bug"))


async def record_beside(tmp_path, fault, *, from_the_start):
    async with open_simulator(rate=0) as sim:
        faulty, sound = sim["binance"], sim["bybit"]
        tables = [feed(faulty, ["aggTrade", "books", "openInterest"], ["BTC*"], "usdt-futures"), feed(sound)]
        config = read_config({"feed": tables}, tmp_path)
        with ExitStack() as stack:
            if from_the_start:
                stack.enter_context(fault)
            async with open_capture(config) as capture:
                await until(lambda: sound.connections and sound.connections[0].topics, step=0.5)
                if not from_the_start:
                    await all_live(capture)
                    stack.enter_context(fault)
                    await capture.reconfigure(config)
                for second in range(4):
                    sim.step(3)
                    await trio.sleep(1)
                    assert capture.status()[1].state == "live"
                    if second == 1:
                        faulty.cut_all()
    assert len(sound.connects) == 1 and not gaps_of(tmp_path / "data", "bybit")
    assert set(landed_trades(tmp_path / "data", "bybit")) == set(map(key_of, sound.produced)) != set()


@pytest.mark.parametrize(("owner", "name"), list(hooks()))
async def test_a_hook_that_raises_ends_no_other_venue(fast_clock, tmp_path, owner, name):
    await record_beside(tmp_path / "later", raising(owner, name), from_the_start=False)
    if owner:  # a side task's code is every venue's
        await record_beside(tmp_path / "first", raising(owner, name), from_the_start=True)


async def test_the_faulty_venue_is_reported_and_recovers(fast_clock, tmp_path):
    async with open_simulator(rate=1) as sim:
        config = read_config({"feed": [feed(sim["binance"], ["trades", "books"])]}, tmp_path)
        with ExitStack() as stack:
            stack.enter_context(raising(type(FAULTY), "url"))
            async with open_capture(config) as capture:
                await until(lambda: capture.status()[0].state == "down")
                assert "internal error: a bug" in capture.status()[0].error
                await trio.sleep(2)
                stack.close()
                await all_live(capture)
    assert {gap.detail for gap in gaps_of(tmp_path / "data")} == {"internal error: a bug"}

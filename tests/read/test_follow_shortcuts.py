"""A follower's shortcuts change no event: it makes them from the working layout, and skips some frames."""

import random
from collections import Counter

import pytest
import trio
import trio.testing

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.base.times import FOREVER
from recorder.journal.blocks import read_blocks
from recorder.journal.ring import RingEntry
from recorder.journal.segments import all_segments
from recorder.read.order.time_merge import Slice, in_replay_order
from recorder.read.present.event_builder import events_of
from recorder.read.present.working_events import working_events
from recorder.read.scan.journal_index import JournalIndex
from recorder.read.scan.live_rows import LiveRows
from recorder.read.scan.working_rows import WorkingRows
from recorder.read.select import Selection, choose_tables
from recorder.roll.stitch.state import State
from recorder.roll.stitch.stitcher import Stitcher
from recorder.roll.stitch.timeline import Decoding, batches
from recorder.roll.stitch.trades import no_stored_trades
from recorder.venues import EXCHANGES, decoder_of
from recorder.venues.simulator import open_simulator
from tests.harness import frames
from tests.harness.daemons import all_live, capturing, feed
from tests.harness.journals import Script
from tests.harness.truth import all_channels


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("working")

    async def record():
        async with open_simulator(rate=0) as sim:
            feeds = [feed(venue, all_channels(venue), ["BTC/USDT", "ETH/USDT"]) for venue in sim]
            feeds += [
                feed(sim["bge"], ["percent10"]),
                feed(sim["binance"], ["aggTrade"], ["BTC/USDT", "SOL/USDT"]),
                feed(sim["okx"], ["trades", "liquidations"], ["BTC/USDT:USDT", "ETH/USDT:USDT"], "swap"),
            ]
            async with capturing(folder, *feeds) as capture:
                await all_live(capture)
                await trio.sleep(2)
                for step in range(20):
                    if step == 10:
                        for venue in sim:
                            venue.cut_all()
                        await trio.sleep(5)
                    sim.step()
                    await trio.sleep(0.1)

    trio.run(record, clock=trio.testing.MockClock(autojump_threshold=0.003))
    return folder / "data"


def working_slices(data, exchange, numbers, ends):
    folder = LocalFolder(data)
    segments = list(all_segments(folder, exchange))
    stitcher = Stitcher(exchange, numbers, State(), no_stored_trades)
    tables = decoder_of(exchange).tables
    continued = dict.fromkeys(segments, False)
    for end in ends:
        after = stitcher.state.through
        for batch in batches(folder, segments, continued, after, end, Decoding(numbers), stitcher.stream_id):
            made = {
                (exchange, name): WorkingRows(exchange, tables[name], numbers, rows, stitcher.state.streams)
                for name, rows in stitcher.stitch(batch).items()
            }
            yield Slice(batch.end, {}, [made[key] for key in in_replay_order(made)])


def same_both_ways(piece):
    events = [event for batch in events_of(piece) for event in batch]
    expected = [event for batch in events_of(piece.published()) for event in batch]
    assert list(map(repr, events)) == list(map(repr, expected))  # so that 1.50 differs from 1.5
    return events


@pytest.mark.parametrize("numbers", ["float", "decimal"])
@pytest.mark.parametrize("exchange", EXCHANGES)
def test_every_venues_events_are_the_same_both_ways(data, exchange, numbers):
    times = [event.ts_recv for event in Archive(data).replay(exchange, table="books")]
    ends = [*sorted(random.Random(1).sample(times, 3)), FOREVER]
    kinds = Counter(
        event.type
        for piece in working_slices(data, exchange, numbers, ends)
        for event in same_both_ways(piece)
    )
    assert {"trade", "book", "ticker", "gap", "loss"} <= set(kinds)


def followed(data, exchange, empty, table=None, **words):
    """The journal's records as a ring would bring them, twenty runs at a time."""
    (segment,) = all_segments(LocalFolder(data), exchange)
    entries = [
        RingEntry(exchange, ts, conn, kind, block.index.origins.get(conn), payloads)
        for block in read_blocks((data / segment.path).read_bytes())
        for ts, conn, kind, payloads in block.runs()
    ]
    journal = JournalIndex(LocalFolder(empty), exchange, "float")
    tables = choose_tables(table, losses=table is None)
    live = LiveRows(LocalFolder(empty), journal, segment.source, tables, Selection.parse(**words))
    made = [working_events(live.take(entries[at : at + 20])) for at in range(0, len(entries), 20)]
    return sorted(repr(event) for events in made for event in events)


@pytest.mark.parametrize(
    ("exchanges", "words"),
    [
        (EXCHANGES, {"symbol": "ETH/USDT"}),
        (["binance", "okx"], {"channel": "trades"}),
        (["binance"], {"table": "book_reach"}),
        (["bingx", "bybit"], {"table": "gaps", "channel": "books"}),
        (["okx"], {"table": "liquidations", "symbol": "ETH/USDT:USDT"}),
    ],
)
def test_the_frames_that_a_follower_skips_would_change_nothing(data, tmp_path, monkeypatch, exchanges, words):
    skipping = [followed(data, exchange, tmp_path, **words) for exchange in exchanges]
    monkeypatch.setattr(LiveRows, "_bears_on_selection", lambda rows, route: True)
    assert skipping == [followed(data, exchange, tmp_path, **words) for exchange in exchanges]
    assert all(skipping)


def test_an_empty_snapshot_is_an_event_and_an_empty_update_is_none(tmp_path):
    with Script(tmp_path) as script:
        script.send(frames.bitget_book(1), frames.bitget_book(2, 1), frames.bitget_book(3, 2, {5: 1}))
    pieces = working_slices(tmp_path, "bitget", "float", [FOREVER])
    books = [event for piece in pieces for event in same_both_ways(piece) if event.type == "book"]
    assert [(book.sequence, book.bids, book.asks) for book in books] == [(1, [], []), (3, [(5, 1)], [])]


def test_a_depth_chart_is_replayed_with_its_sides(data):
    archive = Archive(data)
    events = list(archive.replay("bge", table="percent10"))
    rows = archive.load("percent10", "bge")
    assert [price for event in events for price, _ in event.bids + event.asks] == list(rows.price) != []

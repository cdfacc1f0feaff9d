"""The array kernels against the plain reference, and against taking every frame singly."""

import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.base.storage.folder import LocalFolder
from recorder.base.times import HOUR, MINUTE
from recorder.catalog.checkpoint import read_checkpoints
from recorder.roll import stretches, symbol_sort, workers
from recorder.roll.roller import Roller
from recorder.roll.stitch import book_batch, books
from tests.harness import frames
from tests.harness.journals import NOON, Script, every_table, roll, table
from tests.roll.stitch.reference import Reference

SYMBOLS = ["AUSDT", "BUSDT", "DUSDT", "EUSDT", "FUSDT"]
seeds = st.integers(0, 2**32)


def random_levels(random, *, may_delete):
    """The sides overlap at one price, so that now and then a book crosses."""
    sides = {"bid": [1, 2, 3, 4] * 3 + [6], "ask": [6, 7, 8, 9]}
    return {
        (side, random.choice(prices)): random.randint(not may_delete, 2)
        for side, prices in sides.items()
        for _ in range(random.randint(1, 2))
    }


def sides(levels):
    return (
        {price: size for (side, price), size in levels.items() if side == each} for each in ("bid", "ask")
    )


@settings(max_examples=12)
@given(seeds, st.sampled_from(["float", "decimal"]))
def test_rows_gaps_books_and_extents_are_the_references(tmp_path_factory, seed, numbers):
    data, random, plain = tmp_path_factory.mktemp("data"), Random(seed), Reference()
    sequences = dict.fromkeys(SYMBOLS, 0)
    with Script(data, every=MINUTE, start=NOON + 53 * MINUTE) as script:
        for _ in range(6):
            for symbol in random.choices(SYMBOLS, k=random.randint(1, 40)):
                if (chance := random.random()) < 0.2:
                    ids = sorted(random.sample(range(1, 12), 2))
                    ts = script.send(frames.bitget_trades(*ids, symbol=symbol))
                    for each in ids:
                        plain.trade(ts, symbol, str(each))
                    continue
                previous = (
                    0 if chance > 0.92 or not sequences[symbol] else sequences[symbol] + (chance > 0.89)
                )
                sequences[symbol] += random.randint(2, 5)
                levels = random_levels(random, may_delete=bool(previous))
                ts = script.send(
                    frames.bitget_book(sequences[symbol], previous, *sides(levels), symbol=symbol)
                )
                plain.book(ts, symbol, sequences[symbol], previous, levels)
            script.wait(60)
        script.wait(60)
    roll(data, numbers=numbers)

    hour, found = NOON - NOON % HOUR + HOUR, {}
    for row in table(data, "bitget", "books").itertuples():
        frame = {"ts": row.ts_recv.value, "symbol": row.symbol, "levels": {}}
        frame |= {} if row.is_keyframe else {"in_gap": row.in_gap}
        frame = found.setdefault((row.is_keyframe, frame["ts"], row.symbol), frame)
        frame["levels"][row.side, row.price] = row.size
    assert [frame for (is_keyframe, *_), frame in found.items() if not is_keyframe] == plain.frames
    keyframes = [frame for (is_keyframe, *_), frame in found.items() if is_keyframe]
    known = {s: book.levels for s, book in plain.books.items() if book.levels and not book.crossed_since}
    assert {frame["symbol"]: frame["levels"] for frame in keyframes if frame["ts"] == hour} == known
    assert [frame for frame in keyframes if frame["ts"] < hour] == plain.keyframes
    trades = table(data, "bitget", "trades").itertuples()
    assert [(row.ts_recv.value, row.symbol, row.trade_id) for row in trades] == plain.trades
    assert Counter(
        (row.symbol, row.ts_start.value, row.ts_end.value if row.ts_end.value < hour else None, row.reason)
        for row in table(data, "bitget", "gaps").itertuples()
    ) == Counter(plain.gaps + plain.open_gaps())
    (checkpoint,) = read_checkpoints(LocalFolder(data), "bitget")
    tables = {name: table(data, "bitget", name) for name in ("books", "trades", "gaps", "losses")}
    for name, stream, *figures in checkpoint.extents:
        rows = tables[name]
        times = rows.ts_recv[(rows.symbol == stream.symbol) & (rows.channel == stream.channel)]
        assert figures == [len(times), times.min().value, times.max().value]


def write_troubled(data, exchange, seed):
    """One or two connections that drop, skip, repeat and reorder frames, across an hour."""
    random, sequences, lacking = Random(seed), dict.fromkeys(SYMBOLS, 10), set()

    def book(symbol, sequence, is_snapshot):
        bids, asks = sides(random_levels(random, may_delete=not is_snapshot))
        if exchange == "bitget":
            return frames.bitget_book(sequence, (sequence - 1) * (not is_snapshot), bids, asks, symbol=symbol)
        frame = frames.bingx_book(sequence, bids, asks, "all" if is_snapshot else "update")
        return frame | {"dataType": f"{symbol[0]}-USDT@incrDepth"}

    with Script(data, exchange, start=NOON + 57 * MINUTE, every=MINUTE) as script:
        conns = []
        for step in range(300):
            if not conns or (len(conns) == 1 and random.random() < 0.01):
                conns.append(script.connect())
                lacking = set(SYMBOLS)
            elif random.random() < 0.01 * len(conns) ** 2:
                script.disconnect(conns.pop(random.randrange(len(conns))))
            symbol, chance = random.choice(SYMBOLS), random.random()
            sequences[symbol] += 1
            now = sequences[symbol]
            if symbol in lacking or chance < 0.05:
                lacking.discard(symbol)
                sent = [book(symbol, now, True)]
            elif chance < 0.07 or step % 50 == 49:  # the second ends a segment, and may wait across its end
                sent = [book(symbol, now + 1, False), book(symbol, now, False)]
                sequences[symbol] += 1
            else:
                sent = [book(symbol, now, False)] if chance > 0.08 else [b"noise"]
            if exchange == "bitget" and step % 3 == 0:
                sent += [frames.bitget_trades(now - 3, now, symbol=symbol)]
                sent += [frames.bitget_ticker(now % 3 + 1, frames.MS + step, symbol=symbol)]
            for at, frame in enumerate(sent):
                if step % 50 == 49 and at == 0:
                    script.now += MINUTE - script.now % MINUTE - 3 * 10**6
                script.now += 10**7 * (at == 1)
                for conn in conns:
                    script.send(frame, conn=conn)


@pytest.mark.parametrize("exchange", ["bitget", "bingx"])
@settings(max_examples=4)
@given(seed=seeds)
def test_kernels_shares_and_spilling_change_nothing(tmp_path_factory, exchange, seed):
    root = tmp_path_factory.mktemp("data")
    write_troubled(root / "kernels", exchange, seed)
    singly, shared = (shutil.copytree(root / "kernels", root / name) for name in ("singly", "shared"))
    roll(root / "kernels")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            book_batch.BookBatch, "continue_each_other", lambda self, rows: np.zeros(len(rows) - 1, bool)
        )
        patch.setattr(books, "_awaits", lambda *arguments: False)
        patch.setattr(symbol_sort, "RUN_BYTES", 2000)
        roll(singly)
    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(1) as executor:
        patch.setattr(workers, "SHARE_BYTES", 1)
        patch.setattr(stretches, "STRETCH_BYTES", 1)
        patch.setattr("recorder.roll.roller.roll_stretch", None)  # so that none is rolled whole
        Roller(LocalFolder(shared), exchange, "float").roll(workers=workers.Pool(executor, 3))
    expected = every_table(root / "kernels")
    assert (exchange, "gaps") in expected and every_table(singly) == expected == every_table(shared)
    ends = [read_checkpoints(LocalFolder(each), exchange)[0] for each in (root / "kernels", singly, shared)]
    assert all(
        (each.extents, sorted(each.open_gaps)) == (ends[0].extents, sorted(ends[0].open_gaps))
        for each in ends
    )

"""What the venue's trade ids show: trades that never came, and ids that are used again."""

from recorder import Archive
from recorder.base.times import DAY, MILLISECOND
from tests.harness import binance_books, okx_frames
from tests.harness.journals import NOON, Script, roll, table


def send_trades(script, ids, price=100, conn=None):
    for number in ids:
        script.wait(1)
        script.send(binance_books.trade(number, price, script.now // MILLISECOND), conn=conn)


def aggregate(script, number, price, size):
    ms = script.now // MILLISECOND
    data = {"E": ms, "T": ms, "s": "BTCUSDT", "a": number, "p": price, "q": size, "f": 1, "l": 1, "m": True}
    return binance_books.frame("aggTrade", data)


def test_a_jump_in_the_ids_is_a_gap_that_names_them(tmp_path):
    with Script(tmp_path, "binance") as script:
        send_trades(script, [1, 2, 3, 1004, 1005])
    roll(tmp_path)
    (gap,) = table(tmp_path, "binance", "gaps").itertuples()
    assert (gap.reason, gap.detail) == ("sequence_gap", "trade ids 4 to 1003 are missing (1,000)")
    assert Archive(tmp_path).bars(every="1m").has_gap.all()


def test_ids_that_a_second_connection_brings_are_no_gap(tmp_path):
    with Script(tmp_path, "binance") as script:
        first = script.connect()
        second = script.connect()
        for conn, ids in ((first, [1, 2, 5]), (second, [1, 2, 3, 4, 5])):
            script.send(*(binance_books.trade(number, 100, NOON // MILLISECOND) for number in ids), conn=conn)
        script.wait(60)
    roll(tmp_path)
    assert sorted(table(tmp_path, "binance", "trades").trade_id) == list("12345")
    assert table(tmp_path, "binance", "gaps").empty


def test_an_id_that_comes_again_with_another_price_and_size_lands_with_a_note(tmp_path):
    with Script(tmp_path, "binance") as script:
        script.connect("usdt-futures")
        script.send(aggregate(script, 7, "100", "1"))
        script.wait(20)
        script.send(aggregate(script, 7, "101", "2"))
    roll(tmp_path)
    assert list(table(tmp_path, "binance", "trades").price) == [100, 101]
    assert list(table(tmp_path, "binance", "gaps").reason) == ["reused_id"]
    assert list(Archive(tmp_path).coverage().coverage) == [1]


def test_the_trades_of_a_symbol_that_is_listed_again_all_land(tmp_path):
    for start in (NOON, NOON + 5 * DAY):
        with Script(tmp_path, "binance", start=start) as script:
            send_trades(script, range(1, 301))
        roll(tmp_path)
    assert len(table(tmp_path, "binance", "trades")) == 600
    assert "sequence_gap" not in set(table(tmp_path, "binance", "gaps").reason)


def test_a_copy_whose_time_is_less_precise_counts_once(tmp_path):
    ms = NOON // MILLISECOND
    with Script(tmp_path, "binance") as script:
        for time in (ms * 1000 + 997, ms):
            script.send(binance_books.trade(1, 100, time), conn=script.connect())
    roll(tmp_path)
    assert list(table(tmp_path, "binance", "trades").ts_event.astype("int64")) == [NOON + 997_000]


def test_ids_count_up_only_in_the_channel_that_has_every_fill(tmp_path):
    with Script(tmp_path, "okx") as script:
        script.send(okx_frames.trade(1), okx_frames.trade(3, ms=1))
        script.send(*(okx_frames.trade(last, channel="trades", count="2") for last in (2, 4)))
        script.wait(60)
    roll(tmp_path)
    assert list(table(tmp_path, "okx", "gaps").channel) == ["trades-all"]

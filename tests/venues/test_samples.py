"""Real frames and the vendors' examples."""

from decimal import Decimal

import pytest

from recorder.base.streams import Origin
from recorder.venues import decoder_of
from tests.harness.decoding import decode
from tests.venues import reference

FILES = [
    "bitget/v2",
    "bitget/v3",
    "bingx/swap",
    "bingx/spot",
    "bingx/coin-m",
    "bitopro/live",
    "bitopro/docs",
    "bge/docs",
    "okx/frames",
    "bybit/frames",
]
MS = 10**6


def load(samples, name):
    exchange, _, market = name.partition("/")
    return (
        exchange,
        (samples / f"{name}.jsonl").read_bytes().splitlines(),
        {"bingx": market, "bybit": "linear"}.get(exchange),
    )


@pytest.mark.parametrize("numbers", ["float", "decimal"])
@pytest.mark.parametrize("name", FILES)
def test_every_frame_decodes_as_the_reference_does(samples, name, numbers):
    exchange, payloads, market = load(samples, name)
    tables, failures = decode(exchange, payloads, market, numbers)
    assert not failures
    expected = {}
    for payload in payloads:
        if found := reference.decode(exchange, market, payload, Decimal if numbers == "decimal" else float):
            expected.setdefault(found[0], []).extend(found[1])
    assert expected
    for table, fields in reference.FIELDS.items():
        assert [tuple(map(row.get, fields)) for row in tables.get(table, [])] == expected.get(table, [])


@pytest.mark.parametrize(
    ("name", "line", "table", "values"),
    [
        (
            "bitget/v2",
            1,
            "books",
            {"market": "spot", "side": "bid", "price": 64536.93, "sequence": 1035659550097},
        ),
        (
            "bitget/v2",
            4,
            "trades",
            {"trade_id": "1506179688721793024", "side": "sell", "ts_event": 1794827141933 * MS},
        ),
        (
            "bitget/v2",
            6,
            "candles",
            {"market": "usdt-futures", "interval": "1m", "quote_volume": 992788.79772},
        ),
        ("bitget/v2", 7, "tickers", {"last": 0.1788, "bid": None}),
        ("bitget/v2", 39, "balances", {"coin": "USDT", "available": 100000}),
        (
            "bitget/v2",
            41,
            "fills",
            {"price": 42740.41, "size": 0.0006, "fee": 0.01538655, "liquidity": "maker"},
        ),
        ("bitget/v2", 46, "fills", {"price": 51000.5, "size": 0.01, "fee": 0.183717}),
        ("bitget/v2", 47, "positions", {"symbol": "ETHUSDT", "side": "short", "size": 0.1, "leverage": 20}),
        ("bitget/v3", 13, "tickers", {"change_24h": -0.013, "funding_rate": -0.00003, "ts_delivery": None}),
        ("bitget/v3", 14, "liquidations", {"symbol": "APEUSDT", "price": 0.1649}),
        ("bingx/swap", 4, "trades", {"side": "sell", "trade_id": "759060171", "size": 0.0006}),
        ("bingx/swap", 5, "candles", {"ts_open": 1794390720000 * MS, "ts_event": None}),
        ("bingx/swap", 7, "tickers", {"bid": 73657.5, "bid_size": 11.9156, "ask": 73657.6}),
        ("bingx/swap", 9, "tickers", {"bid": 73657.5, "bid_size": 11.9156, "change_24h": -0.0002}),
        ("bingx/swap", 10, "candles", {"interval": "1M"}),
        ("bingx/spot", 1, "tickers", {"change_24h": -0.0104, "last": 73694.04}),
        ("bingx/spot", 4, "candles", {"ts_open": 1794390720000 * MS, "interval": "1m", "trade_count": 82}),
        ("bingx/coin-m", 8, "tickers", {"volume_24h": 1219.67, "contracts_24h": 896793}),
        ("bitopro/live", 3, "tickers", {"change_24h": 0.0134, "ts_event": 1790134488210 * MS}),
        ("bitopro/live", 4, "trades", {"ts_event": 1790133436 * 10**9, "side": "buy", "trade_id": None}),
        ("bge/docs", 3, "candles", {"interval": "15m", "ts_open": 1689144300 * 10**9}),
        ("bge/docs", 4, "candles", {"is_history": True, "quote_volume": 471315.66075}),
        ("bge/docs", 7, "trades", {"trade_id": "310529000", "size": 0.79, "ts_event": 1689152279117 * MS}),
        ("bge/docs", 13, "percent10", {"price": 3.8646667, "size": 0}),
        (
            "okx/frames",
            3,
            "books",
            {"market": "swap", "size": 229.49, "order_count": 19, "prev_sequence": -1},
        ),
        ("okx/frames", 4, "books", {"sequence": 354420577843, "prev_sequence": 354420577759, "checksum": 0}),
        (
            "okx/frames",
            6,
            "books",
            {"channel": "bbo-tbt", "is_snapshot": True, "ts_event": 1794827069104 * MS},
        ),
        ("okx/frames", 7, "trades", {"fill_count": 1, "sequence": 354420577774, "is_rpi": False}),
        (
            "okx/frames",
            9,
            "tickers",
            {"contracts_24h": 7811957.5, "quote_volume_24h": None, "bid_size": 205.52},
        ),
        ("okx/frames", 10, "tickers", {"funding_rate": 0.0000068122099652, "predicted_funding_rate": None}),
        ("okx/frames", 10, "tickers", {"ts_next_funding": 1794844800000 * MS}),
        (
            "okx/frames",
            11,
            "liquidations",
            {"symbol": "JCT-USDT-SWAP", "side": "sell", "position_side": "long"},
        ),
        ("okx/frames", 11, "liquidations", {"price": 0.00258, "size": 125, "ts_event": 1794826970326 * MS}),
        ("okx/frames", 13, "tickers", {"open_interest": 32558.1130000001384}),
        ("okx/frames", 13, "tickers", {"open_interest_contracts": 3255811.30000001384}),
        (
            "okx/frames",
            14,
            "candles",
            {"contracts": 2010.28, "quote_volume": 1297778.78138, "is_closed": False},
        ),
        ("okx/frames", 15, "tickers", {"index_price": 64580.6, "last": None}),
        ("okx/frames", 16, "tickers", {"market": "spot", "quote_volume_24h": 229576048.730317321}),
        ("okx/frames", 17, "tickers", {"market": "futures", "funding_rate": -0.0004270396398519}),
        ("okx/frames", 19, "liquidations", {"market": "futures", "side": "buy", "size": 39}),
        ("bybit/frames", 5, "books", {"sequence": 37488958, "cross_sequence": 847575600231}),
        ("bybit/frames", 5, "books", {"ts_event": 1794827078256 * MS, "ts_sent": 1794827078259 * MS}),
        ("bybit/frames", 7, "trades", {"market": "linear", "is_history": False, "is_block": False}),
        ("bybit/frames", 8, "tickers", {"open_interest": 70335.587, "single_open_interest": 35167.794}),
        ("bybit/frames", 8, "tickers", {"funding_rate": 0.0000527, "ts_next_funding": 1794844800000 * MS}),
        ("bybit/frames", 10, "candles", {"interval": "1m", "quote_volume": 1004723.1775, "is_closed": False}),
        ("bybit/frames", 11, "liquidations", {"side": "sell", "position_side": "long", "price": 0.014328}),
        ("bybit/frames", 11, "liquidations", {"size": 650, "ts_event": 1794827188599 * MS}),
        ("bybit/frames", 12, "trades", {"market": "inverse", "size": 51}),
        ("bybit/frames", 18, "tickers", {"open_interest": 15054.13, "open_interest_contracts": 931760496}),
        ("bybit/frames", 18, "tickers", {"volume_24h": 6363.5775, "quote_volume_24h": 391976479}),
    ],
)
def test_the_first_row_of_a_frame(samples, name, line, table, values):
    exchange, payloads, market = load(samples, name)
    tables, _ = decode(exchange, [payloads[line - 1]], market)
    assert list(tables) == [table]
    assert {key: tables[table][0][key] for key in values} == values


@pytest.mark.parametrize("name", ["okx/frames", "bybit/frames"])
def test_no_key_of_a_frame_is_unknown(samples, name):
    exchange, payloads, market = load(samples, name)
    for line, payload in enumerate(payloads, 1):
        origin = Origin("spot" if line in (13, 14, 16, 17) else market or "spot")
        assert not decoder_of(exchange).unknown_keys(payload, origin), line

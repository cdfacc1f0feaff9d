"""Real frames and the vendors' examples."""

from decimal import Decimal

import pytest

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
]
MS = 10**6


def load(samples, name):
    exchange, _, market = name.partition("/")
    return (
        exchange,
        (samples / f"{name}.jsonl").read_bytes().splitlines(),
        market if exchange == "bingx" else None,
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
    ],
)
def test_the_first_row_of_a_frame(samples, name, line, table, values):
    exchange, payloads, market = load(samples, name)
    tables, _ = decode(exchange, [payloads[line - 1]], market)
    assert list(tables) == [table]
    assert {key: tables[table][0][key] for key in values} == values

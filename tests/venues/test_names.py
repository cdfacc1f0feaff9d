"""In another tool's name for a contract, the settlement currency decides which one is meant."""

import pytest

from recorder import UsageError
from recorder.base.streams import Origin, Stream
from recorder.venues import EXCHANGES, venue_of
from recorder.venues.client import ControlKind


@pytest.mark.parametrize(
    ("exchange", "text", "market", "symbol"),
    [
        ("okx", "BTC/USD:USD-270326", "futures", "BTC-USD_UM-270326"),
        ("okx", "BTC/USD:BTC-270326", "futures", "BTC-USD-270326"),
        ("okx", "btc/usdt:usdt-270326", "futures", "BTC-USDT-270326"),
        ("okx", "BTC/USD:USD", "swap", "BTC-USD_UM-SWAP"),
        ("okx", "BTC/USD:BTC", "swap", "BTC-USD-SWAP"),
        ("okx", "BTC-USD-SWAP", "swap", "BTC-USD-SWAP"),
        ("okx", "BTC-USD_UM-SWAP", "swap", "BTC-USD_UM-SWAP"),
        ("binance", "BTC/USDT:USDT-270326", "usdt-futures", "BTCUSDT_270326"),
        ("binance", "BTC/USD:BTC-270326", "coin-futures", "BTCUSD_270326"),
        ("binance", "ETH/BTC:BTC", "usdt-futures", "ETHBTC"),
        ("bybit", "BTC/USDT:USDT-270326", "linear", "BTCUSDT-26MAR27"),
        ("bybit", "BTC/USDC:USDC-270326", "linear", "BTC-26MAR27"),
        ("bybit", "BTC/USD:BTC-270326", "inverse", "BTCUSDH27"),
    ],
)
def test_a_name_means_the_contract_with_that_settlement(exchange, text, market, symbol):
    assert (
        venue_of(exchange).locate(text, None) == venue_of(exchange).locate(text, market) == (market, symbol)
    )


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_a_contract_that_the_venue_lacks_is_refused_and_not_taken_for_another(exchange):
    lacking = ["BTC/USDT:USDC", "BTC/USDT:BTC", "BTC/USD:USDT", "ETH/USD:BTC-270326", "BTC/USD:BTC-271399"]
    if exchange != "okx":
        lacking += ["BTC/USD:USD", "BTC/USD:USD-270326"]
    for text in lacking:
        with pytest.raises(UsageError, match=text.partition(":")[0]):
            venue_of(exchange).locate(text, None)


def test_a_dated_name_is_refused_in_the_market_of_another_settlement():
    with pytest.raises(UsageError, match="of the market coin-futures, not of usdt-futures"):
        venue_of("binance").locate("BTC/USD:BTC-270326", "usdt-futures")


def test_okxs_internal_error_is_one_to_try_again():
    client, stream = venue_of("okx").client(Origin("spot")), Stream("spot", "BTC-USDT", "books")
    client.requests([stream], subscribe=True)
    control = client.read(b'{"id":"1","event":"error","code":"64007","msg":"Operation failed"}')
    assert (control.kind, control.stream) == (ControlKind.TRY_AGAIN, stream)


@pytest.mark.parametrize(
    "pair", ["BTC/BUSD", "BNB/BUSD", "BNB/USD", "BTC/TUSD", "USDT/USD", "BTC/AEUR", "ADA/EUR", "BTC/FDUSD"]
)
def test_a_spot_name_of_binance_is_split_at_its_quote_coin(pair):
    terms = venue_of("binance").terms("spot", pair.replace("/", ""))
    assert f"{terms.base}/{terms.quote}" == pair

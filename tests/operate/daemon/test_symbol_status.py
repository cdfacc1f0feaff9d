"""`status --symbol` also shows the streams that have had no row today."""

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import DAY
from recorder.journal import events
from recorder.operate.daemon.symbol_status import SymbolStatus
from tests.harness import frames
from tests.harness.journals import Script


def test_a_quiet_stream_is_shown_with_its_last_row_of_the_day_before(tmp_path):
    with Script(tmp_path, every=DAY) as script:
        traded_at = script.send(frames.bitget_trades(1))
        script.wait(1)
        script.note(events.Live(1, [Stream("spot", "BTCUSDT", "candle1m")]))
        script.now += DAY
        quoted_at = script.send(frames.bitget_ticker(5))
        script.flush()
        shown = SymbolStatus(LocalFolder(tmp_path), "BTC/USDT").streams([])
    assert {own.channel: own.last_row for own in shown} == {
        "candle1m": 0,
        "ticker": quoted_at,
        "trade": traded_at,
    }

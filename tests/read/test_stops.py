"""What the readers say of the time after a stream has stopped: until a restart, or for good."""

import pytest

from recorder import Archive
from recorder.base.streams import Reason, Stream
from recorder.base.times import DAY, HOUR, parse_time
from recorder.journal import events
from tests.harness import binance_books as binance
from tests.harness import frames
from tests.harness.journals import NOON, Script, roll

pytestmark = pytest.mark.filterwarnings("ignore:nothing matches")


@pytest.mark.parametrize("options", [{}, {"consolidate": True}])
def test_a_stop_has_its_null_quote_even_if_the_restart_lies_beyond_the_span(tmp_path, options):
    for number, start in enumerate((NOON, NOON + 2 * DAY), 1):
        with Script(tmp_path, "binance", start=start) as script:
            script.connect("spot")
            script.send(binance.best_quote(number, (100, 1), (101, 1)))
            script.wait(5)
    roll(tmp_path)
    whole = Archive(tmp_path).quotes(**options)
    assert list(whole.bid.isna()) == [False, True, False]  # the end of the recording is no row
    assert Archive(tmp_path).quotes(end=NOON + HOUR, **options).equals(whole[:2])


@pytest.fixture(scope="module")
def relisted(tmp_path_factory):
    """OLDUSDT is delisted on 2 March, is forgotten on the 10th, and trades again at noon on the 14th."""
    data = tmp_path_factory.mktemp("relisted")
    old = Stream("spot", "OLDUSDT", "trade")

    def trade(number, symbol):
        return frames.bitget("trade", [frames.bitget_trade(number, script.now // 10**6)], symbol=symbol)

    with Script(data, every=DAY) as script:
        conn = script.connect()
        script.send(trade(1, old.symbol), trade(1, "BTCUSDT"))
        script.note(events.Down(conn, [old], Reason.NOT_RUNNING, "delisted", script.now, dropped=True))
        script.forget(conn, old)
        for day in range(3, 17):
            script.wait(86_400)
            script.send(trade(day, "BTCUSDT"))
            if day >= 14:
                script.send(trade(day, old.symbol))
    roll(data)
    return Archive(data)


@pytest.mark.parametrize(
    ("first", "last", "share"), [(3, 13, 0), (9, 11, 0), (4, 16, 1.5 / 12), (12, 16, 1.5 / 4), (15, 16, 1)]
)
def test_a_forgotten_stream_is_not_recorded_until_it_comes_again(relisted, first, last, share):
    span = {"start": f"2026-03-{first:02}", "end": f"2026-03-{last:02}"}
    assert list(relisted.coverage(symbol="OLDUSDT", **span).coverage) == [pytest.approx(share, abs=0.001)]
    verdicts = relisted.audit(symbol="OLDUSDT", **span)
    while_absent = verdicts[verdicts.ts_start.astype("int64") < parse_time("2026-03-14 12:00")]
    assert set(while_absent.status) == ({"incomplete"} if first < 14 else set())


@pytest.mark.parametrize("day", [8, 9, 10, 11])
def test_a_days_audit_leaves_a_delisted_stream_out(relisted, day):
    verdicts = relisted.audit(start=f"2026-03-{day:02}", end=f"2026-03-{day + 1:02}")
    assert set(verdicts.symbol) == {"BTCUSDT"}

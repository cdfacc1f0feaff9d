"""The calendar follows the archive while the site runs."""

import time

from recorder.base.storage.folder import LocalFolder
from recorder.base.streams import Stream
from recorder.base.times import HOUR, MILLISECOND
from recorder.operate.site.calendar import Calendar
from recorder.read.scan.archive_index import ArchiveIndex
from tests.harness import binance_books as binance
from tests.harness.journals import NOON, Script, roll

LOST_AT = NOON + HOUR


def aggregate(number, ts):
    return {"a": number, "f": number, "l": number, "p": "100", "q": "1", "T": ts // MILLISECOND, "m": True}


def share_once(calendar, holds):
    """Of the first day. Days are counted in the background."""
    for _ in range(1200):
        shares = [
            row.by_day["2026-03-02"].share for row in calendar.page(1).rows if "2026-03-02" in row.by_day
        ]
        if shares and holds(shares[0]):
            return shares[0]
        time.sleep(0.05)
    raise AssertionError(f"it stays at {shares}")


def test_a_repair_that_lands_days_later_completes_the_day(tmp_path):
    with Script(tmp_path, "binance", every=24 * HOUR) as script:
        for numbers in ((1, 2), (4, 5)):
            script.connect("spot")
            for number in numbers:
                script.send(binance.frame("aggTrade", aggregate(number, script.now)))
                script.wait(10 if number < 4 else 86_400)
            script.disconnect()
            script.wait(7200)
    roll(tmp_path)
    calendar = Calendar(ArchiveIndex(LocalFolder(tmp_path)))
    assert 0.8 < share_once(calendar, lambda share: True) < 0.9
    with Script(tmp_path, "binance", start=script.now + HOUR, role="backfill") as script:
        script.reply(Stream("spot", "BTCUSDT", "aggTrade"), [aggregate(3, LOST_AT)])
    roll(tmp_path)
    share_once(calendar, lambda share: share == 1)

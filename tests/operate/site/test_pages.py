"""What the pages say, against what was recorded."""

import re
import shlex
import shutil
from urllib.parse import parse_qs, urlsplit

import pandas as pd
import pytest

from recorder import Archive
from recorder.base.times import DAY, HOUR, SECOND, parse_time
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.history import START
from tests.harness.journals import NOON, Script, roll
from tests.harness.site import block_of, links_of, open_site, page, settled, text_of


def files_of(data):
    return {path: path.stat().st_mtime_ns for path in data.rglob("*")}


def test_every_link_leads_to_a_page_and_nothing_is_written(site, history):
    before = files_of(history.data)
    settled(site, "/")
    waiting = ["/"]
    by_shape = {}
    while waiting:
        for link in links_of(page(site, waiting.pop())):
            parts = urlsplit(link)
            assert not parts.netloc
            alike = by_shape.setdefault((parts.path, *sorted(parse_qs(parts.query))), set())
            if len(alike) < 3 and link not in alike:
                alike.add(link)
                waiting.append(link)
    assert {shape[0] for shape in by_shape} >= {"./", "streams", "symbol"}
    assert files_of(history.data) == before


def test_clicks_zoom_in_to_the_book_and_frames_of_an_instant(site, history):
    address = "/symbol?symbol=BTC/USDT"
    clicks = 0
    while not address.startswith("instant"):
        zooms = re.findall(r'<a href="[^"]*" tabindex="-1">', page(site, address))
        (address,) = links_of(zooms[3])
        clicks += 1
        assert clicks < 8
    at = parse_time(parse_qs(urlsplit(address).query)["at"][0])
    bids, asks = history.book_at("BTCUSDT", at)
    cells = re.findall(r'<td class="figure (?:bid|ask)">([\d.]+)', page(site, address))
    assert sorted(map(float, cells)) == sorted(price for price, _ in (*bids, *asks))

    last_frame = max(ts for ts, book in history.truth["BTCUSDT"] if ts <= at)
    shown = text_of(page(site, f"/instant?symbol=BTC/USDT&at={last_frame}"))
    before, _ = shown.split("The books above stand here")
    assert '"channel":"books"' in before and "ETHUSDT" not in shown


def test_an_instant_inside_a_gap_has_no_book(site, history):
    lost_at = next(ts for ts, book in history.truth["BTCUSDT"] if book is None)
    markup = page(site, f"/instant?symbol=BTCUSDT&at={lost_at + 5 * SECOND}")
    assert 'class="ladder"' not in markup and "disconnect" in text_of(markup)
    assert "book_at" not in block_of(markup, "python")


def test_the_python_and_the_command_give_what_is_shown(site, history, tmp_path):
    markup = page(site, f"/symbol?symbol=BTC/USDT&from={START}&to={START + HOUR}")
    names = {}
    exec(block_of(markup, "python"), names)
    expected = [
        trade
        for trade in history.trades
        if trade["symbol"] == "BTCUSDT" and int(trade["ts"]) * 10**6 < START + HOUR
    ]
    assert len(names["trades"]) == len(expected) and len(names["quotes"])
    recorder(*shlex.split(block_of(markup, "command"))[1:], cwd=tmp_path)
    (exported,) = (tmp_path / "exported").rglob("*trades*")
    assert len(pd.read_csv(exported)) == len(expected)

    instant = page(site, f"/instant?symbol=BTC/USDT&at={START + SECOND}")
    exec(block_of(instant, "python"), names)
    assert names["bitget_spot"].bids == history.book_at("BTCUSDT", START + SECOND)[0]
    assert recorder(*shlex.split(block_of(instant, "command"))[1:]).stdout.count("\n") >= 1


def test_the_search_narrows_and_its_figures_are_those_of_coverage(site, history):
    text = text_of(settled(site, "/streams?q=eth+books&day=2026-03-01"))
    day = {"start": history.truth["ETHUSDT"][0][0], "end": "2026-03-02"}
    (row,) = Archive(history.data).coverage(symbol="ETHUSDT", channel="books", **day).itertuples()
    assert "1 streams" not in text and "BTCUSDT" not in text
    assert f"ETHUSDT bitget spot books {row.rows:,} {row.gaps} {row.coverage:.3%} incomplete" in text


def test_the_calendar_has_the_worst_market_first_and_marks_parts_of_days(tmp_path):
    with Script(tmp_path, every=DAY) as script:
        spot = script.connect()
        futures = script.connect("usdt-futures")
        script.send(frames.bitget_trades(1), conn=spot)
        script.send(frames.bitget_trades(1, market="USDT-FUTURES"), conn=futures)
        script.now = NOON + 18 * HOUR
        script.disconnect(futures)
        script.now = NOON + 24 * HOUR - SECOND
        script.send(frames.bitget_trades(2, market="USDT-FUTURES"), conn=script.connect("usdt-futures"))
        script.now = NOON + 48 * HOUR
        script.send(frames.bitget_trades(2), conn=spot)
    roll(tmp_path)
    with open_site(tmp_path) as site:
        markup = settled(site, "/")
    days = re.findall(r'<a class="([a-z ]+)" title="[-\d]+: ([\d.]+)%', markup)
    assert days[:3] == [("whole part", "100"), ("hardly", "75.000"), ("whole part", "100")]
    assert days[3:] == [("whole part", "100"), ("whole", "100"), ("whole part", "100")]
    assert "Not recording" in markup


def test_a_day_that_cannot_be_read_is_named_and_the_rest_is_shown(history, copy_of):
    data = copy_of(history.data)
    shutil.rmtree(data / "journal/bitget/2026-03-01")
    shutil.rmtree(data / "parquet/bitget/trades/date=2026-03-01")
    with open_site(data) as site:
        front = settled(site, "/")
        refusal = site.get("/symbol?symbol=BTCUSDT&to=2026-03-02")
    assert "bitget 2026-03-01 cannot be counted" in front and "Not recording" in front
    assert refusal.status_code == 500 and "is missing, and so is its journal" in refusal.text


def test_a_long_span_is_thinned_and_says_so(tmp_path):
    with Script(tmp_path, every=DAY) as script:
        for day in range(65):
            script.now = NOON + day * DAY
            trade = frames.bitget_trade(day + 1, script.now // 10**6, price=str(100 + day))
            script.send(frames.bitget("trade", [trade], ts=script.now // 10**6))
    roll(tmp_path)
    with open_site(tmp_path) as site:
        whole = text_of(page(site, f"/symbol?symbol=BTCUSDT&from={NOON}&to={NOON + 65 * DAY}"))
        week = text_of(page(site, f"/symbol?symbol=BTCUSDT&from={NOON}&to={NOON + 7 * DAY}"))
    assert "Thinned" in whole and " 100 " in whole and " 160 " in whole
    assert "Thinned" not in week and " 106 " in week


@pytest.mark.parametrize("market", ["spot", "usdt-futures", "coin-futures"])
def test_the_real_captures_have_every_chart(collected, market):
    with open_site(collected) as site:
        text = text_of(page(site, f"/symbol?symbol=*&market={market}&to=2024-08-09&from=2024-08-08T23:54"))
    assert all(caption in text for caption in ("Price", "Trades a second", "Spread", "Depth of", "Gaps"))
    assert ("left the range" in text) == (market != "coin-futures")

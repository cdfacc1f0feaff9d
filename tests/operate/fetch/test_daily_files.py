"""`backfill` and `audit --repair` against a loopback server that has the venues' daily files."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from recorder import Archive
from recorder.base.times import MILLISECOND
from tests.harness import bybit_frames
from tests.harness import history_files as files
from tests.harness.commands import recorder
from tests.harness.history_files import DAY_NAME, ms_of, saved
from tests.harness.journals import Script, roll

DAY_MS = 86_400_000


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        start = int(self.headers.get("Range", "bytes=0-").removeprefix("bytes=").rstrip("-"))
        server.asked.append((self.path.rpartition("/")[2], start))
        if self.path.startswith("/v5/market/recent-trade"):  # Bybit's REST has only the very latest trades
            server.files[self.path] = b'{"retCode":0,"retMsg":"OK","result":{"category":"linear","list":[]}}'
        if self.path.startswith("/api/v3/klines"):
            server.files[self.path] = b"[]"
        if self.path not in server.files:
            self.send_error(404)
            return
        body = server.files[self.path][start:]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: server.cuts.pop(self.path, None)])

    def log_message(self, *words):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as own:
        own.files = {}
        own.cuts = {}  # after how many bytes the next download of a path breaks off
        own.asked = []
        own.url = f"http://127.0.0.1:{own.server_port}"
        threading.Thread(target=own.serve_forever, args=[0.01]).start()
        yield own
        own.shutdown()


def publish(server, path, content):
    server.files[path] = content
    name = path.rpartition("/")[2]
    server.files[f"{path}.CHECKSUM"] = f"{hashlib.sha256(content).hexdigest()}  {name}\n".encode()


def publish_binance_day(server, folder, later=0):
    name = f"BTCUSDT-trades-2026-03-0{2 + later}.zip"
    numbers = range(100 * later + 1, 100 * later + 101)
    text = files.binance_trades(numbers, market="usdt-futures", ms_of=lambda n: ms_of(n) + later * DAY_MS)
    content = saved(folder / name, text).read_bytes()
    path = f"/data/futures/um/daily/trades/BTCUSDT/{name}"
    publish(server, path, content)
    return path


def backfill(server, data, end, code=0):
    what = ["--exchange", "binance", "--market", "usdt-futures", "--symbol", "BTC/USDT"]
    addresses = ["--files-url", server.url, "--rest-url", server.url]
    return recorder("backfill", *what, "--from", DAY_NAME, "--to", end, *addresses, "--data", data, code=code)


def test_whole_days_come_from_the_files_and_a_second_run_goes_on(server, tmp_path):
    data = tmp_path / "data"
    publish_binance_day(server, tmp_path)
    assert "published no file" in backfill(server, data, "2026-03-04", code=1).stderr
    assert len(Archive(data).load("trades")) == 100
    publish_binance_day(server, tmp_path, later=1)
    server.asked.clear()
    backfill(server, data, "2026-03-04")
    assert all("03-03" in name for name, _ in server.asked)
    (stretch,) = Archive(data).audit().itertuples()
    assert (stretch.status, stretch.ts_start.day, stretch.ts_end.day) == ("complete", 2, 4)
    assert not list(data.glob("run/downloads/*/*"))


def test_a_download_that_breaks_off_goes_on_from_there(server, tmp_path):
    path = publish_binance_day(server, tmp_path)
    server.cuts[path] = 300
    backfill(server, tmp_path / "data", "2026-03-03")
    assert [start for name, start in server.asked if name.endswith(".zip")] == [0, 300]
    assert len(Archive(tmp_path / "data").load("trades")) == 100


@pytest.mark.parametrize("is_published", [True, False])
def test_a_file_without_its_checksum_is_not_imported(server, tmp_path, is_published):
    path = publish_binance_day(server, tmp_path)
    if is_published:
        server.files[f"{path}.CHECKSUM"] = b"0" * 64
    else:
        del server.files[f"{path}.CHECKSUM"]
    said = backfill(server, tmp_path / "data", "2026-03-03", code=1).stderr
    assert ("does not have the SHA-256" if is_published else "cannot be checked") in said
    assert not list(tmp_path.glob("data/journal/*/*/*"))


def test_an_outage_on_bybit_is_repaired_from_the_daily_file(server, tmp_path):
    data = tmp_path / "data"
    with Script(data, "bybit", start=ms_of(0) * MILLISECOND) as script:
        for numbers in (range(1, 6), range(15, 21)):
            script.connect("linear")
            for number in numbers:
                script.now = (ms_of(number) + 20) * MILLISECOND
                row = {"T": ms_of(number), "s": "BTCUSDT", "S": "Buy", "v": "2", "p": "100.5"}
                script.send(bybit_frames.frame("publicTrade", [row | {"i": files.bybit_id(number)}]))
            script.disconnect()
    roll(data)
    repair = ["audit", "--repair", "--files-url", server.url, "--rest-url", server.url, "--data", data]
    assert "Bybit has published no file" in recorder(*repair, code=1).stderr
    name = f"BTCUSDT{DAY_NAME}.csv.gz"
    published = saved(tmp_path / name, files.bybit_contract_trades(range(1, 21)))
    server.files[f"/trading/BTCUSDT/{name}"] = published.read_bytes()
    assert "0 incomplete" in recorder(*repair).stdout
    archive = Archive(data)
    assert list(archive.load("trades").is_history) == [False] * 5 + [True] * 9 + [False] * 6
    assert list(archive.coverage().coverage) == [1] and not archive.bars(every="1m").has_gap.any()
    assert "disconnect" in set(archive.load("gaps").reason)


def binance_candle_frame(minute):
    start = files.FIRST_MS - 123 + 60_000 * minute
    bar = {"t": start, "T": start + 59_999, "i": "1m", "x": True, "n": 5}
    bar |= {"o": "100", "h": "102", "l": "99", "c": "101", "v": "7", "q": "700"}
    return {
        "stream": "btcusdt@kline_1m",
        "data": {"e": "kline", "E": start + 60_000, "s": "BTCUSDT", "k": bar},
    }


def test_an_outage_of_candles_on_binance_is_repaired_from_the_daily_file(server, tmp_path):
    data = tmp_path / "data"
    with Script(data, "binance", start=ms_of(0) * MILLISECOND) as script:
        for minutes in (range(2), range(6, 8)):
            script.connect("spot")
            for minute in minutes:
                script.now = (ms_of(0) + 60_000 * (minute + 1)) * MILLISECOND
                script.send(binance_candle_frame(minute))
            script.disconnect()
    roll(data)
    repair = ["audit", "--repair", "--files-url", server.url, "--rest-url", server.url, "--data", data]
    assert "kline_1m is not repaired" in recorder(*repair, code=1).stderr
    name = f"BTCUSDT-1m-{DAY_NAME}.zip"
    content = saved(tmp_path / name, files.binance_candles(range(9))).read_bytes()
    publish(server, f"/data/spot/daily/klines/BTCUSDT/1m/{name}", content)
    assert "0 incomplete" in recorder(*repair).stdout
    assert [ts.minute for ts in Archive(data).candles("binance", "BTCUSDT").ts_open] == list(range(9))

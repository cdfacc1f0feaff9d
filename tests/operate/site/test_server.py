"""What the site refuses, and what it keeps to itself."""

import socket

import psutil
import pytest
import trio

from recorder.venues.simulator import open_simulator
from tests.harness import frames
from tests.harness.commands import recorder
from tests.harness.daemons import daemon, feed, until, write_config
from tests.harness.journals import NOON, Script, roll, table
from tests.harness.site import links_of, open_site, page, text_of


def test_it_listens_on_loopback_alone(site):
    sockets = psutil.Process(site.pid).net_connections()
    assert [own.laddr.ip for own in sockets if own.status == psutil.CONN_LISTEN] == ["127.0.0.1"]


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8050", 200),
        ("[::1]:1", 200),
        ("other.example", 403),
        ("localhost.example", 403),
        ("[", 403),
    ],
)
def test_the_host_header_must_name_it(site, history, host, status):
    reply = site.get("/", headers={"Host": host})
    assert reply.status_code == status
    assert (str(history.data) in reply.text) == (status == 200)


def test_a_name_can_be_allowed(tmp_path):
    with open_site(tmp_path, "--allow-host", "Ticks.example") as site:
        reply = site.get("/", headers={"Host": "ticks.example:443"})
        assert "Nothing has been recorded yet" in text_of(reply.text)
        assert "No stream of that day" in page(site, "/streams")
        assert "no such symbol" in page(site, "/symbol?symbol=BTC/USDT")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
def test_no_method_writes(site, method):
    assert site.request(method, "/").status_code == 405


@pytest.mark.parametrize("path", ["/settings.json", "/journal/", "/symbol/"])
def test_no_file_is_served(site, path):
    assert site.get(path).status_code == 404


@pytest.mark.parametrize(
    ("address", "name"),
    [
        ("/?page=0", "page"),
        ("/?page=²", "page"),
        ("/?colour=red", "colour"),
        ("/streams?day=yesterweek", "day"),
        ("/streams?exchange=kraken", "exchange"),
        ("/streams?kind=option", "kind"),
        ("/streams?q=a&q=b", "q"),
        ("/streams?q=" + "x" * 500, "q"),
        ("/symbol", "symbol"),
        ("/symbol?symbol=BTCUSDT&from=2026-13-01", "from"),
        ("/symbol?symbol=BTCUSDT&from=2026-03-02&to=2026-03-01", "to"),
        ("/symbol?symbol=BTCUSDT&to=99999-01-01", "to"),
        ("/instant?symbol=BTCUSDT", "at"),
        ("/instant?symbol=BTCUSDT&at=nan", "at"),
    ],
)
def test_a_bad_parameter_is_named(site, address, name):
    reply = site.get(address)
    assert reply.status_code == 400 and f"the parameter '{name}' is wrong" in text_of(reply.text)


@pytest.mark.parametrize(
    "address",
    [
        "/?page=99999999999999999999",
        "/streams?page=99999999999999999999&day=1971-01-01",
        "/symbol?symbol=*&from=1970-01-02&to=2200-01-01",
        "/symbol?symbol=BTCUSDT&from=2026-03-01T23:00:00&to=2026-03-01T23:00:00.000000001",
        "/symbol?symbol=BTCUSDT&from=2027-01-01&to=2027-01-02",
        "/symbol?symbol=[",
        "/instant?symbol=BTCUSDT&at=1970-01-02",
    ],
)
def test_an_odd_question_gets_a_page(site, address):
    assert site.get(address).status_code == 200


def test_a_venues_text_stays_text(tmp_path):
    symbol = '"><img src=x onerror=alert(1)>'
    with Script(tmp_path) as script:
        script.send(frames.bitget_trades(1, symbol=symbol))
        script.send(frames.bitget_book(1, 0, {1: 1}, {2: 1}, symbol=symbol, channel="books5"))
        script.disconnect()
        script.send(frames.bitget_trades(2, symbol=symbol))
    roll(tmp_path)
    with open_site(tmp_path) as site:
        streams = page(site, "/streams")
        chart = page(site, next(link for link in links_of(streams) if link.startswith("symbol?")))
        instant = page(site, f"/instant?symbol=*&at={NOON + 2 * 10**6}")
        refusal = site.get("/", params={symbol: 1}).text
    for markup in (streams, chart, instant, refusal):
        assert "<img" not in markup.lower() and "<img src=x" in text_of(markup).lower()


async def test_beside_a_daemon_it_shows_the_public_feeds_and_nothing_private(tmp_path):
    keys = {"BITGET_API_KEY": "key_1", "BITGET_API_SECRET": "secret_2", "BITGET_API_PASSPHRASE": "phrase_3"}
    async with open_simulator(rate=10) as sim:
        venue = sim["bitget"]
        venue.add_account("key_1", "phrase_3", secret="secret_2")
        public = feed(venue, ["trades", "books"], name="market-feed")
        private = feed(venue, ["orders", "fills"], private=True, name="account-feed")
        config = write_config(tmp_path, [public, private], roll_every="1s")
        async with daemon(config, env=keys) as running:
            await running.live()
            venue.push_private()
            await until(lambda: any(running.data.glob("parquet/bitget/orders/*/*.parquet")))
            await until(lambda: any(running.data.glob("parquet/bitget/trades/*/*.parquet")))

            def look():
                with open_site(running.data) as site:
                    addresses = ["/", "/streams", "/symbol?symbol=*", f"/instant?symbol=*&at={pushed_at}"]
                    return [text_of(page(site, address)) for address in addresses]

            pushed_at = table(running.data, "bitget", "orders").ts_recv[0].value
            front, streams, chart, instant = await trio.to_thread.run_sync(look)
    assert "Recording" in front and "market-feed live 2" in front and "days until it is full" in front
    assert (
        "2 streams" in streams and "Depth of bitget spot BTCUSDT" in chart and '"channel":"books"' in instant
    )
    for text in (front, streams, chart, instant):
        assert not [word for word in ("account-feed", "-private", "orders", "fill") if word in text]


def test_options_that_do_not_fit_are_refused(history):
    def refusal(*words, code=2):
        return recorder("report", "--data", history.data, *words, code=code).stderr

    assert "--symbol is for the file" in refusal("--symbol", "BTCUSDT", "--serve")
    assert "goes with --serve" in refusal("--allow-host", "a")
    assert "not an address" in refusal("--serve", "http")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in refusal("--serve", taken.getsockname()[1], code=1)

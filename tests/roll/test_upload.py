from collections import Counter

import pandas as pd
import pytest
import trio
from pyarrow import fs

from recorder import Archive
from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.base.times import DAY, HOUR
from recorder.roll.jobs import roll_all
from recorder.roll.maintenance import maintain
from recorder.roll.retention import apply_retention
from recorder.roll.upload import is_uploaded, pending_uploads
from recorder.venues.simulator import open_simulator
from tests.harness import frames
from tests.harness.commands import recorder, recorder_async
from tests.harness.daemons import daemon, feed, free_port, until, write_config
from tests.harness.frames import bitget_trades
from tests.harness.history import START, History
from tests.harness.journals import NOON, Script, roll, table
from tests.harness.site import open_site, page, settled, text_of
from tests.harness.truth import key_of, landed_trades


def upload(data, url, everything=True):
    uploads = pending_uploads(LocalFolder(data), RemoteFolder(url), everything=everything)
    for each in uploads:
        each()
    return len(uploads)


def plain(bucket, s3_server, table):
    filesystem = fs.S3FileSystem(endpoint_override=s3_server.endpoint, region="us-east-1")
    return pd.read_parquet(f"{bucket.name}/ticks/parquet/bitget/{table}", filesystem=filesystem)


def test_every_reader_takes_the_url(tmp_path, bucket, s3_server):
    history = History(data := tmp_path / "data", steps=120, start=START + HOUR)  # across midnight
    roll(data)
    maintain(LocalFolder(data), "bitget")
    recorder("upload", bucket.url, "--data", data)
    assert upload(data, bucket.url) == 0
    expected = recorder("replay", "--data", data).stdout
    assert recorder("replay", "--data", bucket.url).stdout == expected
    assert (
        Archive(bucket.url).book_at("bitget", "ETHUSDT", history.end).bids
        == history.book_at("ETHUSDT", history.end)[0]
    )
    with open_site(bucket.url) as site:
        assert "bitget spot" in text_of(settled(site, "/"))
        assert "Depth of bitget spot ETHUSDT" in page(site, "/symbol?symbol=ETH/USDT")
    recorder("roll", "--rebuild", "--data", bucket.url)
    assert len(plain(bucket, s3_server, "trades")) == len(history.trades)
    assert list(Archive(bucket.url).replay()) == list(Archive(data).replay())
    lost = bucket.keys("parquet/bitget/trades")[0]
    bucket.Object(lost).delete()
    said = recorder("verify", "--data", bucket.url, code=1).stdout
    assert said.count("DAMAGED") == 1 and lost.removeprefix("ticks/") in said


def test_only_compacted_files_come_into_view_and_none_is_left_behind(tmp_path, bucket, s3_server):
    made = History(tmp_path, steps=100)
    roll(tmp_path)
    upload(tmp_path, bucket.url, everything=False)
    assert not bucket.keys("parquet/bitget/trades") and len(Archive(bucket.url).load("trades")) == len(
        made.trades
    )
    maintain(LocalFolder(tmp_path), "bitget")
    upload(tmp_path, bucket.url, everything=False)
    assert len(plain(bucket, s3_server, "trades")) == len(made.trades)
    local = [
        path
        for name in ("journal", "parquet", "checkpoints")
        for path in (tmp_path / name).rglob("*")
        if path.is_file()
    ]
    assert sorted(bucket.keys("")) == sorted(
        ["ticks/settings.json", *(f"ticks/{p.relative_to(tmp_path)}" for p in local)]
    )


def test_retention_deletes_only_what_the_store_still_has(history, copy_of, bucket):
    data, store = copy_of(history.data), RemoteFolder(bucket.url)

    def retain():
        folder = LocalFolder(data)
        apply_retention(
            folder, Retention(journal_age=1, parquet_age=1), lambda path: is_uploaded(folder, store, path)
        )
        return len(list(data.glob("journal/*/*"))), len(list(data.glob("parquet/bitget/trades/*")))

    assert retain() == (2, 2)
    upload(data, bucket.url)
    bucket.Object(bucket.keys("journal/bitget/2026-03-02")[0]).delete()
    bucket.Object(bucket.keys("parquet/bitget/books/date=2026-03-02")[0]).delete()
    assert retain() == (1, 1)
    upload(data, bucket.url)
    assert len(bucket.keys("parquet/bitget/trades")) == 2  # what expires here stays there


def test_a_day_rolled_again_after_retention_doubles_no_trade_in_the_store(tmp_path, caplog):
    data, store = tmp_path / "data", tmp_path / "store"
    with Script(data) as script:  # more trades than the roll remembers
        script.send(bitget_trades(*range(1, 500)))
        script.wait(60)
        script.send(frames.bitget("trade", [frames.bitget_trade(500, frames.MS + 60_000)]))
    with Script(data, start=NOON + DAY) as script:
        script.send(bitget_trades(1, 501, action="snapshot"))
    roll(data)
    upload(data, f"file://{store}")
    apply_retention(LocalFolder(data), Retention(journal_age=HOUR, parquet_age=HOUR), None, NOON + DAY)
    roll(data, rebuild=True)
    assert sorted(table(data, "bitget", "trades").trade_id) == ["1", "501"]
    upload(data, f"file://{store}")
    assert "only its journal is uploaded" in caplog.text
    assert sorted(map(int, table(store, "bitget", "trades").trade_id)) == list(range(1, 502))


@pytest.mark.parametrize("second", ["ETHUSDT", "BTCUSDT"])
def test_hosts_share_a_store_as_shards_or_as_copies(tmp_path, second):
    url, hosts = f"file://{tmp_path}/store", {}
    for name, symbol in (("a", "BTCUSDT"), ("b", second)):
        hosts[symbol] = History(tmp_path / name, steps=300, symbols=[symbol])
        roll(tmp_path / name)
        upload(tmp_path / name, url)
    expected = sum(len(each.trades) for each in hosts.values())
    assert len(Archive(url).load("trades")) == expected
    recorder("verify", "--data", url, code=int(second == "BTCUSDT"))
    if second == "ETHUSDT":  # the second day is rolled again, from both hosts' states of the first
        next((tmp_path / "store").glob("parquet/bitget/trades/*02/*")).unlink()
    roll_all(RemoteFolder(url))
    upload(tmp_path / "a", url)
    assert len(pd.read_parquet(tmp_path / "store/parquet/bitget/trades")) == expected
    for symbol, made in hosts.items():
        assert Archive(url).book_at("bitget", symbol, made.end).asks == made.book_at(symbol, made.end)[1]
    recorder("verify", "--data", url)


async def test_the_daemon_records_through_an_outage_of_the_store_and_catches_up(
    tmp_path, bucket, s3_server, nursery
):
    async def relay(client):
        async def copy(source, target):
            async for data in source:
                await target.send_all(data)
            await target.send_eof()

        try:
            async with (
                client,
                await trio.open_tcp_stream("127.0.0.1", s3_server.port) as server,
                trio.open_nursery() as both,
            ):
                both.start_soon(copy, client, server)
                both.start_soon(copy, server, client)
        except* trio.BrokenResourceError:
            pass

    port = free_port()
    async with open_simulator() as sim:
        venue, store = sim["bitget"], f"{bucket.url}?endpoint_override=http://127.0.0.1:{port}"
        async with daemon(write_config(tmp_path, [feed(venue)], roll_every="1s", store=store)) as running:
            await running.live()
            await until(lambda: running.status()["upload_error"] and running.status()["uploads_waiting"] > 1)
            await nursery.start(
                lambda task_status: trio.serve_tcp(relay, port, host="127.0.0.1", task_status=task_status)
            )
            await until(lambda: "uploading works again" in running.log)
            assert await running.stop() == 0
    assert running.log.count("cannot upload") == 1 and len(venue.connects) == 1
    assert landed_trades(bucket.url, "bitget") == Counter(map(key_of, venue.delivered))
    assert len(plain(bucket, s3_server, "trades")) == len(venue.delivered)
    await recorder_async("verify", "--data", bucket.url)


def test_a_store_that_is_wrong_or_down_is_a_clear_error(bucket):
    assert "not a data directory" in recorder("replay", "--data", bucket.url, code=2).stderr
    assert "must not hold keys" in recorder("verify", "--data", "s3://key:secret@b/p", code=2).stderr
    down = f"{bucket.url}?endpoint_override=http://127.0.0.1:{free_port()}"
    assert "cannot list s3://" in recorder("roll", "--data", down, code=1).stderr

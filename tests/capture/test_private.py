import base64

import pytest
import trio
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from recorder import Archive
from recorder.base.storage.folder import LocalFolder
from recorder.journal.reader import journal_records
from recorder.venues.simulator import open_simulator
from tests.harness.daemons import all_live, capturing, feed, until
from tests.harness.journals import roll

KEYS = {"KEY": "bg_key_7f3a", "SECRET": "secret_91c2", "PASSPHRASE": "phrase_55e0"}
TABLES = ["orders", "fills", "positions", "balances"]


@pytest.mark.parametrize("kind", ["hmac", "rsa"])
async def test_a_private_feed_lands_for_the_owner_alone_and_keeps_no_secret(
    fast_clock, tmp_path, monkeypatch, caplog, kind
):
    keys, account, data = dict(KEYS), {"secret": KEYS["SECRET"]}, tmp_path / "data"
    if kind == "rsa":
        key, pem = rsa.generate_private_key(65537, 2048), serialization.Encoding.PEM
        keys["SECRET"] = key.private_bytes(
            pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ).decode()
        account = {
            "public_key_pem": key.public_key().public_bytes(
                pem, serialization.PublicFormat.SubjectPublicKeyInfo
            )
        }
    for name, value in keys.items():
        (tmp_path / f"BITGET_API_{name}").write_text(value + "\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.add_account(keys["KEY"], keys["PASSPHRASE"], **account)
        async with capturing(
            tmp_path, feed(venue, [*TABLES, "orders-algo"], market="usdt-futures", private=True)
        ) as capture:
            await all_live(capture)
            venue.push_private()
            venue.connections[0].send(f'{{"event":"error","code":1,"msg":"{keys["KEY"]}"}}')
            login = venue.connections[0].received[0]
            await until(lambda: "the venue reports an error" in caplog.text)
    roll(data)
    assert all(len(Archive(data).load(name)) for name in TABLES)
    with pytest.warns(UserWarning, match="nothing"):
        assert not list(Archive(data).replay())
    kept = b"".join(
        record.payload for _, record in journal_records(LocalFolder(data), "bitget-private")
    ).decode()
    signature = login.split('"sign":"')[1].split('"')[0]
    assert base64.b64decode(signature) and "[redacted]" in kept
    assert not [secret for secret in (*keys.values(), signature) if secret in kept + caplog.text]
    private = [
        *data.glob("journal/bitget-private/**/*"),
        *data.glob("parquet/bitget/*/*/*"),
        *data.glob("checkpoints/*/*"),
    ]
    assert private and not [path for path in private if path.stat().st_mode & 0o077]


async def test_a_wrong_key_stops_that_feed_alone_and_is_not_tried_again(
    fast_clock, tmp_path, monkeypatch, caplog
):
    for name, value in KEYS.items():
        monkeypatch.setenv(f"BITGET_API_{name}", value)
    async with open_simulator(rate=0) as sim:
        venue = sim["bitget"]
        venue.add_account(KEYS["KEY"], KEYS["PASSPHRASE"], secret="another")
        async with capturing(tmp_path, feed(venue, ["orders"], private=True), feed(venue)) as capture:
            await trio.sleep(60)
            statuses = capture.status()
    assert [each.state for each in statuses] == ["stopped", "live"] and len(venue.connects) == 2
    assert "Check BITGET_API_KEY" in caplog.text
    assert not [secret for secret in KEYS.values() if secret in caplog.text + repr(statuses)]

"""The checks, run by root inside the guest. Install steps are taken from the docs as they stand."""

import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
DATA, CONFIG = Path("/var/lib/recorder"), Path("/etc/recorder/recorder.toml")
PYTHON = "/opt/recorder/bin/python"
ADDRESSES = {}


def sh(script, *, check=True):
    done = subprocess.run(["bash", "-ec", script], cwd=CHECKOUT, capture_output=True, text=True)
    assert not (check and done.returncode), f"{script}\n{done.stdout}{done.stderr}"
    return done.stdout.strip() if check else done


def documented(heading, page_name="systemd.md"):
    page = (CHECKOUT / "docs" / page_name).read_text()
    return re.search(rf"(?ms)^#+ {heading}\n.*?^```sh\n(.*?)^```", page)[1]


def until(what, holds, seconds=90):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, f"{what}: not within {seconds} s"
        time.sleep(1)


def unit(name, of="recorder"):
    return sh(f"systemctl show --value -p {name} {of}")


def configure(*feeds):
    """The shipped config, with these feeds on the simulator in place of its own."""
    text = (CHECKOUT / "systemd/recorder.toml").read_text().partition("[[feed]]")[0]
    text = 'roll_every = "20s"\n' + text
    for feed in feeds:
        keys = {"exchange": "bitget", "symbols": ["BTCUSDT"], "channels": ["trades"]} | ADDRESSES | feed
        text += "[[feed]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    CONFIG.write_text(text)


def live(role="run"):
    path = DATA / "run" / f"{role}.json"
    status = json.loads(path.read_text()) if path.exists() else {"feeds": [], "pid": 0}
    feeds = status["feeds"] if Path(f"/proc/{status['pid']}").exists() else []
    return {feed["name"] for feed in feeds if feed["state"] == "live"}


FIRST, SECOND = {"name": "first"}, {"name": "second", "symbols": ["ETHUSDT"]}
PRIVATE = {"name": "own", "private": True, "channels": ["orders"]}


def install():
    # The steps must cope with a strict umask, and with a `python3` that fails their test of its version.
    sh("mkdir /root/old; ln -s /bin/false /root/old/python3")
    sh("umask 077; PATH=/root/old:$PATH\n" + documented("Install"))
    # Under emulation, the check of a reload can take longer than the 90 s that systemd gives it.
    drop_in = Path("/etc/systemd/system/recorder.service.d/emulated.conf")
    drop_in.parent.mkdir()
    drop_in.write_text("[Service]\nTimeoutStartSec=300\n")
    venue = subprocess.Popen([PYTHON, CHECKOUT / "tests/systemd/venue.py"], stdout=subprocess.PIPE)
    ADDRESSES["url"], PRIVATE["url"], ADDRESSES["rest_url"] = venue.stdout.readline().decode().split()
    return sh("systemctl --version").splitlines()[0]


def start():
    configure(FIRST)
    sh(documented("Start"))
    until("the feed is live", lambda: live() == {"first"})
    assert sh(f"ps -o user= -p {unit('MainPID')}") == "recorder"
    until("the roll has written Parquet", lambda: list(DATA.glob("parquet/bitget/trades/*/*.parquet")))
    sh(f"recorder status -c {CONFIG}")


def good_reload():
    pid = unit("MainPID")
    configure(FIRST, SECOND)
    sh("systemctl reload recorder")
    until("the new feed is live", lambda: live() == {"first", "second"})
    assert unit("MainPID") == pid


def bad_reload():
    pid = unit("MainPID")
    configure(FIRST | {"channels": ["trdes"]})
    reloaded = sh("systemctl reload recorder", check=False)
    configure(FIRST, SECOND)
    assert reloaded.returncode, "systemctl reported success"
    assert "trdes" in sh("journalctl -u recorder")
    assert unit("MainPID") == pid and live() == {"first", "second"}


def credentials():
    configure(FIRST, SECOND, PRIVATE)
    sh("printf '%s\\n' the-key the-secret the-passphrase | {\n" + documented("Credentials") + "}")
    until("the private feed is live", lambda: live() == {"first", "second", "own"})
    sh("systemctl reload recorder")
    assert "the-secret" not in sh(f"journalctl -u recorder; cat /proc/{unit('MainPID')}/environ")


def group_member_reads():
    sh("useradd alice; useradd bob\n" + documented("Readers"))
    count = f"import recorder; print(len(recorder.Archive('{DATA}').load('trades', arrow=True)))"
    rows = int(sh(f'cd /; runuser -u alice -- {PYTHON} -c "{count}"'))
    assert rows > 0 and sh(f"cd /; runuser -u alice -- recorder status --data {DATA}")
    for user, command in (
        ("alice", f"touch {DATA}/journal/new"),
        ("alice", f"ls {DATA}/journal/bitget-private"),
        ("bob", f"ls {DATA}"),
    ):
        assert "Permission denied" in sh(f"runuser -u {user} -- {command}", check=False).stderr, command
    return f"{rows} trades"


def root_writes():
    sh(f"umask 077; recorder roll --rebuild --jobs 2 --data {DATA}; recorder compact --data {DATA}")
    assert not sh(f"find {DATA} ! -user recorder -o ! -group recorder -o -path '*/trades/*' ! -perm -g+r")
    rebuilt = set(DATA.glob("parquet/bitget/trades/*/*.parquet"))
    until("the daemon rolls on", lambda: set(DATA.glob("parquet/bitget/trades/*/*.parquet")) - rebuilt)
    sh(f"recorder status -c {CONFIG}")


def watchdog():
    pid, began = unit("MainPID"), time.monotonic()
    os.kill(int(pid), signal.SIGSTOP)
    until("a new daemon runs", lambda: unit("MainPID") not in (pid, "0"), 80)
    took = time.monotonic() - began
    until("the feeds are live", lambda: len(live()) == 3)
    assert "Watchdog timeout" in sh("journalctl -u recorder")
    return f"restarted after {took:.0f} s"


def audit_timer():
    sh(documented("Every day", "audit.md"))
    assert unit("NextElapseUSecRealtime", "recorder-audit.timer")
    sh("systemctl disable --now recorder-audit.timer")
    # The guest has no yesterday, so the unit is pointed at today, which it has recorded only in part.
    service = Path("/etc/systemd/system/recorder-audit.service")
    service.write_text(service.read_text().replace("--from yesterday --to today", "--from today"))
    audited = sh("systemctl daemon-reload; systemctl start recorder-audit", check=False)
    said = sh("journalctl -u recorder-audit")
    assert audited.returncode and "before the recording began" in said and "Traceback" not in said, said
    last_audit = DATA / "run/last-audit.json"
    assert last_audit.owner() == "recorder"
    assert json.loads(last_audit.read_text())["incomplete"] == [["bitget", "trades", 2]]
    assert len(live()) == 3


def shard_unit():
    sh("systemctl stop recorder")
    assert unit("Result") == "success"
    sh("systemctl start recorder@1of1")
    until("the shard is live", lambda: live("run1of1") or live())
    sh("systemctl reload recorder@1of1; systemctl stop recorder@1of1")
    assert unit("Result", "recorder@1of1") == "success"


def beat_until_the_cut():
    sh(documented("The clock") + "systemctl start recorder")
    until("the feeds are live", lambda: len(live()) == 3)
    os.sync()
    for _ in range(2000):
        print("beat", time.time_ns())
        time.sleep(0.05)


def start_at_boot():
    until("the daemon runs", lambda: unit("ActiveState") == "active", 150)
    waited = int(unit("InactiveEnterTimestampMonotonic", "systemd-time-wait-sync"))
    assert 30e6 < waited < int(unit("ExecMainStartTimestampMonotonic"))
    return "after the wait for a time server ran out"


def power_cut():
    sh("systemctl stop recorder")
    lines = sh(f"recorder replay --data {DATA} --table trades --symbol BTCUSDT --to {CUT_AT}").splitlines()
    lost = (CUT_AT - json.loads(lines[-1])["ts_recv"]) / 1e9
    assert lost <= 1, f"the last {lost:.2f} s are lost"
    sh(f"recorder verify --data {DATA}")
    return f"the last trade kept came {lost:.2f} s before it, and `verify` passes"


CUT_AT = int(re.search(r"cut_at=(\d+)", Path("/proc/cmdline").read_text())[1])
BEFORE = install, start, good_reload, bad_reload, credentials, group_member_reads, root_writes, watchdog
for step in (start_at_boot, power_cut) if CUT_AT else (*BEFORE, audit_timer, shard_unit, beat_until_the_cut):
    try:
        note = step()
        print(f"ok {step.__name__}: {note}" if note else f"ok {step.__name__}")
    except Exception as error:
        print(f"FAILED {step.__name__}: {error!r}".replace("\\n", "\n"))
        print(sh("journalctl -n 25 -u 'recorder*'"))
        if step in (install, start):
            break
if CUT_AT:
    print("finished")

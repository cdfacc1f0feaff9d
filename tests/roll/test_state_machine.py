"""Whatever is done to an archive, in whatever order and wherever it is cut off, it stays one right archive.

The model shares nothing with the product. A made-up market makes a trade and a book update at each of its
ticks, which lie around the midnights of four days. Recordings and captures are runs of those ticks; like a
venue, each opens with a snapshot of the book and with the trades before it.

ARCHIVE_STEPS sets how many steps are taken, and ARCHIVE_SEED which.
"""

import json
import os
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from unittest import mock

import pandas as pd
import pyarrow.parquet as pq
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from recorder import Archive
from recorder.base.errors import UsageError
from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.base.times import DAY, HOUR, MILLISECOND, SECOND, day_of, day_start
from recorder.operate.importer.captures import import_captures
from recorder.operate.importer.merge import copy_journals
from recorder.operate.verify.checks import verify_archive
from recorder.read.select import Selection
from recorder.roll.maintenance import maintain
from recorder.roll.retention import apply_retention
from recorder.roll.upload import pending_uploads
from tests.harness import frames
from tests.harness.journals import Script, roll

FIRST_DAY = day_start("2026-03-02")
# Three ticks after each midnight and three before the next; no two lie in one minute.
TICKS = [FIRST_DAY + day * DAY + s * SECOND for day in range(4) for s in (30, 90, 150, -150, -90, -30)]
TICKS = sorted(ts + DAY * (ts % DAY > DAY // 2) for ts in TICKS)
RESENT = 8  # trades that a new subscription is sent again; they reach back two days
STEPS_PER_RUN = 20

symbols = st.sampled_from(["BTCUSDT", "BTCUSDT", "ETHUSDT"])
spans = st.tuples(st.integers(0, len(TICKS) - 1), st.integers(1, 7)).map(
    lambda drawn: range(drawn[0], min(drawn[0] + drawn[1], len(TICKS)))
)
crashes = st.none() | st.none() | st.integers(0, 12) | st.integers(0, 90)
taken = Counter()


def bids_at(tick):
    return {100 + n / 10: n + 1 for n in range(tick + 1)}


def messages(symbol, span, *, thin=False, opens=True):
    """(time, frame, the trades in it). A thin copy lacks the trades between its ends."""
    for tick in span:
        ts, is_first = TICKS[tick], opens and tick == span[0]
        if is_first:
            book = frames.bitget_book(tick + 10, 0, bids_at(tick), {200: 1}, symbol=symbol, ts=ts // 10**6)
        else:
            level = list(bids_at(tick).items())[-1:]
            book = frames.bitget_book(tick + 10, tick + 9, level, symbol=symbol, ts=ts // 10**6)
        yield ts, book, []
        if not thin or tick in (span[0], span[-1]):
            ids = list(range(max(0, tick - RESENT * is_first), tick + 1))
            rows = [frames.bitget_trade(each + 1, TICKS[each] // 10**6) for each in reversed(ids)]
            frame = frames.bitget("trade", rows, "snapshot" if is_first else "update", symbol)
            yield ts + 10 * MILLISECOND, frame, ids


def rows_of(data, table):
    """As a plain reader sees them."""
    files = sorted(data.glob(f"parquet/bitget/{table}/*/*.parquet"))
    return [row for path in files for row in pq.ParquetFile(path).read(use_threads=False).to_pylist()]


def contents(data):
    def key(row, table):  # a gap's stamp depends on where the roll's batches ended
        return repr([value for name, value in row.items() if (table, name) != ("gaps", "ts_recv")])

    return {
        name: sorted(key(row, name) for row in rows_of(data, name)) for name in ("trades", "books", "gaps")
    }


class PowerCut(BaseException):
    pass


@contextmanager
def dying_at(step):
    """From that durable file operation on, none succeeds. fsync only counts: no power is really lost."""
    steps = count()

    def failing(real):
        def call(*args, **options):
            if step is not None and next(steps) >= step:
                raise PowerCut
            return real(*args, **options)

        return call

    patches = {name: failing(getattr(os, name)) for name in ("rename", "replace", "link", "unlink", "rmdir")}
    try:
        with mock.patch.multiple(os, fsync=failing(lambda descriptor: None), **patches):
            yield
    except PowerCut:
        taken["(cut off)"] += 1


class ArchiveMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp(prefix="archive-machine-"))
        self.data, self.store, self.names = self.root / "data", self.root / "store", count()
        self.folder = LocalFolder(self.data)
        self.sent = set()  # (symbol, trade, day on which it was received)
        self.excused = set()  # (symbol, trade) that retention was asked to delete a copy of
        self.book_ticks = set()  # (symbol, tick) received with a snapshot before it, and the journal whole
        self.deleted = ""  # retention was asked to delete something of the days up to this one
        self.expired = ""  # and their Parquet
        self.numbers, self.has_store = "float", False

    def teardown(self):
        shutil.rmtree(self.root)

    # The steps. One that is cut off is run again, as its user would, with or without a roll between.

    def step(self, name, action, crash=None, rolls_between=False):
        taken[name] += 1
        if crash is not None:
            with dying_at(crash):
                action()
            trades = [(row["symbol"], row["trade_id"]) for row in rows_of(self.data, "trades")]
            assert len(trades) == len(set(trades)) or self.is_carrying(name)
        with dying_at(None):
            if crash is not None and rolls_between:
                roll(self.data)
            action()
            self.check()

    def is_carrying(self, name):
        """A change moves a trade to an earlier day before the later day is rolled again without it."""
        return name in ("record", "import", "merge", "rebuild")

    def expect(self, symbol, span, **options):
        for ts, _, ids in messages(symbol, span, **options):
            self.sent |= {(symbol, each, day_of(ts)) for each in ids}
        if day_of(TICKS[span[0]]) > self.deleted:
            self.book_ticks |= {(symbol, tick) for tick in span}

    def write_run(self, data, symbol, span, *, clean=True, on_tick=lambda: None):
        with dying_at(None):
            script = Script(data, start=TICKS[span[0]], every=DAY)
            for ts, frame, ids in messages(symbol, span):
                script.now = ts
                script.send(frame)
                if ids:
                    script.flush()
                    on_tick()
            script.stop() if clean else script.crash()
        self.expect(symbol, span)

    @initialize(has_store=st.booleans(), span=spans)
    def begin(self, has_store, span):
        self.has_store = has_store
        self.record("BTCUSDT", span, True, False, None)

    @rule(symbol=symbols, span=spans, clean=st.booleans(), live=st.booleans(), crash=crashes)
    def record(self, symbol, span, clean, live, crash):
        """`live`: it is rolled as it comes, as by the daemon."""
        self.write_run(self.data, symbol, span, clean=clean, on_tick=lambda: live and roll(self.data))
        self.step("record", lambda: roll(self.data), crash)

    def capture(self, symbol, span, **options):
        path = self.root / f"capture-{next(self.names)}"
        stamp = "{:%Y-%m-%dT%H:%M:%S.%f}0Z".format
        found = messages(symbol, span, **options)
        path.write_text("".join(f"{stamp(pd.Timestamp(ts))} {json.dumps(frame)}\n" for ts, frame, _ in found))
        return path

    def import_files(self, paths, crash=None, rolls_between=False):
        def action():
            import_captures(self.folder, paths, "tardis")
            roll(self.data)

        self.step("import", action, crash, rolls_between)

    @rule(symbol=symbols, span=spans, thin_first=st.booleans(), crash=crashes, rolls_between=st.booleans())
    def import_(self, symbol, span, thin_first, crash, rolls_between):
        for thin in [True] * thin_first + [False]:
            self.expect(symbol, span, thin=thin)
            self.import_files([self.capture(symbol, span, thin=thin)], crash, rolls_between)
        assert not any(
            each.is_new for each in import_captures(self.folder, [self.capture(symbol, span)], "tardis")
        )

    @rule(midnight=st.sampled_from([6, 12, 18]), order=st.permutations([-1, 0, 1]))
    def import_slices(self, midnight, order):
        """A minute each of a new symbol, across a midnight, one command at a time and in any order."""
        symbol = f"S{next(self.names)}USDT"
        for offset in order:
            span, opens = range(midnight + offset, midnight + offset + 1), offset == -1
            self.sent |= {
                (symbol, i, day_of(ts)) for ts, _, ids in messages(symbol, span, opens=opens) for i in ids
            }
            if offset == order[-1] and day_of(TICKS[midnight - 1]) > self.deleted:
                self.book_ticks |= {(symbol, midnight + each) for each in order}
            self.import_files([self.capture(symbol, span, opens=opens)])

    @rule(symbol=symbols, span=spans, crash=crashes, rolls_between=st.booleans())
    def merge(self, symbol, span, crash, rolls_between):
        """The other host keeps its whole journal, so a merge also brings back what retention has deleted."""
        self.write_run(self.root / "other", symbol, span)

        def action():
            copy_journals(LocalFolder(self.root / "other"), self.folder)
            roll(self.data)

        self.step("merge", action, crash, rolls_between)

    @rule(packing=st.booleans(), crash=crashes)
    def compact_and_pack(self, packing, crash):
        before = contents(self.data)
        self.step(
            "compact", lambda: maintain(self.folder, "bitget", packing=packing, now=TICKS[-1] + DAY), crash
        )
        assert contents(self.data) == before

    @rule(days=st.integers(1, 3), what=st.sampled_from(["journal", "both", "both", "parquet"]), crash=crashes)
    def retention(self, days, what, crash):
        if self.has_store:
            self.upload(None)
        last = day_of(FIRST_DAY + (days - 1) * DAY)
        ages = Retention(journal_age=HOUR * (what != "parquet"), parquet_age=HOUR * (what != "journal"))
        self.deleted = max(self.deleted, last)
        if what != "journal":
            self.expired = max(self.expired, last)
            self.excused |= {(symbol, trade) for symbol, trade, day in self.sent if day <= last}
        now = FIRST_DAY + days * DAY + 2 * HOUR
        self.step(
            "retention", lambda: apply_retention(self.folder, ages, None, now), crash, rolls_between=True
        )
        if what != "parquet":
            assert all(day.name > last for day in self.data.glob("journal/bitget/2*"))

    @rule(crash=crashes)
    def rebuild(self, crash):
        self.step("rebuild", lambda: roll(self.data, rebuild=True), crash)

    @rule(crash=crashes, rolls_between=st.booleans())
    def change_numbers(self, crash, rolls_between):
        wanted = "decimal" if self.numbers == "float" else "float"

        def action():
            try:
                roll(self.data, numbers=wanted, rebuild=True)
            except UsageError:  # Parquet whose journal is gone is left whole
                assert self.deleted
            else:
                self.numbers = wanted

        self.step("numbers", action, crash, rolls_between)

    @rule(crash=crashes)
    def upload(self, crash):
        if not self.has_store:
            return self.step("roll", lambda: roll(self.data), crash)
        store = RemoteFolder(f"file://{self.store}")

        def action():
            with suppress(FileNotFoundError):
                if json.loads(store.read("settings.json"))["numbers"] != self.numbers:
                    roll(store, numbers=self.numbers, rebuild=True)
            for each in pending_uploads(self.folder, store, everything=True):
                each()
            roll(store, numbers=self.numbers)

        self.step("upload", action, crash)
        assert self.trades(self.store) == {(symbol, trade) for symbol, trade, _ in self.sent}
        assert not verify_archive(store, Selection(), lambda size: None).findings
        return None

    # What must hold after each step.

    def trades(self, data):
        found = Counter((row["symbol"], int(row["trade_id"]) - 1) for row in rows_of(data, "trades"))
        assert [key for key in found if found[key] > 1] == [], "doubled trades"
        return set(found)

    def check(self):
        assert not verify_archive(self.folder, Selection(), lambda size: None).findings
        assert not any(outcome.rows for outcome in roll(self.data)), "the step left something to roll"
        sent, found = {(symbol, trade) for symbol, trade, _ in self.sent}, self.trades(self.data)
        assert found <= sent
        assert sent - self.excused - found == set(), "lost trades"
        self.check_books()
        if not self.expired:
            assert len(Archive(self.data).load("trades")) == len(found)
        self.check_against_a_rebuild()

    def check_books(self):
        """Applied in order, sound rows give the market's book, and every update has a sound row."""
        sound, books = set(), {}
        rows = sorted(rows_of(self.data, "books"), key=lambda row: row["ts_recv"])
        for (symbol, ts), levels in group_frames(rows).items():
            head, tick = levels[0], levels[0]["sequence"] - 10
            assert isinstance(head["price"], float) == (self.numbers == "float")
            if head["is_snapshot"]:
                books[symbol] = {}
            if not head["in_gap"] and day_of(ts.value) > self.expired:
                assert symbol in books, "an update with no snapshot before it"
                books[symbol] |= {float(e["price"]): float(e["size"]) for e in levels if e["side"] == "bid"}
                assert books[symbol] == bids_at(tick), "a wrong book"
                sound.add((symbol, tick))
        wanted = {(symbol, tick) for symbol, tick in self.book_ticks if day_of(TICKS[tick]) > self.expired}
        assert wanted - sound == set(), "lost book rows"

    def check_against_a_rebuild(self):
        def kept(data):  # a rebuild brings back Parquet that has expired
            for folder in data.glob("parquet/bitget/*/date=2*"):
                if folder.name[5:] <= self.expired:
                    shutil.rmtree(folder)
            return contents(data)

        copies = [shutil.copytree(self.data, self.root / name) for name in ("as-it-is", "rebuilt")]
        roll(copies[1], rebuild=True)
        assert kept(copies[0]) == kept(copies[1]), "rolling step by step differs from a rebuild"
        for each in copies:
            shutil.rmtree(each)


def group_frames(rows):
    found = {}
    for row in rows:
        found.setdefault((row["symbol"], row["ts_recv"]), []).append(row)
    return found


def test_the_archive_is_right_after_every_step():
    steps, chosen = int(os.environ.get("ARCHIVE_STEPS", "40")), int(os.environ.get("ARCHIVE_SEED", "1"))
    limits = settings(
        max_examples=3, stateful_step_count=STEPS_PER_RUN, derandomize=False, phases=[Phase.generate]
    )
    for number in count(chosen * 10**6):
        run_state_machine_as_test(seed(number)(lambda: ArchiveMachine()), settings=limits)
        if taken.total() - taken["(cut off)"] >= steps:
            break
    print(f"\n{taken.total() - taken['(cut off)']:,} steps: {dict(taken)}")

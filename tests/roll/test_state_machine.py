"""Whatever is done to an archive, in whatever order and wherever it is cut off, it stays one right archive.

Recordings and captures are runs of the ticks of `archive_model`; each opens with a snapshot of the book
and with the trades before it. A history file has the trades of such a run.

ARCHIVE_STEPS sets how many steps are taken, and ARCHIVE_SEED which.
"""

import json
import os
import shutil
import tempfile
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path

import pandas as pd
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from recorder import Archive, RecorderError
from recorder.base.errors import UsageError
from recorder.base.retention import Retention
from recorder.base.storage.folder import LocalFolder
from recorder.base.storage.object_store import RemoteFolder
from recorder.base.times import DAY, HOUR, MILLISECOND, day_of
from recorder.operate.importer.merge import copy_journals
from recorder.operate.verify.checks import verify_archive
from recorder.read.select import Selection
from recorder.roll.maintenance import maintain
from recorder.roll.retention import apply_retention
from recorder.roll.upload import pending_uploads
from tests.harness.day_index import same_with_and_without_index
from tests.harness.folders import in_memory_folder
from tests.harness.importing import import_captures
from tests.harness.journals import Script, roll
from tests.roll.archive_model import (
    FIRST_DAY,
    TICKS,
    Input,
    bids_at,
    contents,
    dying_at,
    group_frames,
    messages,
    rows_by_name,
    rows_of,
    taken,
)

STEPS_PER_RUN = 20
STEPS_PER_DEEP_CHECK = 4  # verify and a rebuild take three times as long as all else in a step


def span_from(first, length, lasts_all_day):
    """Few spans last through a day, whose 23 keyframes each make a file and so take most of the time."""
    end = len(TICKS) if lasts_all_day else first + 6 - (first + 3) % 6
    return range(first, min(first + length, end, len(TICKS)))


symbols = st.sampled_from(["BTC-USDT", "BTC-USDT", "ETH-USDT"])
firsts = st.integers(0, len(TICKS) - 1)
spans = st.builds(span_from, firsts, st.integers(1, 7), st.integers(0, 29).map(lambda drawn: drawn == 13))
file_spans = st.builds(span_from, firsts, st.integers(1, 12), st.just(True))
crashes = st.none() | st.none() | st.integers(0, 12) | st.integers(0, 90)


class ArchiveMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp(prefix="archive-machine-", dir=in_memory_folder()))
        self.data = self.root / "data"
        self.store = self.root / "store"
        self.folder = LocalFolder(self.data)
        self.names = count()
        self.checks = count(1)
        self.inputs = {}  # by a file's path, or by a number
        self.undoable = []  # files whose rows no other import has in the same form
        self.excused = set()  # (symbol, trade) that retention was asked to delete a copy of
        self.deleted = ""  # retention was asked to delete something of the days up to this one
        self.expired = ""  # and their Parquet
        self.numbers = "float"
        self.has_store = False

    def teardown(self):
        shutil.rmtree(self.root)
        rows_by_name.clear()

    def sent(self):
        return {(symbol, trade) for given in self.inputs.values() for symbol, trade, _ in given.trades}

    # The steps. One that is cut off is run again, as its user would, with or without a roll between.

    def step(self, name, action, crash=None, rolls_between=False):
        taken[name] += 1
        if crash is not None:
            with dying_at(crash):
                action()
            trades = [(row["symbol"], row["trade_id"]) for row in rows_of(self.data, "trades")]
            assert len(trades) == len(set(trades)) or self.is_carrying(name)
        same_with_and_without_index(self.data, "trades", symbol="BTC-USDT")  # the index may be stale here
        with dying_at(None):
            if crash is not None and rolls_between:
                roll(self.data)
            action()
            self.check()

    def is_carrying(self, name):
        """A change moves a trade to an earlier day before the later day is rolled again without it."""
        return name in ("record", "import", "history", "undo", "merge", "rebuild")

    def expect(self, key, symbol, span, *, has_book=True, **options):
        found = list(messages(symbol, span, **options))
        is_whole = day_of(TICKS[span[0]]) > self.deleted
        self.inputs[key] = Input(
            trades={(symbol, tick, day_of(ts)) for ts, _, ticks in found for tick in ticks},
            live={(symbol, ticks[-1]) for _, _, ticks in found if ticks and is_whole},
            book_ticks={(symbol, tick) for tick in span if is_whole and has_book},
        )

    def write_run(self, data, symbol, span, *, clean=True, on_tick=lambda: None):
        with dying_at(None):
            script = Script(data, "okx", start=TICKS[span[0]], every=DAY)
            for ts, frame, ticks in messages(symbol, span):
                script.now = ts
                script.send(frame)
                if ticks:
                    script.flush()
                    on_tick()
            script.stop() if clean else script.crash()
        self.expect(next(self.names), symbol, span)

    @initialize(has_store=st.booleans(), span=spans)
    def begin(self, has_store, span):
        self.has_store = has_store
        self.record("BTC-USDT", span, True, False, None)

    @rule(symbol=symbols, span=spans, clean=st.booleans(), live=st.booleans(), crash=crashes)
    def record(self, symbol, span, clean, live, crash):
        """`live`: it is rolled as it comes, as by the daemon."""
        self.write_run(self.data, symbol, span, clean=clean, on_tick=lambda: live and roll(self.data))
        self.step("record", lambda: roll(self.data), crash)

    def capture(self, symbol, span, *, is_unique=False, **options):
        number = next(self.names)
        path = self.root / f"capture-{number}"
        stamp = "{:%Y-%m-%dT%H:%M:%S.%f}0Z".format
        mark = {"connId": str(number)} if is_unique else {}
        found = messages(symbol, span, **options)
        path.write_text(
            "".join(f"{stamp(pd.Timestamp(ts))} {json.dumps(frame | mark)}\n" for ts, frame, _ in found)
        )
        return path

    def import_file(self, path, crash=None, rolls_between=False, name="import"):
        def action():
            import_captures(self.folder, [path])
            roll(self.data)

        self.step(name, action, crash, rolls_between)

    @rule(symbol=symbols, span=spans, thin_first=st.booleans(), crash=crashes, rolls_between=st.booleans())
    def import_(self, symbol, span, thin_first, crash, rolls_between):
        for thin in (True, False) if thin_first else (False,):
            path = self.capture(symbol, span, thin=thin)
            self.expect(path, symbol, span, thin=thin)
            self.import_file(path, crash, rolls_between)
        assert not any(result.is_new for result in import_captures(self.folder, [self.capture(symbol, span)]))

    @rule(symbol=symbols, span=spans, crash=crashes, rolls_between=st.booleans())
    def import_undoable(self, symbol, span, crash, rolls_between):
        path = self.capture(symbol, span, is_unique=True)
        self.expect(path, symbol, span)
        self.undoable.append(path)
        self.import_file(path, crash, rolls_between)

    @rule(midnight=st.sampled_from([6, 12, 18]), order=st.permutations([-1, 0, 1]))
    def import_slices(self, midnight, order):
        """A minute each of a new symbol, across a midnight, one command at a time and in any order."""
        symbol = f"S{next(self.names)}-USDT"
        for offset in order:
            span = range(midnight + offset, midnight + offset + 1)
            path = self.capture(symbol, span, opens=offset == -1)
            self.expect(path, symbol, span, has_book=False, opens=offset == -1)
            if offset == order[-1] and day_of(TICKS[midnight - 1]) > self.deleted:
                self.inputs[path].book_ticks.update((symbol, midnight + other) for other in order)
            self.import_file(path)

    @rule(
        symbol=symbols, span=file_spans, backwards=st.booleans(), crash=crashes, rolls_between=st.booleans()
    )
    def history(self, symbol, span, backwards, crash, rolls_between):
        """Its times are off by a different number of ms each time, as those of a file can be."""
        number = next(self.names)
        path = self.root / f"{symbol}-trades-2026-03-{number}.csv"
        lines = [f"{tick + 1},buy,2,100.5,{TICKS[tick] // MILLISECOND + number}\n" for tick in span]
        path.write_text(
            "trade_id,side,size,price,created_time\n" + "".join(lines[::-1] if backwards else lines)
        )
        self.inputs[path] = Input({(symbol, tick, day_of(TICKS[tick])) for tick in span}, set(), set())
        self.undoable.append(path)
        self.import_file(path, crash, rolls_between, "history")

    @rule(symbol=symbols, span=spans, is_history=st.booleans(), which=st.integers(0, 99), crash=crashes)
    def import_and_undo(self, symbol, span, is_history, which, crash):
        """Hypothesis leaves some rules out of each run, so `undo` alone would seldom find an import."""
        if is_history:
            self.history(symbol, span, False, None, False)
        else:
            self.import_undoable(symbol, span, None, False)
        self.undo(which, crash, False)

    @precondition(lambda self: self.undoable)
    @rule(which=st.integers(0, 99), crash=crashes, rolls_between=st.booleans())
    def undo(self, which, crash, rolls_between):
        path = self.undoable.pop(which % len(self.undoable))
        if min(day for _, _, day in self.inputs[path].trades) <= self.deleted:
            return  # part of its journal may be gone

        def action():
            try:
                import_captures(self.folder, [path], undo=True)
            except RecorderError as error:
                assert self.deleted and "the import has to stay" in str(error)
            else:
                self.inputs.pop(path, None)
            roll(self.data)

        self.step("undo", action, crash, rolls_between)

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
            "compact", lambda: maintain(self.folder, "okx", packing=packing, now=TICKS[-1] + DAY), crash
        )
        assert contents(self.data) == before

    @rule(days=st.integers(1, 3), what=st.sampled_from(["journal", "both", "both", "parquet"]), crash=crashes)
    def retention(self, days, what, crash):
        if self.has_store:
            self.upload(None)
        last = day_of(FIRST_DAY + (days - 1) * DAY)
        ages = Retention(
            journal_age=None if what == "parquet" else HOUR, parquet_age=None if what == "journal" else HOUR
        )
        self.deleted = max(self.deleted, last)
        if what != "journal":
            self.expired = max(self.expired, last)
            for given in self.inputs.values():
                self.excused |= {(symbol, trade) for symbol, trade, day in given.trades if day <= last}
        now = FIRST_DAY + days * DAY + 2 * HOUR
        self.step(
            "retention", lambda: apply_retention(self.folder, ages, None, now), crash, rolls_between=True
        )
        if what != "parquet":
            assert all(day.name > last for day in self.data.glob("journal/okx/2*"))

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
            for send in pending_uploads(self.folder, store, everything=True):
                send()
            roll(store, numbers=self.numbers)

        self.step("upload", action, crash)
        assert self.trades(self.store) == self.sent()
        assert not verify_archive(store, Selection(), lambda size: None).findings
        return None

    # What must hold after each step.

    def trades(self, data):
        found = Counter((row["symbol"], int(row["trade_id"]) - 1) for row in rows_of(data, "trades"))
        assert [key for key in found if found[key] > 1] == [], "doubled trades"
        return set(found)

    def check(self):
        is_deep = next(self.checks) % STEPS_PER_DEEP_CHECK == 0
        if is_deep:
            assert not verify_archive(self.folder, Selection(), lambda size: None).findings
        assert not any(outcome.rows for outcome in roll(self.data)), "the step left something to roll"
        same_with_and_without_index(self.data, "trades")
        sent = self.sent()
        found = self.trades(self.data)
        assert found <= sent
        assert sent - self.excused - found == set(), "lost trades"
        self.check_recorded_rows_stay()
        self.check_books()
        if not self.expired:
            assert len(Archive(self.data).load("trades", arrow=True)) == len(found)
        if is_deep:
            self.check_against_a_rebuild()

    def check_recorded_rows_stay(self):
        live = {key for given in self.inputs.values() for key in given.live}
        for row in rows_of(self.data, "trades"):
            if row["is_history"] and day_of(row["ts_recv"]) > self.deleted:
                assert (row["symbol"], int(row["trade_id"]) - 1) not in live, (
                    "history in place of a recording"
                )

    def check_books(self):
        """Applied in order, sound rows give the market's book, and every update has a sound row."""
        sound = set()
        books = {}
        rows = sorted(rows_of(self.data, "books"), key=lambda row: row["ts_recv"])
        for (symbol, ts), levels in group_frames(rows).items():
            head = levels[0]
            tick = head["sequence"] - 10
            assert isinstance(head["price"], float) == (self.numbers == "float")
            if head["is_snapshot"]:
                books[symbol] = {}
            if not head["in_gap"] and day_of(ts) > self.expired:
                assert symbol in books, "an update with no snapshot before it"
                books[symbol] |= {float(e["price"]): float(e["size"]) for e in levels if e["side"] == "bid"}
                assert books[symbol] == bids_at(tick), "a wrong book"
                sound.add((symbol, tick))
        ticks = {key for given in self.inputs.values() for key in given.book_ticks}
        wanted = {(symbol, tick) for symbol, tick in ticks if day_of(TICKS[tick]) > self.expired}
        assert wanted - sound == set(), "lost book rows"

    def check_against_a_rebuild(self):
        """A rebuild brings back Parquet that has expired, and may land a later copy of a trade in it."""
        rebuilt = shutil.copytree(self.data, self.root / "rebuilt")
        roll(rebuilt, rebuild=True)
        found, wanted = (contents(data, self.expired, self.excused) for data in (self.data, rebuilt))
        assert found == wanted, "it differs from a rebuild"
        shutil.rmtree(rebuilt)


def test_the_archive_is_right_after_every_step():
    steps = int(os.environ.get("ARCHIVE_STEPS", "60"))
    chosen = int(os.environ.get("ARCHIVE_SEED", "1"))
    runs = max(3, steps // STEPS_PER_RUN)  # the first of them is always the same, so it is not repeated
    limits = settings(
        max_examples=runs, stateful_step_count=STEPS_PER_RUN, derandomize=False, phases=[Phase.generate]
    )
    for number in count(chosen * 10**6):
        run_state_machine_as_test(seed(number)(lambda: ArchiveMachine()), settings=limits)
        if taken.total() - taken["(cut off)"] >= steps:
            break
    print(f"\n{taken.total() - taken['(cut off)']:,} steps: {dict(taken)}")

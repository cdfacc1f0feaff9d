"""The state machine of one stream, with no socket and no clock."""

import re
from copy import copy

from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.base.streams import Reason, Stream
from recorder.base.times import SECOND
from recorder.book.chains import CountedChain, JoinedChain, LinkedChain
from recorder.capture.liveness import Activity, Debt, Trading
from recorder.capture.states import LIVE, TRANSITIONS, StreamState
from recorder.capture.subscription import Action, Rules, Subscription
from recorder.venues.client import Envelope
from recorder.venues.protocol import FOLLOWS_TRADES, Pace
from recorder.venues.subscribing import Subscribing
from tests.conftest import ROOT

STREAM = Stream("spot", "BTCUSDT", "channel")
# The chain's rule, the pace, whether it opens with a snapshot, and whether that is fetched.
KINDS = {
    "trades": (None, FOLLOWS_TRADES, False, False),
    "mark price": (None, Pace(every=3), False, False),
    "whole book": (None, FOLLOWS_TRADES, True, False),
    "linked book": (LinkedChain, FOLLOWS_TRADES, True, False),
    "counted book": (CountedChain, FOLLOWS_TRADES, True, False),
    "fetched book": (JoinedChain, FOLLOWS_TRADES, True, True),
}
STEPS = ["send", "ack", "refusal", "error", "snapshot", "update", "skip", "restart", "wait", "long wait"]
STEPS += ["trades elsewhere", "reconnect", "send", "ack", "update"]


class Rig:
    """Stands in for the connection, the journal and the venue."""

    def __init__(self, kind):
        self.kind = kind
        self.now = 1000.0
        self.sequence = 10
        self.trading = Trading()
        self.subscription = self._new()
        self.journal_says_live = self.has_request = False

    def _new(self):
        rule, pace, opens, fetches = KINDS[self.kind]
        rules = Rules(Subscribing(), "table", pace, opens, fetches)
        return Subscription(STREAM, rules, rule and rule(), Activity(self.trading), self.now, self.now)

    def carry_out(self, actions):
        for action in actions:
            if action in (Action.NOTE_LIVE, Action.NOTE_LOSS, Action.NOTE_SETBACK):
                assert self.journal_says_live == (action is Action.NOTE_LOSS)
                self.journal_says_live = action is Action.NOTE_LIVE
            elif action is Action.SUBSCRIBE:
                self.has_request = True
            elif action is Action.CHECK_CHAIN:
                self.carry_out(self.subscription.check_chain(self.now))

    def frame(self, is_snapshot=False, step=1):
        self.sequence += step
        return Envelope(STREAM, is_snapshot, self.sequence, None if is_snapshot else self.sequence - 1)

    def take(self, frame):
        self.subscription.activity.frames += 1
        self.carry_out(self.subscription.take_frame(frame, int(self.now * SECOND), self.now))

    def wait(self, seconds):
        subscription = self.subscription
        self.now += seconds
        if subscription.deadline is not None and subscription.deadline <= self.now:
            self.carry_out(subscription.time_out(self.now))
        if subscription.activity.tick(seconds, 0) > 10:
            self.carry_out(subscription.check_silence(30, self.now))
        self.carry_out(subscription.check_waiting_updates(int(self.now * SECOND), self.now))

    def do(self, step):
        subscription = self.subscription
        match step:
            case "send" if self.has_request:
                self.has_request = False
                self.carry_out(subscription.sent(self.now))
            case "ack":
                self.carry_out(subscription.acknowledge(self.now))
            case "refusal":
                self.carry_out(subscription.refuse("no", self.now))
            case "error":
                self.carry_out(subscription.try_again("later", self.now))
            case "snapshot" | "update" | "skip":
                self.take(self.frame(step == "snapshot", 5 if step == "skip" else 1))
            case "restart":
                self.carry_out(subscription.restart(Reason.CROSSED_BOOK, "crossed", self.now))
            case "wait" | "long wait":
                self.wait(1 if step == "wait" else 40)
            case "trades elsewhere":
                for _ in range(20):
                    self.trading.note(self.now)
                    self.wait(2)
            case "reconnect":
                subscription.close(self.now)
                self.journal_says_live = self.has_request = False
                self.subscription = self._new()
                self.subscription.carry_on_from(subscription)


histories = given(st.sampled_from(list(KINDS)), st.lists(st.sampled_from(STEPS), min_size=10, max_size=60))


@settings(max_examples=300)
@histories
def test_the_three_rules_hold_after_every_step(kind, steps):
    rig = Rig(kind)
    for step in steps:
        was_in_debt = rig.subscription.debt
        rig.do(step)
        subscription = rig.subscription
        assert subscription.state is not StreamState.ACCEPTED
        assert rig.journal_says_live == (subscription.state in LIVE)
        assert subscription.is_live or subscription.deadline is not None or rig.has_request
        assert not (was_in_debt and step == "ack" and subscription.is_live)
        assert not (subscription.is_live and (subscription.debt or subscription.setback))
        if subscription.chain:
            assert subscription.chain.intact == (
                subscription.state in (StreamState.FLOWING, StreamState.QUIET)
            )


@settings(max_examples=150)
@histories
def test_after_any_history_a_venue_that_behaves_gets_it_flowing(kind, steps):
    rig = Rig(kind)
    for step in steps:
        rig.do(step)
    for _ in range(3):
        rig.wait(4000)
        for step in ("send", "ack", "update", "snapshot", "update"):
            rig.do(step)
    assert rig.subscription.state is StreamState.FLOWING


@settings(max_examples=150)
@histories
def test_the_frames_that_take_the_short_way_would_change_nothing(kind, steps):
    rig = Rig(kind)
    for step in ["wait", "send", "ack", "snapshot", *steps]:
        rig.do(step)
        subscription = rig.subscription
        if subscription.state is not StreamState.FLOWING or not subscription.is_heard:
            continue
        frame = Envelope(STREAM, False, rig.sequence + 1, rig.sequence)
        short, long = copy(subscription.chain), copy(subscription)
        if short is None or short.advance(frame.sequence, frame.previous):
            long.chain = copy(subscription.chain)
            assert long.take_frame(frame, int(rig.now * SECOND), rig.now) == []
            assert (long.state, long.since, long.chain) == (subscription.state, subscription.since, short)


def flowing(kind):
    rig = Rig(kind)
    for step in ("wait", "send", "ack", "snapshot", "wait"):
        rig.do(step)
    return rig


def test_one_trade_that_many_streams_tell_of_puts_none_in_debt():
    rig = flowing("trades")
    for _ in range(10):
        rig.trading.note(rig.now + 0.5)
    for _ in range(100):
        rig.wait(10)
    assert rig.subscription.state is StreamState.FLOWING


def test_a_debt_to_trades_that_have_long_stopped_is_forgiven():
    rig = flowing("trades")
    rig.do("trades elsewhere")
    assert rig.subscription.debt is Debt.TRADING
    for _ in range(40):
        for step in ("send", "ack"):
            rig.do(step)
        rig.wait(11)
    assert rig.subscription.is_live


def test_the_architecture_page_has_every_transition():
    page = (ROOT / "docs/architecture.md").read_text()
    for state, row in TRANSITIONS.items():
        (line,) = re.findall(rf"(?m)^\| `{state.name}` .*", page)
        documented = {
            (event, target)
            for events, target in re.findall(r"((?:[a-z_]+, )*[a-z_]+) → `(\w+)`", line)
            for event in events.split(", ")
        }
        assert documented == {(event.name.lower(), target.name) for event, target in row.items()}

"""Each rule's shortcuts, for one update and for arrays, against its plain form."""

import copy

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.book.chains import Broken, Chain, CountedChain, JoinedChain, LinkedChain, Update

RULES = [LinkedChain, JoinedChain, CountedChain]
# How far each frame's sequence moves, how far off its link is, and whether it is a snapshot.
STEP = st.tuples(
    st.sampled_from([1] * 8 + [2, 3, 0, -1]),
    st.sampled_from([0] * 12 + [1, -1]),
    st.sampled_from([False] * 7 + [True]),
)


def frames(steps):
    sequence = 100
    for ts, (step, link_error, is_snapshot) in enumerate(steps):
        yield is_snapshot, Update(sequence + step, ts, ts, previous=sequence + link_error)
        sequence += step


def take_plainly(chain, is_snapshot, update):
    try:
        if not is_snapshot:
            return chain.take_update(update)
        for waiting in chain.take_snapshot(update.sequence, update.ts) or []:
            chain.take_update(waiting)
    except Broken:
        chain.drop_waiting()
    return None


@pytest.mark.parametrize("rule", RULES)
@given(steps=st.lists(STEP, min_size=5, max_size=40))
def test_the_shortcut_for_one_update_does_what_the_plain_form_does_or_nothing(rule, steps):
    plain = rule()
    plain.take_snapshot(100, 0)
    for is_snapshot, update in frames(steps):
        before = copy.deepcopy(plain)
        quick = copy.deepcopy(plain)
        applied = take_plainly(plain, is_snapshot, update)
        if is_snapshot:
            continue
        is_next = before.is_steady and applied == [update]
        assert quick.advance(update.sequence, update.previous) == is_next
        assert quick == (plain if is_next else before)


@pytest.mark.parametrize("rule", RULES)
@given(steps=st.lists(STEP, min_size=1, max_size=8))
def test_the_shortcut_for_arrays_takes_exactly_the_runs_that_the_plain_form_applies_in_turn(rule, steps):
    updates = [update for _, update in frames(steps)]
    plain = rule(intact=True, sequence=100)
    quick = rule(intact=True, sequence=100)
    in_turn = all(take_plainly(plain, False, update) == [update] for update in updates)

    sequences = np.array([update.sequence for update in updates])
    predecessors = rule.predecessor(sequences, np.array([update.previous for update in updates]))
    assert (quick.expects(predecessors[0]) and (predecessors[1:] == sequences[:-1]).all()) == in_turn
    if in_turn:
        quick.skip_to(updates[-1].sequence)
        assert quick == plain


@pytest.mark.parametrize("rule", RULES)
def test_a_chain_is_stored_without_its_rule_and_resumed_under_it(rule):
    chain = rule(strict=True, intact=True, sequence=7, early=[Update(9, 1, 0)])
    stored = msgspec.msgpack.decode(msgspec.msgpack.encode(chain), type=Chain)
    assert rule.resumed(stored) == chain

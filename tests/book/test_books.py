"""The plain book and every array form of it, against a dict that takes one level at a time."""

from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.arrays.groups import offsets
from recorder.book import array_book, plain_book
from recorder.book.best_levels import best_after_updates, best_of_snapshots
from recorder.book.many_books import fold_books
from recorder.book.plain_book import Side
from recorder.book.reach import is_cut_off

# Some differ only in their last bit. A key is a price, negated for a bid.
PRICES = st.sampled_from([1.0, 1.0000000000000002, 1.0000000000000004, 1e-9, 2.0, 64000.01, 64000.02])
LEVELS = st.tuples(
    st.builds(lambda price, sign: price * sign, PRICES, st.sampled_from([-1, 1])), st.integers(0, 2)
)
FRAMES = st.lists(st.lists(LEVELS, max_size=4), min_size=1, max_size=12)


def states(frames, start=()):
    book = dict(start)
    for frame in frames:
        book |= dict(frame)
        yield sorted([key, size] for key, size in book.items() if size)


def rows(levels):
    return np.array(levels, float).reshape(-1, 2)


def joined(frames):
    return rows([level for frame in frames for level in frame])


def sides(state):
    return [level for level in state if level[0] < 0], [level for level in state if level[0] > 0]


def shown(best):
    return [tuple([level for level in side if level[1]] for side in step) for step in best.tolist()]


def wide_frames(seed, count):
    random = Random(seed)
    keys = [sign * price for sign in (-1, 1) for price in range(1, 1500)]
    changes = [[(random.choice(keys), random.randrange(3)) for _ in range(60)] for _ in range(count)]
    return [[(key, 1) for key in keys], *changes]


@pytest.mark.parametrize("frame_count", [3, 100])  # too few updates to be merged in, and enough
def test_a_book_is_updated_as_by_one_level_at_a_time(frame_count):
    frames = wide_frames(frame_count, 20 + frame_count)
    history = list(states(frames))
    assert array_book.updated(rows(history[20]), joined(frames[21:])).tolist() == history[-1]


@given(st.lists(FRAMES, min_size=1, max_size=4))
def test_many_books_at_once_end_and_cross_as_each_does_alone(books):
    starts = [next(states(frames[:1])) for frames in books]
    updates = [frame for frames in books for frame in frames]
    counts = (np.array(list(map(len, own))) for own in (starts, updates, books))
    folded = fold_books(joined(starts), next(counts), joined(updates), *counts)
    expected = [list(states(frames, start)) for frames, start in zip(books, starts, strict=True)]
    for at, own in enumerate(expected):
        assert folded.levels[folded.bounds[at] : folded.bounds[at + 1]].tolist() == own[-1]
        assert array_book.fold(joined(books[at])).tolist() == own[-1]
    touches = [sides(state) for own in expected for state in own]
    assert folded.is_crossed.tolist() == [bool(b and a and -b[0][0] >= a[0][0]) for b, a in touches]


def check_best_levels(frames, count):
    start, *expected = states(frames[:1] + frames)
    bounds = offsets(np.array(list(map(len, frames))))
    best, end = best_after_updates(rows(start), joined(frames), bounds, count)
    wanted = [tuple(side[:count] for side in sides(state)) for state in expected]
    assert shown(best) == wanted and end.tolist() == expected[-1]
    whole = offsets(np.array(list(map(len, expected))))
    assert shown(best_of_snapshots(joined(expected), whole, count)) == wanted


@given(FRAMES, st.integers(1, 4))
def test_the_best_levels_after_each_frame(frames, count):
    check_best_levels(frames, count)


@pytest.mark.parametrize("count", [1, 10, 64, 200, 2000])
def test_the_best_levels_of_a_wide_book(count):
    check_best_levels(wide_frames(count, 40), count)


@pytest.mark.parametrize("reach", [None, 1200])
def test_the_plain_book_is_the_array_book(reach, monkeypatch):
    monkeypatch.setattr(plain_book, "_HEAD_LEVELS", 300)
    bids = Side([], is_bid=True, reach=reach and 1500 - reach)
    asks = Side([], is_bid=False, reach=reach)
    book = rows([])
    for frame in wide_frames(1, 60):
        bids.apply([(-key, size) for key, size in frame if key < 0])
        asks.apply([(key, size) for key, size in frame if key > 0])
        book = array_book.fold(np.concatenate((book, rows(frame))))
        array_bids, array_asks = sides(book.tolist())
        assert bids.levels == [(-key, size) for key, size in array_bids if not reach or -key >= 1500 - reach]
        assert asks.levels == [(key, size) for key, size in array_asks if not reach or key <= reach]


@pytest.mark.parametrize(
    ("count", "longest", "limit", "expected"),
    [
        (1000, 1000, 1000, True),
        (999, 1000, 1000, False),
        (3000, 3000, 5000, False),
        (3000, 3000, None, True),
        (100, 100, None, True),
        (100, 300, None, False),
        (20, 20, None, False),
    ],
)
def test_a_side_is_cut_off_if_it_is_as_long_as_the_limit(count, longest, limit, expected):
    assert is_cut_off(count, longest, limit) is expected

"""Work in threads: its order, its errors, and how many threads it takes."""

import threading
import time
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmt_bids.numerics.threads import in_threads, limited_to, spans, together


@given(st.lists(st.lists(st.integers(), max_size=5), max_size=8), st.sampled_from([1, 2]))
def test_nested_calls_give_what_plain_loops_give(rows, threads):
    with limited_to(threads):
        assert in_threads(lambda row: in_threads(str, row), rows) == [list(map(str, row)) for row in rows]


@given(st.integers(0, 100), st.integers(1, 5))
def test_spans_hold_each_item_once(count, per_thread):
    assert [item for span in spans(count, per_thread) for item in range(count)[span]] == list(range(count))


@pytest.mark.parametrize("threads", [1, 2])
def test_nested_work_stays_within_the_limit(threads):
    def who(_):
        time.sleep(0.002)
        return threading.get_ident()

    with limited_to(threads):
        found = in_threads(lambda _: in_threads(who, range(4)), range(4))
    assert len({each for row in found for each in row}) <= threads


def test_tasks_run_at_the_same_time():
    both = threading.Barrier(2, timeout=60)
    with limited_to(2):
        assert sorted(together(both.wait, both.wait)) == [0, 1]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("failing", [0, 1, 7])
def test_an_error_in_any_thread_reaches_the_caller(threads, failing):
    def divide(number):
        time.sleep(0.002)
        return 1 / (number - failing)

    with limited_to(threads), pytest.raises(ZeroDivisionError):
        in_threads(divide, range(8))


def test_no_thread_outlives_its_limit():
    before, all_three = threading.active_count(), threading.Barrier(3, timeout=60)
    with limited_to(3):
        together(*[all_three.wait] * 3)
        assert threading.active_count() == before + 2
    assert threading.active_count() == before


def test_finished_work_is_freed_while_the_other_thread_is_still_busy():
    started, checked = threading.Event(), threading.Event()

    def busy():
        started.set()
        checked.wait(60)

    def freed():
        started.wait(60)
        array = np.arange(4)
        reference = weakref.ref(array)
        in_threads(array.take, range(4))
        del array
        gone = reference() is None
        checked.set()
        return gone

    with limited_to(2):
        assert together(freed, busy)[0]

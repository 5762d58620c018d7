"""Work in threads: its order, its errors, and how many threads it takes."""

import threading
import time

import numba
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hmt_bids.numerics.threads import in_background, in_threads, spans, together
from hmt_bids.runtime.jobs import limited_to

needs_two = pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="one processor")


@given(st.lists(st.lists(st.integers(), max_size=5), max_size=8), st.sampled_from([1, 2]))
def test_nested_calls_give_what_plain_loops_give(rows, threads):
    with limited_to(threads):
        assert in_threads(lambda row: in_threads(str, row), rows) == [list(map(str, row)) for row in rows]


@given(st.integers(0, 100), st.integers(1, 5))
def test_spans_hold_each_item_once(count, per_thread):
    assert [item for span in spans(count, per_thread) for item in range(count)[span]] == list(range(count))


@pytest.mark.parametrize("threads", [1, pytest.param(2, marks=needs_two)])
def test_nested_and_background_work_stays_within_the_limit(threads):
    def who(_):
        time.sleep(0.002)
        return threading.get_ident()

    with limited_to(threads):
        behind = in_background(lambda: in_threads(who, range(8)))
        found = [*in_threads(lambda _: in_threads(who, range(4)), range(4)), behind()]
    assert len({each for row in found for each in row}) <= threads


@needs_two
def test_tasks_run_at_the_same_time():
    both = threading.Barrier(2, timeout=60)
    with limited_to(2):
        assert sorted(together(both.wait, both.wait)) == [0, 1]
        behind = in_background(both.wait)
        assert both.wait() + behind() == 1


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("failing", [0, 1, 7])
def test_an_error_in_any_thread_reaches_the_caller(threads, failing):
    def divide(number):
        time.sleep(0.002)
        return 1 / (number - failing)

    with limited_to(threads):
        with pytest.raises(ZeroDivisionError):
            in_threads(divide, range(8))
        with pytest.raises(ZeroDivisionError):
            in_background(lambda: divide(failing))()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_background_task_is_done_once(threads):
    done = []
    with limited_to(threads):
        result = in_background(lambda: done.append(0) or len(done))
        assert [result(), result()] == [1, 1]

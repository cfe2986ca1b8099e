"""Solves beside, and inside, other people's processes and threads."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import joblib
import pytest
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import threadpool_info, threadpool_limits

import bmilang as bl
from bmilang.driver.running import workers as running
from tests.judges import random_plant

SPAWN = multiprocessing.get_context("spawn")


def designed(workers):
    """By default, with workers as soon as they may be had."""
    usual, running._WORTHWHILE_SECONDS = running._WORTHWHILE_SECONDS, 0.0
    try:
        return bl.synthesize(random_plant(5), method="bfgs", starts=4, workers=workers).value
    finally:
        running._WORTHWHILE_SECONDS = usual


def children_after_a_solve():
    return designed(None), len(multiprocessing.active_children())


@pytest.fixture(scope="module")
def alone():
    return designed(1)


def test_joblib_and_loky_work_before_and_after_a_solve(alone):
    for _ in range(2):
        assert designed(2) == alone
        assert joblib.Parallel(2)(joblib.delayed(abs)(k) for k in (-1, -2)) == [1, 2]
    theirs = get_reusable_executor(2)
    assert designed(2) == alone
    assert theirs.submit(abs, -3).result() == 3
    # joblib cannot use an executor that it did not make.
    theirs.shutdown()


def test_a_solve_works_in_a_pool_whose_workers_may_have_no_children(alone):
    with SPAWN.Pool(1) as pool:
        assert pool.map(designed, [None, 2]) == [alone, alone]


def test_a_child_process_starts_workers_only_if_told_to(alone):
    with ProcessPoolExecutor(1, SPAWN) as pool:
        assert pool.submit(children_after_a_solve).result() == (alone, 0)
        assert pool.submit(designed, 2).result() == alone


def test_a_solve_works_in_joblib_workers(alone):
    assert joblib.Parallel(2)(joblib.delayed(designed)(None) for _ in range(2)) == [alone, alone]


def test_threads_solve_at_once_with_workers_of_their_own(alone):
    def design(workers):
        return bl.synthesize(random_plant(5), method="bfgs", starts=4, workers=workers).value

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(design, [None, 2, 2])) == [alone] * 3


def test_overlapping_solves_restore_the_settings_of_the_process(alone):
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))

    def solve(began, awaited):
        def meet(_):
            began.set()
            return awaited.wait(60)

        bl.synthesize(random_plant(5), callback=meet)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = threadpool_info(), list(warnings.filters)
        first = pool.submit(solve, first_began, second_began)
        first.add_done_callback(lambda _: first_ended.set())
        assert first_began.wait(60)
        pool.submit(solve, second_began, first_ended).result()
        assert (threadpool_info(), warnings.filters) == before


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_is_refused_at_once(kind):
    plant = random_plant(5)
    with kind(1) as executor:
        for call in (bl.synthesize, bl.compare):
            with pytest.raises(bl.InputError, match=f"{kind.__name__}.*number of processes"):
                call(plant, workers=executor)

"""Running tasks here, in local processes, or on a Dask cluster; the answers are the same."""

from __future__ import annotations

import os
import pickle
import signal
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from bmilang.driver.monitor import INTERRUPTED, Monitor, Record

T = TypeVar("T")

# Starting processes costs about a second; by default they are used once more than this is ahead.
_WORTHWHILE_SECONDS = 6.0
_POLL_SECONDS = 0.005
_IN_WORKER = "BMILANG_IN_WORKER"


class Delivery(NamedTuple, Generic[T]):
    """A task's answer and, if it ran elsewhere, its history; or why there is no answer."""

    answer: T | None
    history: list[Record]
    loss: str = ""


def run_tasks(
    tasks: Iterable[Callable[[Monitor], T]], workers: Any, monitor: Monitor, expected: int
) -> Iterator[Delivery[T]]:
    """Yield the answers in the order of the tasks, until the monitor stops.

    With `workers` None, tasks run here until the `expected` number of them looks long.
    """
    queue, began = iter(tasks), time.time()
    pooled = workers not in (None, 1) and expected > 1
    for done in range(1, 0 if pooled else 2**62):
        task = next(queue, None)
        if task is None:
            return
        yield Delivery(task(monitor), [])
        if monitor.should_stop():
            return
        ahead = (time.time() - began) / done * (expected - done)
        # A callback expects every iterate, unless it only displays progress.
        watched = monitor.callback is not None and not getattr(monitor.callback, "passive", False)
        free = workers is None and not watched and _IN_WORKER not in os.environ
        if free and ahead > _WORTHWHILE_SECONDS and expected - done > 2 and _core_count() > 1:
            break
    with ExitStack() as stack:
        if hasattr(workers, "submit"):
            pool: _Pool = _Cluster(workers)
        else:
            count = _core_count() if workers in (None, -1) else workers
            pool = _Processes(count, stack.enter_context(tempfile.TemporaryDirectory()))
        yield from _in_order(queue, pool, monitor)


def _core_count() -> int:
    import joblib

    return joblib.cpu_count()


def _in_order(
    queue: Iterator[Callable[[Monitor], T]], pool: _Pool, monitor: Monitor
) -> Iterator[Delivery[T]]:
    pending: deque[tuple[Callable[[Monitor], T], Any]] = deque()
    try:
        while True:
            try:
                running = sum(not future.done() for _, future in pending)
                wanted = running < pool.width + 1 and not (
                    monitor.should_stop() and (pending or pool.used)
                )
                if wanted and (task := next(queue, None)) is not None:
                    pending.append((task, pool.submit(task, monitor.deadline)))
                elif not pending:
                    return
                elif monitor.stopped and not pool.wind_up(monitor.stopped):
                    yield from (
                        pool.collect(*entry, monitor.deadline)
                        for entry in pending
                        if entry[1].done()
                    )
                    return
                elif pending[0][1].done():
                    yield pool.collect(*pending.popleft(), monitor.deadline)
                else:
                    time.sleep(_POLL_SECONDS)
            except KeyboardInterrupt:
                if monitor.stopped == INTERRUPTED:
                    return
                monitor.stopped = INTERRUPTED
    finally:
        pool.close([future for _, future in pending], kill=monitor.stopped == INTERRUPTED)


def _run_elsewhere(
    task: Callable[[Monitor], T], deadline: float, stop_file: str | None
) -> Delivery[T]:
    from threadpoolctl import threadpool_limits

    monitor = Monitor(deadline, stop_file=stop_file)
    with threadpool_limits(1):
        return Delivery(task(monitor), monitor.history)


def _ignore_interrupts() -> None:
    # A terminal sends Ctrl-C to every process; the parent alone decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class _Pool:
    width = 1
    used = False

    def submit(self, task: Callable[[Monitor], Any], deadline: float) -> Any:
        raise NotImplementedError

    def collect(self, task: Callable[[Monitor], T], future: Any, deadline: float) -> Delivery[T]:
        raise NotImplementedError

    def wind_up(self, cause: str) -> bool:
        """Ask running tasks to return their best point; say whether to wait for them."""
        raise NotImplementedError

    def close(self, futures: list[Any], kill: bool) -> None:
        raise NotImplementedError


class _Processes(_Pool):
    """joblib's process pool. Tasks wind up when a file appears."""

    def __init__(self, width: int, folder: str) -> None:
        self.width, self.stop_file = width, Path(folder, "stop")
        self._executor = self._fresh()

    def _fresh(self) -> Any:
        from joblib.externals.loky import get_reusable_executor

        threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        env = threads | {_IN_WORKER: "1"}
        return get_reusable_executor(
            self.width, timeout=20, initializer=_ignore_interrupts, env=env
        )

    def submit(self, task: Callable[[Monitor], Any], deadline: float) -> Any:
        self.used = True
        try:
            return self._executor.submit(_run_elsewhere, task, deadline, str(self.stop_file))
        except BrokenExecutor:
            self._executor = self._fresh()
            return self._executor.submit(_run_elsewhere, task, deadline, str(self.stop_file))

    def collect(self, task: Callable[[Monitor], T], future: Any, deadline: float) -> Delivery[T]:
        from joblib.externals.loky import ProcessPoolExecutor

        try:
            return future.result()
        except BrokenExecutor:
            if self.stop_file.exists():
                return Delivery(None, [], "it was interrupted")
        except pickle.PicklingError:
            # A model that cannot travel, such as a black box around a socket, runs here.
            return Delivery(task(Monitor(deadline)), [])
        # One death fails every task in the pool. Alone, only the culprit dies again.
        with ProcessPoolExecutor(1, initializer=_ignore_interrupts, env={_IN_WORKER: "1"}) as alone:
            try:
                return alone.submit(_run_elsewhere, task, deadline, str(self.stop_file)).result()
            except BrokenExecutor:
                return Delivery(None, [], "its worker process died")

    def wind_up(self, cause: str) -> bool:
        self.stop_file.touch()
        return True

    def close(self, futures: list[Any], kill: bool) -> None:
        if kill:
            self._executor.shutdown(wait=True, kill_workers=True)
            return
        self.stop_file.touch()
        for future in futures:
            if not future.cancel():
                future.exception()


class _Cluster(_Pool):
    def __init__(self, client: Any) -> None:
        self.client = client
        self.width = max(sum(client.nthreads().values()), 1)

    def submit(self, task: Callable[[Monitor], Any], deadline: float) -> Any:
        import cloudpickle

        self.used = True
        # As bytes, the model is safe from Dask's habit of comparing arguments with ==.
        return self.client.submit(
            _run_pickled, cloudpickle.dumps(task), deadline - time.time(), pure=False
        )

    def collect(self, task: Callable[[Monitor], T], future: Any, deadline: float) -> Delivery[T]:
        from distributed import KilledWorker

        with suppress(KilledWorker):
            return future.result()
        # A death also takes the tasks that were waiting on that worker; they get a second try.
        with suppress(KilledWorker):
            return self.submit(task, deadline).result()
        return Delivery(None, [], "its worker died")

    def wind_up(self, cause: str) -> bool:
        return cause != INTERRUPTED

    def close(self, futures: list[Any], kill: bool) -> None:
        self.client.cancel(futures)


def _run_pickled(task: bytes, seconds: float) -> Delivery[Any]:
    """The time left travels in place of the deadline, because clocks differ between machines."""
    return _run_elsewhere(pickle.loads(task), time.time() + seconds, None)

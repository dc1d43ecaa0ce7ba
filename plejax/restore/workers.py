"""Running tiles on all cores and devices."""

import contextlib
import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = bool | Callable[[int, int], object] | None

# Each thread holds a tile's working memory, about 150 MB.
_MOST_THREADS = 8


class _SerialBlas:
    """Holds BLAS to one thread while any restoration runs; its own would spin on the other tiles' cores."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL_BLAS = _SerialBlas()


@contextlib.contextmanager
def _reporter(progress: Progress) -> Iterator[Callable[[int, int], object]]:
    if progress is not True:
        yield progress if callable(progress) else lambda done, total: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=1, unit="tile", leave=False) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance


@contextlib.contextmanager
def two_passes(progress: Progress) -> Iterator[tuple[Progress, Progress]]:
    """Progress for two runs that count as the halves of one, in hundredths."""
    with _reporter(progress) as report:
        yield (
            lambda done, total: report(50 * done // total, 100),
            lambda done, total: report(50 + 50 * done // total, 100),
        )


def run_jobs(solve: Callable[[Job], Result], jobs: Sequence[Job], progress: Progress) -> Iterator[Result]:
    """Yield `solve(job)` in order, computed on one thread per core and dealt out to the local devices.

    Small factorisations and products do not spread over cores, but whole tiles do. Inside
    `jax.default_device`, only that device is used.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    chosen = jax.default_device.value
    devices = jax.local_devices() if chosen is None else [chosen]
    threads = max(min(cores, _MOST_THREADS), len(devices))

    def solve_on_device(index: int) -> Result:
        with jax.default_device(devices[index % len(devices)]):
            return solve(jobs[index])

    waiting, running = iter(range(len(jobs))), deque[Future[Result]]()
    pool = ThreadPoolExecutor(threads)
    try:
        with _SERIAL_BLAS, _reporter(progress) as report:
            report(0, len(jobs))
            for done in range(1, len(jobs) + 1):
                running.extend(
                    pool.submit(solve_on_device, index)
                    for index in itertools.islice(waiting, 2 * threads - len(running))
                )
                yield running.popleft().result()
                report(done, len(jobs))
    finally:
        # Not waiting for running tiles lets Ctrl-C return at once.
        pool.shutdown(wait=False, cancel_futures=True)

"""Use of the CPU's cores: tiles run on a thread for each core, and BLAS is held to a single thread."""

import contextlib
import functools
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

# The default limit on the number of threads, because each holds a tile's working memory of about 150 MB.
_MAX_THREADS = 8

# Each worker of `in_threads` keeps its `number` here.
_worker = threading.local()


class _SerialBlas(contextlib.ContextDecorator):
    """Holds BLAS to one thread while any restoration runs, and then gives it its threads back.

    The matrices here are too small to gain from more, and OpenBLAS's idle threads spin. On a machine that has
    other work, they can nearly double the CPU time of a restoration.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        # The controller sees only what is loaded. JAX factorises with SciPy's own copy of OpenBLAS, which it
        # would load later, at its first compilation.
        import scipy.linalg  # noqa: F401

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


serial_blas = _SerialBlas()


def with_serial_blas(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that returns JAX arrays, so that BLAS has one thread until they are computed.

    JAX dispatches asynchronously, so the wrapper waits for the results that are on a CPU.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with serial_blas:
            result = function(*arguments, **keywords)
            for leaf in jax.tree.leaves(result):
                if not isinstance(leaf, jax.core.Tracer) and next(iter(leaf.devices())).platform == "cpu":
                    leaf.block_until_ready()
        return result

    return call


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], most: int = _MAX_THREADS
) -> Iterator[Result]:
    """`map(function, items)` on up to `most` threads, with the results in order.

    At most two items for each thread are submitted ahead of the consumer. The workers take the calling
    thread's default JAX device and its float64 setting.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads, device, double = min(cores, most), jax.default_device.value, jax.enable_x64.value

    def call(item: Item) -> Result:
        with jax.default_device(device), jax.enable_x64(double):
            return function(item)

    numbers = itertools.count()
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "number", next(numbers)))
    waiting, running = iter(items), deque[Future[Result]]()
    try:
        with serial_blas:
            while True:
                running.extend(
                    pool.submit(call, item) for item in itertools.islice(waiting, 2 * threads - len(running))
                )
                if not running:
                    return
                yield running.popleft().result()
    finally:
        # Not waiting for running tiles lets Ctrl-C return at once.
        pool.shutdown(wait=False, cancel_futures=True)


def staggered(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """The results of independent calls, which odd-numbered workers of `in_threads` make in reverse order.

    If the calls need new programs, two workers then compile different ones, and neither waits for the other.
    """
    direction = -1 if getattr(_worker, "number", 0) % 2 else 1
    return [call() for call in calls[::direction]][::direction]

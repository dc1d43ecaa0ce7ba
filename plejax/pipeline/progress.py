"""Telling the caller how far a restoration has come."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

# The tqdm layout of every progress bar.
BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
# JAX reports this event as a scalar when it starts to compile a program, and as a duration when it has ended.
_COMPILATION_EVENT = "/jax/core/compile/backend_compile_duration"

Report = Callable[[int, int], object]
"""A function that is called with (done, total)."""
Progress = bool | Report | None
"""A task's `progress` keyword: True for a progress bar, a `Report`, or False or None for nothing."""


@contextlib.contextmanager
def reporter(progress: Progress) -> Iterator[Report]:
    """Yield a `Report` for the keyword `progress`: one that draws a bar, the caller's own, or a no-op."""
    if progress is not True:
        yield progress if callable(progress) else lambda done, total: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=1, bar_format=BAR, leave=False) as bar, on_bar(bar) as report:
        yield report


@contextlib.contextmanager
def on_bar(bar: Any) -> Iterator[Report]:
    """Yield a `Report` that moves a tqdm bar. Meanwhile the bar also says when JAX is compiling."""
    from jax import monitoring

    compiling: set[int] = set()

    def advance(done: int, total: int) -> None:
        bar.total = total
        bar.update(done - bar.n)

    def listen(change: Callable[[int], None], event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILATION_EVENT:
            change(threading.get_ident())
            bar.set_postfix_str("compiling" if compiling else "")

    started, ended = (functools.partial(listen, change) for change in (compiling.add, compiling.discard))
    monitoring.register_scalar_listener(started)
    monitoring.register_event_duration_secs_listener(ended)
    try:
        yield advance
    finally:
        monitoring.unregister_scalar_listener(started)
        monitoring.unregister_event_duration_listener(ended)


def step_reporter(report: Report, index: int, count: int) -> Report:
    """A `Report` for step `index` of `count` equal steps, which gives `report` the overall percentage."""
    return lambda done, total: report((100 * index + 100 * done // total) // count, 100)

"""Telling the caller how far a restoration has come."""

import contextlib
from collections.abc import Callable, Iterator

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

    with tqdm(total=1, unit="tile", leave=False) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance


def step_reporter(report: Report, index: int, count: int) -> Report:
    """A `Report` for step `index` of `count` equal steps, which gives `report` the overall percentage."""
    return lambda done, total: report((100 * index + 100 * done // total) // count, 100)

"""Telling the caller how far a restoration has come."""

import contextlib
from collections.abc import Callable, Iterator

Report = Callable[[int, int], object]
Progress = bool | Report | None


@contextlib.contextmanager
def reporter(progress: Progress) -> Iterator[Report]:
    """The keyword `progress` as a function of (done, total)."""
    if progress is not True:
        yield progress if callable(progress) else lambda done, total: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=1, unit="tile", leave=False) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance


def share(report: Report, index: int, count: int) -> Report:
    """For one of `count` runs in a row that are reported as one, in hundredths."""
    return lambda done, total: report((100 * index + 100 * done // total) // count, 100)

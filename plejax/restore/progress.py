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


def half(report: Report, index: int) -> Report:
    """For the first or second of two runs that count as one, in hundredths."""
    return lambda done, total: report(50 * index + 50 * done // total, 100)

"""Messages and progress bars, all on standard error."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from plejax.io import write_bytes
from plejax.spec.checks import InputWarning

Progress = Callable[[int, int], None]

BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def say(message: str) -> None:
    # The library names its own keywords.
    message = message.replace("overwrite=True", "--overwrite").replace("max_megapixels=", "--max-megapixels")
    # Through tqdm, so that a line does not land in the middle of a bar.
    tqdm.write(message, file=sys.stderr)


@contextmanager
def warnings_about(path: Path) -> Iterator[None]:
    """Show each distinct `InputWarning` of the block as one line that names `path`."""
    with warnings.catch_warnings(action="always", category=InputWarning):
        show_others, seen = warnings.showwarning, set()

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if not isinstance(message, InputWarning):
                show_others(message, *details, **more)
            elif str(message) not in seen:
                seen.add(str(message))
                say(f"Warning: {path}: {message}")

        warnings.showwarning = show
        yield


@contextmanager
def progress_bar(label: str) -> Iterator[Progress | bool]:
    """The library's `progress` argument: a bar on a terminal, and nothing in a pipe or a log."""
    if not sys.stderr.isatty():
        yield False
        return
    with tqdm(desc=label, total=1, leave=False, bar_format=BAR) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance


def save(path: Path, data: bytes, overwrite: bool) -> None:
    """Write a file, and say so."""
    write_bytes(path, data, overwrite=overwrite)
    say(f"Wrote {path}")

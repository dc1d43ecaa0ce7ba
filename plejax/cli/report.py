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
# The library's messages name its own keywords, and the command's name its options.
_OPTIONS = {
    "overwrite=True": "--overwrite",
    "max_megapixels=": "--max-megapixels",
    "volume=True": "--volume",
    "keep_missing=True": "--keep-missing",
    "pattern=": "--pattern",
}


def say(message: str) -> None:
    for keyword, option in _OPTIONS.items():
        message = message.replace(keyword, option)
    # Through tqdm, so that a line does not land in the middle of a bar.
    tqdm.write(message, file=sys.stderr)


@contextmanager
def warnings_about(path: Path) -> Iterator[list[str]]:
    """Show each distinct `InputWarning` of the block as one line that names `path`, and list them all."""
    with warnings.catch_warnings(action="always", category=InputWarning):
        show_others, raised = warnings.showwarning, list[str]()

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if not isinstance(message, InputWarning):
                return show_others(message, *details, **more)
            if str(message) not in raised:
                say(f"Warning: {path}: {message}")
            raised.append(str(message))

        warnings.showwarning = show
        yield raised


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

"""Messages and progress bars, all on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from plejax.io import write_bytes
from plejax.pipeline.progress import BAR, Progress, on_bar
from plejax.spec.checks import InputWarning

# The library's messages name Python keywords. `say` replaces each by the command's option.
_OPTION_FOR_KEYWORD = {
    "overwrite=True": "--overwrite",
    "max_megapixels=": "--max-megapixels",
    "volume=True": "--volume",
    "keep_missing=True": "--keep-missing",
    "texture=True": "--texture",
    "motion=True": "--motion",
    "pattern=": "--pattern",
    "sigma=": "--sigma",
    "immersion_index=": "--immersion",
}


def say(message: str) -> None:
    """Print a line to standard error, with Python keywords replaced by the command's options."""
    for keyword, option in _OPTION_FOR_KEYWORD.items():
        message = message.replace(keyword, option)
    # tqdm prints it, so that the line does not land in the middle of a progress bar.
    tqdm.write(message, file=sys.stderr)


@contextmanager
def warnings_about(path: Path) -> Iterator[list[str]]:
    """Print each distinct `InputWarning` of the `with` block once, as a line that names `path`.

    Yields a list to which every such warning's text is appended as it is raised.
    """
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
def progress_bar(label: str) -> Iterator[Progress]:
    """Yield a task's `progress` argument: a function that draws a bar on a terminal, and otherwise False."""
    if not sys.stderr.isatty():
        yield False
        return
    with tqdm(desc=label, total=1, leave=False, bar_format=BAR) as bar, on_bar(bar) as report:
        yield report


def save(path: Path, data: bytes, overwrite: bool) -> None:
    """Write a file, and say so."""
    write_bytes(path, data, overwrite=overwrite)
    say(f"Wrote {path}")

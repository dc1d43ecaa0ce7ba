"""What can go wrong with a file, and how it is reported."""

import logging
import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from plejax.spec.checks import InputWarning

FilePath = str | os.PathLike[str]

# The default size limit for a file, checked before decoding so that a header cannot exhaust the memory. The
# largest camera sensors have 150 to 200 megapixels.
MAX_MEGAPIXELS = 500.0
# The factor by which an image that is streamed from disk may exceed the size limit. It is finite because the
# image's Dask graph still has to fit in memory.
STREAMING_ALLOWANCE = 1000


class FileError(Exception):
    """A problem with a file. Its message is one line that begins with the file's path."""

    def __init__(self, path: FilePath, reason: str) -> None:
        super().__init__(path, reason)

    def __str__(self) -> str:
        return f"{self.args[0]}: {' '.join(self.args[1].split())}"


class Refusal(ValueError):
    """A reader's deliberate rejection of a file. `decoding` passes its message on unchanged."""


class FileWarning(InputWarning):
    """Something the user should know about a file that could be processed all the same."""


def warn(message: str) -> None:
    warnings.warn(message, FileWarning, stacklevel=2)


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Turn the failures that bad data or a bad disk can cause into a `FileError` about `path`."""
    try:
        yield
    except OSError as error:
        raise FileError(path, error.strerror or str(error)) from error
    except MemoryError as error:
        raise FileError(path, "not enough memory") from error
    except (ValueError, TypeError, ArithmeticError, RuntimeError) as error:
        raise FileError(path, str(error)) from error


@contextmanager
def decoding(format_name: str) -> Iterator[None]:
    """Silence a decoder's warnings, and turn its exceptions into a `Refusal` that calls the file damaged."""
    try:
        with quiet_codecs():
            yield
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # Decoders raise anything at all on damaged data.
        detail = f" ({error})" if str(error) else ""
        raise Refusal(f"truncated or damaged {format_name} file{detail}") from error


@contextmanager
def quiet_codecs() -> Iterator[None]:
    """Silence the warnings and log messages of codec libraries. Real failures still raise."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(previous)


def check_size(shape: Sequence[int], max_megapixels: float, what: str = "the image") -> None:
    """Raise a `Refusal` if an array is empty or has more than `max_megapixels`.

    `shape` has its channels last. A pixel counts once for every four channels or part of four.
    """
    megapixels = math.prod(map(int, shape[:-1])) * math.ceil(shape[-1] / 4) / 1e6
    if megapixels <= 0:
        raise Refusal(f"{what} has no pixels")
    if megapixels > max_megapixels:
        raise Refusal(
            f"{what} has {megapixels:.6g} megapixels and the limit is {max_megapixels:g}; "
            "raise it with max_megapixels="
        )

"""Handling Ctrl-C, SIGTERM and SIGHUP: a run stops at once, unless it first has files to clean up."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# The signals that end a process without an exception. A cluster's time limit, `timeout` and `docker stop`
# send SIGTERM, and a closed terminal sends SIGHUP, which Windows lacks.
_TERMINATING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Terminated(BaseException):
    """Unwinds the stack as a KeyboardInterrupt does. Its argument is the signal's number."""


def _raise_terminated(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # A second signal must not cut the cleaning up short.
    raise _Terminated(number)


@contextmanager
def _swapped_handlers(changes: Mapping[int, tuple[Any, Any]]) -> Iterator[None]:
    """Replace signal handlers for the `with` block. `changes` maps a signal to (expected, replacement).

    A signal whose handler is not the expected one, as under nohup, is left alone.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    changes = {n: pair for n, pair in changes.items() if on_main_thread and signal.getsignal(n) is pair[0]}
    try:
        for number, (_, new) in changes.items():
            signal.signal(number, new)
        yield
    finally:
        for number, (old, _) in changes.items():
            signal.signal(number, old)


@contextmanager
def orderly_termination() -> Iterator[None]:
    """Let the block remove its unfinished files before a terminating signal ends the process."""
    try:
        with _swapped_handlers(dict.fromkeys(_TERMINATING_SIGNALS, (signal.SIG_DFL, _raise_terminated))):
            yield
    except _Terminated as terminated:
        signal.raise_signal(terminated.args[0])


@contextmanager
def abrupt_signals() -> Iterator[None]:
    """Let Ctrl-C, SIGTERM and SIGHUP kill the process at once, during a block with nothing to clean up.

    A Python exception would have to wait for running compilations and tiles to finish.
    """
    changes: dict[int, tuple[Any, Any]] = dict.fromkeys(
        _TERMINATING_SIGNALS, (_raise_terminated, signal.SIG_DFL)
    )
    with _swapped_handlers(changes | {signal.SIGINT: (signal.default_int_handler, signal.SIG_DFL)}):
        yield

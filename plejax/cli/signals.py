"""Ctrl-C, SIGTERM and SIGHUP stop a run at once if nothing is being written, and else after cleaning up."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# A cluster's time limit, `timeout` and `docker stop` send the first, and a closed terminal the second.
_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Terminated(BaseException):
    """Unwinds the stack as a KeyboardInterrupt does. Its argument is the signal's number."""


def _unwind(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # A second one must not cut the cleaning short.
    raise _Terminated(number)


@contextmanager
def _handlers(changes: Mapping[int, tuple[Any, Any]]) -> Iterator[None]:
    """For each signal, a handler and its replacement. Any other handler, such as nohup's, is left alone."""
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
        with _handlers(dict.fromkeys(_TERMINATING, (signal.SIG_DFL, _unwind))):
            yield
    except _Terminated as terminated:
        signal.raise_signal(terminated.args[0])


@contextmanager
def abrupt_signals() -> Iterator[None]:
    """For a block with nothing to clean up, in which an exception would wait for compilations and tiles."""
    changes: dict[int, tuple[Any, Any]] = dict.fromkeys(_TERMINATING, (_unwind, signal.SIG_DFL))
    with _handlers(changes | {signal.SIGINT: (signal.default_int_handler, signal.SIG_DFL)}):
        yield

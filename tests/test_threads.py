"""Work that is shared between threads."""

import functools
import os
import threading

from plejax import threads


def test_two_workers_start_at_opposite_ends_and_give_their_results_in_order(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    both_running = threading.Barrier(2, timeout=30)

    def work(_):
        both_running.wait()
        called = []
        calls = [functools.partial(lambda name: called.append(name) or name, name) for name in "abc"]
        return "".join(threads.staggered(calls)), "".join(called)

    assert sorted(threads.in_threads(work, range(2))) == [("abc", "abc"), ("abc", "cba")]

"""Compiling a tile's programs side by side."""

import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from plejax.functional import programs


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(programs, "count_cores", lambda: 2)


def test_a_rehearsal_compiles_each_program_once_and_on_other_threads():
    double, raised, runs = programs.program(lambda x: 2 * x), programs.program(lambda x: x + 1), []
    both = programs.rehearsed(lambda x: runs.append(x) or raised(double(x)))
    threads = []

    def listen(event, *_, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            threads.append(threading.current_thread())

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        results = [both(np.full(3, value, np.float32)) for value in (1, 5)]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert_array_equal(results, [[3] * 3, [11] * 3])
    assert (len(runs), len(threads)) == (3, 2)
    assert threading.current_thread() not in threads


@pytest.mark.parametrize("outer", [programs.program, jax.jit])
def test_a_rehearsals_zeros_are_not_compiled_into_a_caller(outer):
    inner = programs.program(lambda x: x + 1)
    assert programs.rehearsed(outer(lambda x: 2 * inner(x)))(np.float32(3)) == 8


def test_programs_of_one_name_stay_apart():
    stages = [programs.program(lambda x, power=power: x**power) for power in (2, 3)]
    assert [stage(np.float32(2)) for stage in stages] == [4, 8]

"""A shared machine and long runs: CPU time beside other work, growth over a folder, and a cube's memory."""

import functools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from skimage import data

import plejax
from experiments.benchmarks import scaling
from experiments.harness import phantoms
from experiments.harness.run import Run, timed
from experiments.harness.store import Row

_BUSY_PROCESSES = 4
# A single pair of runs differs by up to a third between runs of this benchmark.
_LAPS = 3
_SETUP = "import jax, numpy, plejax, threadpoolctl; from plejax import functional; y = numpy.load('in.npy')\n"
_TRACED = "jax.jit(lambda y: functional.denoise(y, sigma=10))"
_REMEDY = "import scipy.linalg; threadpoolctl.threadpool_limits(1, 'blas')\n"
_REPEAT = "; [jax.block_until_ready(f(y)) for _ in range(8)]"
# Each is a whole process, from its imports to its exit.
_PROGRAMS = {
    "the command": ["-m", "plejax", "denoise", "in", "-o", "out", "--overwrite"],
    "the front door": ["-c", f"{_SETUP}f = plejax.denoise{_REPEAT}"],
    "functional": ["-c", f"{_SETUP}f = lambda y: functional.denoise(y, sigma=10){_REPEAT}"],
    "a caller's jit": ["-c", f"{_SETUP}f = {_TRACED}{_REPEAT}"],
    "a caller's jit, with the remedy": ["-c", f"{_SETUP}{_REMEDY}f = {_TRACED}{_REPEAT}"],
}


@contextmanager
def _busy_machine() -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(_BUSY_PROCESSES)]
    try:
        yield
    finally:
        for process in others:
            process.kill()
            process.wait()


def cpu_time(program: list[str], side: int = 256) -> Row:
    """A program's CPU time beside other work, against that with OpenBLAS held to one thread from outside."""
    noisy = data.camera()[:side, :side] + np.random.default_rng(0).normal(0, 10, (side, side))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").mkdir()
        for name in ("in", *(f"in/{number}" for number in range(8))):
            np.save(f"{folder}/{name}.npy", noisy)
        plain = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
        plain |= {"PLEJAX_CACHE_DIR": f"{folder}/cache", "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax"}
        plain |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

        def seconds(environment: dict[str, str]) -> float:
            before = os.times()
            subprocess.run(
                [sys.executable, *program], cwd=folder, env=environment, check=True, capture_output=True
            )
            return sum(os.times()[2:4]) - sum(before[2:4])

        seconds(plain)  # It fills the compilation cache, so that compiling does not dilute the ratio.
        with _busy_machine():
            laps = [(seconds(plain), seconds(plain | {"OPENBLAS_NUM_THREADS": "1"})) for _ in range(_LAPS)]
    free, held = np.median(laps, axis=0).tolist()
    return {"CPU seconds": free, "against one BLAS thread": free / held}


def folder_of_volumes(count: int, longest: int) -> Row:
    """The command on volumes that all differ in shape: the most that it holds in each half of the run."""
    rng, peaks = np.random.default_rng(0), np.zeros((2, 2))
    tissue = phantoms.tissue((longest,) * 3, rng)
    shapes = (
        np.transpose(np.unravel_index(rng.choice((longest - 8) ** 3, count, False), (longest - 8,) * 3)) + 9
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").mkdir()
        for number, shape in enumerate(shapes):
            noisy = tissue[tuple(map(slice, shape))] + rng.normal(0, 10, shape)
            np.save(f"{folder}/in/{number:03}.npy", noisy.astype(np.float32))
        line = [
            sys.executable,
            "-m",
            "plejax",
            "denoise",
            "in",
            "--volume",
            "--sigma",
            "10",
            "--preset",
            "fast",
        ]
        start, environment = time.perf_counter(), os.environ | {"PLEJAX_CACHE_DIR": f"{folder}/cache"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)  # It would replace the command's own cache.
        process = psutil.Popen([*line, "-o", "out"], cwd=folder, env=environment, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            half = int(len(list(Path(folder).glob("out/*.npy"))) >= count / 2)
            try:
                held = (
                    process.memory_info().rss / 1e6,
                    Path(f"/proc/{process.pid}/maps").read_text().count("\n"),
                )
            except (OSError, psutil.Error):  # It has just ended, or this is not Linux.
                held = 0, 0
            peaks[half] = np.maximum(peaks[half], held)
            time.sleep(0.2)
        row: Row = {
            "seconds": time.perf_counter() - start,
            "restored": len(list(Path(folder).glob("out/*.npy"))),
        }
        row["programs compiled"] = len(list(Path(folder).glob("cache/*-trace")))
    for name, (megabytes, maps) in zip(("first half", "second half"), peaks.tolist(), strict=True):
        row |= {f"MB, {name}": megabytes, f"memory maps, {name}": maps}
    return row


def cube_memory(dtype: str, task: str) -> Row:
    """The arrays that a warm call holds at its peak, in sizes of the cube, which is counted too."""
    rng = np.random.default_rng(0)
    spectra = np.cumsum(rng.normal(size=(3, 128)), axis=1) / 8 + 4
    cube = (data.astronaut() @ spectra + rng.normal(200, 30, (512, 512, 128))).astype(dtype)
    dead_lines = np.broadcast_to(rng.random(cube.shape[1:]) < 0.1, cube.shape)
    arguments = (cube, dead_lines) if task == "inpaint" else (cube,)
    call = functools.partial(getattr(plejax, task), *arguments, channel_axis=-1)
    call()
    tracemalloc.start()
    seconds = timed(call)[1]
    peak = tracemalloc.get_traced_memory()[1]
    return {"seconds": seconds, "cube MB": cube.nbytes / 1e6, "peak / cube": 1 + peak / cube.nbytes}


def endurance(run: Run) -> None:
    """CPU time beside other work, memory over 500 volumes, and a cube's memory."""
    studies: dict[str, Callable[[], Row]] = {
        **{name: functools.partial(cpu_time, program) for name, program in _PROGRAMS.items()},
        "500 volumes": functools.partial(folder_of_volumes, 500, 72),
        **{
            f"cube, {dtype}, {task}": functools.partial(cube_memory, dtype, task)
            for dtype in ("uint16", "float32")
            for task in ("denoise", "inpaint")
        },
    }
    scaling.report(run, {"3 volumes": functools.partial(folder_of_volumes, 3, 16)} if run.quick else studies)

"""Cutting an image into tiles of a few fixed sizes, and running them on all cores and devices.

Each tile learns its own mixture. Fixed sizes keep compilations few and memory flat.
"""

import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool
from threadpoolctl import ThreadpoolController

from plejax.restore.problem import Box

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = bool | Callable[[int, int], object] | None

# All have small prime factors, for the FFT. Two of the largest cover 512 pixels.
_SIZES = (48, 96, 180, 270)
# A tile's fixed cost (its Gaussians' factors) and the worth of learning from more patches, in pixels.
_OVERHEAD = 10_000
_MOST_THREADS = 8


class Tile(NamedTuple):
    """A square that is solved, and the part of it that is kept."""

    box: Box
    """May reach beyond the image."""
    core: Box


def context(radius: int, factor: int) -> int:
    """The pixels a tile needs around its core, under a blur of this radius and a zoom by this factor."""
    return max(12, 2 * radius + 8, 3 * factor)


def plan_tiles(
    shape: tuple[int, ...],
    halo: int,
    margin: int = 0,
    wanted: Bool[np.ndarray, "H W"] | None = None,
) -> list[Tile]:
    """The cheapest cover of an image by equal tiles.

    Args:
        shape: The image's.
        halo: Pixels of context that a core needs on each side, except at the image's border.
        margin: Pixels needed beyond that border.
        wanted: Tiles whose cores hold none of these pixels are left out.
    """
    sizes = list(_SIZES)
    while sizes[-1] < 4 * halo:
        sizes.append(2 * sizes[-1])
    plans = []
    for size in sizes:
        if size < 3 * halo and size < max(shape[:2]) + 2 * margin:
            continue
        rows, columns = (_cut(shape[axis], size, halo, margin) for axis in (0, 1))
        used = np.ones((len(rows), len(columns)), bool)
        if wanted is not None:
            strips = np.stack([wanted[core.start : core.stop].any(axis=0) for _, core in rows])
            used = np.logical_or.reduceat(strips, [core.start for _, core in columns], axis=1)
        plans.append((used.sum() * (size**2 + _OVERHEAD), rows, columns, used))
    _, rows, columns, used = min(plans, key=lambda plan: plan[0])
    return [Tile((rows[i][0], columns[j][0]), (rows[i][1], columns[j][1])) for i, j in np.argwhere(used)]


def _cut(length: int, size: int, halo: int, margin: int) -> list[tuple[range, range]]:
    """Evenly spread (tile, core) pairs along one axis."""
    travel = max(length + 2 * margin - size, 0)
    hops = -(-travel // (size - 2 * halo)) if travel else 0
    starts = [travel * hop // max(hops, 1) - margin for hop in range(hops + 1)]
    cuts = [0, *((left + size + right) // 2 for left, right in itertools.pairwise(starts)), length]
    return [
        (range(start, start + size), range(*core))
        for start, core in zip(starts, itertools.pairwise(cuts), strict=True)
    ]


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def run_jobs(solve: Callable[[Job], Result], jobs: Sequence[Job], progress: Progress) -> Iterator[Result]:
    """Yield `solve(job)` in order, computed on one thread per core and dealt out to the local devices.

    Small factorisations and products do not spread over cores, but whole tiles do. Inside
    `jax.default_device`, only that device is used.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    chosen = jax.default_device.value
    devices = jax.local_devices() if chosen is None else [chosen]
    threads = max(min(cores, _MOST_THREADS), len(devices))

    def solve_on_device(index: int) -> Result:
        with jax.default_device(devices[index % len(devices)]):
            return solve(jobs[index])

    bar = None
    if progress is True:
        from tqdm.auto import tqdm

        bar = tqdm(total=len(jobs), unit="tile", leave=False)
    waiting, running = iter(range(len(jobs))), deque[Future[Result]]()
    pool = ThreadPoolExecutor(threads)
    try:
        if callable(progress):
            progress(0, len(jobs))
        # BLAS's own threads would spin on the cores that the other tiles need.
        with _blas().limit(limits=1, user_api="blas"):
            for done in range(1, len(jobs) + 1):
                running.extend(
                    pool.submit(solve_on_device, index)
                    for index in itertools.islice(waiting, 2 * threads - len(running))
                )
                yield running.popleft().result()
                if bar is not None:
                    bar.update()
                elif callable(progress):
                    progress(done, len(jobs))
    finally:
        pool.shutdown(cancel_futures=True)
        if bar is not None:
            bar.close()

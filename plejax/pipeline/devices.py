"""Running tiles: a thread for each core on a CPU, and stacks that are sharded over devices elsewhere."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from plejax.functional.method import Method
from plejax.functional.observation import Observation
from plejax.functional.steps import Restored
from plejax.functional.tile import restore
from plejax.threads import in_threads

Loaded = tuple[Observation, Method]

# A stack holds at most this many tiles on each device.
_MOST_TILES = 64
# It takes at most this share of the device's memory.
_MEMORY_SHARE = 0.5
_USUAL_MEMORY = 8 * 2**30
# A tile's working memory under an accelerator's loops, in multiples of the tile's own size.
_WORK = 1500
# The same for the paper's algorithm, which holds a patch for every pixel.
_PAPER_WORK = 12000


class Job(NamedTuple):
    """One tile."""

    load: Callable[[], Loaded]
    store: Callable[[Restored], None]


def run_jobs(jobs: Iterable[Job | None]) -> Iterator[None]:
    """Solve and store the jobs in order, and yield after each. None is a job with nothing to do."""
    for idle, group in itertools.groupby(jobs, lambda job: job is None):
        run: Callable[[Any], Iterator[None]] = iter if idle else _solve_and_store
        yield from run(group)


def _solve_and_store(jobs: Iterable[Job]) -> Iterator[None]:
    """On all local devices; inside `jax.default_device`, on that one alone."""
    chosen = jax.default_device.value
    devices = jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]
    devices = jax.local_devices() if chosen is None else devices
    if len(devices) == 1 and devices[0].platform == "cpu":
        # Small factorisations and products do not spread over cores, but whole tiles do.
        results = in_threads(lambda job: (job, jax.device_get(restore(*job.load()))), jobs)
    else:
        results = _in_stacks(jobs, tuple(devices))
    for job, restored in results:
        if not (np.isfinite(restored.image).all() and np.isfinite(restored.mixture.covariances).all()):
            raise FloatingPointError(
                "the solver lost precision and gave no finite result; the image's values may span too many "
                "orders of magnitude, or sigma or data_range may be far from their scale"
            )
        job.store(restored)
        yield


def tiles_per_device(device: Any, tile: Loaded) -> int:
    """How many such tiles a device takes at once: on a CPU, one."""
    if device.platform == "cpu":
        return 1
    memory = (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    need = np.asarray(tile[0].values).nbytes * (_PAPER_WORK if tile[1].paper else _WORK)
    return int(np.clip(_MEMORY_SHARE * memory // need, 1, _MOST_TILES))


@functools.cache
def sharded(mesh: Mesh) -> Callable[[Observation, Method], Restored]:
    """`restore` for a stack of tiles, of which each device takes its share."""
    spec = PartitionSpec("tiles")
    return jax.jit(
        jax.shard_map(jax.vmap(restore), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    )


def _in_stacks(jobs: Iterable[Job], devices: tuple[Any, ...]) -> Iterator[tuple[Job, Restored]]:
    mesh, heights = Mesh(np.array(devices), ("tiles",)), dict[Any, int]()
    loaded = in_threads(lambda job: (job, job.load()), jobs)

    def launch(window: list[tuple[Job, Loaded]]) -> list[tuple[list[int], Restored]]:
        alike, stacks = defaultdict(list), []
        for index, (_, tile) in enumerate(window):
            leaves, structure = jax.tree.flatten(tile)
            alike[structure, *map(np.shape, leaves)].append(index)
        for program, indices in alike.items():
            # A program keeps its first height, so that it is compiled once; copies fill a short stack.
            needed = 1 << (-(-len(indices) // len(devices)) - 1).bit_length()
            most = tiles_per_device(devices[0], window[indices[0]][1])
            height = heights.setdefault(program, len(devices) * min(needed, most))
            for start in range(0, len(indices), height):
                part = indices[start : start + height]
                tiles = [window[index][1] for index in np.resize(part, height)]
                stack = jax.tree.map(lambda *fields: np.stack(fields), *tiles)
                stacks.append(
                    (part, sharded(mesh)(*jax.device_put(stack, NamedSharding(mesh, PartitionSpec("tiles")))))
                )
        return stacks

    def collect(
        window: list[tuple[Job, Loaded]], stacks: list[tuple[list[int], Restored]]
    ) -> Iterator[tuple[Job, Restored]]:
        results: dict[int, Restored] = {}
        for part, stack in stacks:
            leaves, structure = jax.tree.flatten(jax.device_get(stack))
            results |= {
                index: jax.tree.unflatten(structure, row) for index, *row in zip(part, *leaves, strict=False)
            }
        return ((job, results[index]) for index, (job, _) in enumerate(window))

    running: tuple[list, list] = [], []
    for first in loaded:
        # The next window is read and launched before the last one is waited for.
        window = [first, *itertools.islice(loaded, len(devices) * tiles_per_device(devices[0], first[1]) - 1)]
        last, running = running, (window, launch(window))
        yield from collect(*last)
    yield from collect(*running)

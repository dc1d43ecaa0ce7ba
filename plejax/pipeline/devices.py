"""Running tiles: in one thread for each core on a CPU, and otherwise in stacks sharded over the devices."""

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
"""The arguments of `functional.tile.restore` for one tile."""

# The most tiles that one device restores at once, however much memory it has.
_MAX_TILES_PER_DEVICE = 64
# The share of a device's memory that the tiles which it restores at once may take.
_MAX_MEMORY_SHARE = 0.5
# The memory that is assumed for a device that does not report its own.
_DEFAULT_DEVICE_BYTES = 8 * 2**30
# The memory that restoring a tile takes on an accelerator, as a multiple of the size of the tile's values.
_WORKING_MEMORY_FACTOR = 1500
# The memory that the paper's algorithm takes for a tile, as a multiple of the size of the tile's values. It
# is large because that algorithm holds a patch for every pixel.
_PAPER_WORKING_MEMORY_FACTOR = 12000


class Job(NamedTuple):
    """The work for one tile: `load` reads its data, and `store` puts its result into the output."""

    load: Callable[[], Loaded]
    store: Callable[[Restored], None]


def run_jobs(jobs: Iterable[Job | None]) -> Iterator[None]:
    """Solve and store the jobs in order, and yield after each. None is a job with nothing to do."""
    for idle, group in itertools.groupby(jobs, lambda job: job is None):
        run: Callable[[Any], Iterator[None]] = iter if idle else _solve_and_store
        yield from run(group)


def _solve_and_store(jobs: Iterable[Job]) -> Iterator[None]:
    """Restore and store each job, and yield after each. Raises FloatingPointError if a result is not finite.

    All local devices are used, or inside `jax.default_device` only that one.
    """
    chosen = jax.default_device.value
    devices = jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]
    devices = jax.local_devices() if chosen is None else devices
    if len(devices) == 1 and devices[0].platform == "cpu":
        # Small factorisations and products do not spread over cores, but whole tiles do.
        results = in_threads(lambda job: (job, jax.device_get(restore(*job.load()))), jobs)
    else:
        results = _restore_in_stacks(jobs, tuple(devices))
    for job, restored in results:
        if not (np.isfinite(restored.image).all() and np.isfinite(restored.mixture.covariances).all()):
            raise FloatingPointError(
                "the solver lost precision and gave no finite result; the image's values may span too many "
                "orders of magnitude, or sigma or data_range may be far from their scale"
            )
        job.store(restored)
        yield


def tiles_per_device(device: Any, tile: Loaded) -> int:
    """How many tiles of this size the device restores at once: as many as fit its memory, or 1 on a CPU."""
    if device.platform == "cpu":
        return 1
    memory = (device.memory_stats() or {}).get("bytes_limit", _DEFAULT_DEVICE_BYTES)
    need = np.asarray(tile[0].values).nbytes * (
        _PAPER_WORKING_MEMORY_FACTOR if tile[1].paper else _WORKING_MEMORY_FACTOR
    )
    return int(np.clip(_MAX_MEMORY_SHARE * memory // need, 1, _MAX_TILES_PER_DEVICE))


@functools.cache
def sharded(mesh: Mesh) -> Callable[[Observation, Method], Restored]:
    """`restore` compiled for a stack of tiles, whose leading axis is split between the mesh's devices."""
    spec = PartitionSpec("tiles")
    return jax.jit(
        jax.shard_map(jax.vmap(restore), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    )


def _restore_in_stacks(jobs: Iterable[Job], devices: tuple[Any, ...]) -> Iterator[tuple[Job, Restored]]:
    """Yield each job with its result, in order, restoring stacks of tiles on all the devices at once.

    Jobs are taken in windows, each of as many tiles as the devices hold. Within a window, tiles with the same
    pytree structure and shapes are stacked, since they run the same compiled program.
    """
    mesh, stack_sizes = Mesh(np.array(devices), ("tiles",)), dict[Any, int]()
    loaded = in_threads(lambda job: (job, job.load()), jobs)

    def launch(window: list[tuple[Job, Loaded]]) -> list[tuple[list[int], Restored]]:
        """Start the window's stacks without waiting. Returns each one's indices and pending result."""
        indices_by_program, stacks = defaultdict(list), []
        for index, (_, tile) in enumerate(window):
            leaves, structure = jax.tree.flatten(tile)
            indices_by_program[structure, *map(np.shape, leaves)].append(index)
        for program, indices in indices_by_program.items():
            # A program keeps the stack size of its first use, so that it is compiled only once. That size is
            # a power of two for each device, if memory allows. A short stack is padded by repeating its
            # tiles.
            needed = 1 << (-(-len(indices) // len(devices)) - 1).bit_length()
            max_per_device = tiles_per_device(devices[0], window[indices[0]][1])
            stack_size = stack_sizes.setdefault(program, len(devices) * min(needed, max_per_device))
            for start in range(0, len(indices), stack_size):
                part = indices[start : start + stack_size]
                tiles = [window[index][1] for index in np.resize(part, stack_size)]
                stack = jax.tree.map(lambda *fields: np.stack(fields), *tiles)
                stacks.append(
                    (part, sharded(mesh)(*jax.device_put(stack, NamedSharding(mesh, PartitionSpec("tiles")))))
                )
        return stacks

    def collect(
        window: list[tuple[Job, Loaded]], stacks: list[tuple[list[int], Restored]]
    ) -> Iterator[tuple[Job, Restored]]:
        """Wait for the stacks, and pair each job with its result in the window's order."""
        results: dict[int, Restored] = {}
        for part, stack in stacks:
            leaves, structure = jax.tree.flatten(jax.device_get(stack))
            results |= {
                index: jax.tree.unflatten(structure, row) for index, *row in zip(part, *leaves, strict=False)
            }
        return ((job, results[index]) for index, (job, _) in enumerate(window))

    running: tuple[list, list] = [], []
    for first in loaded:
        # The next window is loaded and launched before the previous one is waited for, so that the two
        # overlap.
        window = [first, *itertools.islice(loaded, len(devices) * tiles_per_device(devices[0], first[1]) - 1)]
        last, running = running, (window, launch(window))
        yield from collect(*last)
    yield from collect(*running)

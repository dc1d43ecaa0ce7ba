"""Where a sweep's cells run: on this machine's devices, or on a Dask cluster."""

import queue
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed

import click
import jax

import experiments
from experiments.protocol import Image
from experiments.store import Row
from experiments.sweep_cell import measure

Cells = Mapping[str, tuple[Image, Row]]


def run_locally(cells: Cells) -> Iterator[tuple[str, Row]]:
    """Yield each cell's key and measures as it finishes, with one cell at a time on each device."""
    free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for device in jax.local_devices():
        free.put(device)

    def run(key: str) -> tuple[str, Row]:
        device = free.get()
        try:
            with jax.default_device(device):
                return key, measure(*cells[key])
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(jax.local_device_count())
    try:
        for future in as_completed([pool.submit(run, key) for key in cells]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_on_cluster(cells: Cells, address: str) -> Iterator[tuple[str, Row]]:
    """The same on a Dask cluster. Images and code travel with the tasks, so workers need no shared disk."""
    try:
        import cloudpickle
        import dask
        import distributed
    except ImportError as error:
        raise click.ClickException('--scheduler needs Dask: pip install ".[dask]"') from error
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise click.ClickException(f"No Dask scheduler answers at {address}: {error}") from error
    cloudpickle.register_pickle_by_value(experiments)
    try:
        payload = cloudpickle.dumps(measure)
    finally:
        cloudpickle.unregister_pickle_by_value(experiments)

    def run(code: bytes, image: Image, settings: Row) -> Row:
        return cloudpickle.loads(code)(image, settings)

    with client:
        # As graph nodes, unlike scattered data, images are sent again if the worker that held them dies.
        code = dask.delayed(payload)
        images = {id(image): dask.delayed(image) for image, _ in cells.values()}
        tasks = [dask.delayed(run)(code, images[id(image)], settings) for image, settings in cells.values()]
        keys = dict(zip(client.compute(tasks), cells, strict=True))
        for future in distributed.as_completed(keys, loop=client.loop):
            try:
                measures = future.result()
            except Exception as error:  # Such as a cell that killed every worker it was given to.
                measures = {"error": f"{type(error).__name__}: {error}"}
            yield keys[future], measures

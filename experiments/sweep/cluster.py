"""Running a sweep's cells on a Dask cluster."""

from collections.abc import Iterator

import click

import experiments
import plejax
from experiments.harness.protocol import Image
from experiments.harness.run import SOURCE
from experiments.harness.store import Row, source_digest
from experiments.sweep.cells import Cells, batches, measure

# Cells in one task: enough to fill a device, and few enough to spread over workers and to lose little.
_MOST_CELLS = 16


def _measure_on_worker(cells: Cells) -> list[tuple[str, Row, Row]]:
    """The experiments' code comes from the client, but plejax is the worker's own and may differ."""
    source = SOURCE | {"plejax": source_digest(plejax)}
    return [(key, measures, source) for key, measures in measure(cells)]


def run_on_cluster(cells: Cells, address: str) -> Iterator[tuple[str, Row, Row]]:
    """As `measure`, with the source that computed each cell.

    Images and code travel with the tasks, so workers need no shared disk.
    """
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
        payload = cloudpickle.dumps(_measure_on_worker)
    finally:
        cloudpickle.unregister_pickle_by_value(experiments)

    def run(
        code: bytes, keys: list[str], images: list[Image], settings: list[Row]
    ) -> list[tuple[str, Row, Row]]:
        return cloudpickle.loads(code)(dict(zip(keys, zip(images, settings, strict=True), strict=True)))

    with client:
        # As graph nodes, unlike scattered data, images are sent again if the worker that held them dies.
        code = dask.delayed(payload)
        images = {id(image): dask.delayed(image) for image, _ in cells.values()}
        size = min(-(-len(cells) // max(sum(client.nthreads().values()), 1)), _MOST_CELLS)
        parts = [list(group)[i : i + size] for group in batches(cells) for i in range(0, len(group), size)]
        tasks = [
            dask.delayed(run)(
                code, part, [images[id(cells[key][0])] for key in part], [cells[key][1] for key in part]
            )
            for part in parts
        ]
        futures = dict(zip(client.compute(tasks), parts, strict=True))
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                rows = future.result()
            except Exception as error:  # Such as cells that killed every worker they were given to.
                rows = [
                    (key, {"error": f"{type(error).__name__}: {error}"}, SOURCE) for key in futures[future]
                ]
            yield from rows

"""Taking a file of volumes through reading, restoring and writing."""

import contextlib
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from plejax import io
from plejax.cli.jobs import Job, is_plain_folder
from plejax.cli.missing import Marks, namesake
from plejax.cli.report import BAR, save, say, warnings_about
from plejax.cli.task import Options, Task
from plejax.io import formats, volumes
from plejax.io.mask import read_masks
from plejax.io.picture import blaming, check_size
from plejax.io.volumes import Stack
from plejax.spec.axes import per_axis, zoomed

# Called with a volume, its number and their count, and the task's keywords; gives it and any error bars.
Restore = Callable[..., Any]


def process(job: Job, task: Task, options: Options, restore: Restore) -> None:
    """Restore each volume of the job's file, and write them."""
    if task.name == "demosaic" or task.marks.alpha or task.choose:
        raise ValueError(
            "demosaic, --mask-from-alpha, --psf auto and --gaussian auto are for pictures, not volumes"
        )
    stack, factor = volumes.read(job.source, options.max_megapixels), per_axis(task.factor, 3)
    if options.spacing:
        stack = replace(stack, spacing=options.spacing, unit=None)
    shape = zoomed(stack.values.shape, (1, *factor))
    streams = not isinstance(stack.values, np.ndarray) and volumes.is_store(job.output)
    if streams and (options.save_mixture or job.uncertainty):
        option = "--uncertainty" if job.uncertainty else "--save-mixture"
        raise ValueError(f"{option} needs the volume in memory; write another format than Zarr")
    if not streams:
        check_size(math.prod(shape[:-1]), options.max_megapixels, shape[-1], "the result")
        stack = replace(stack, values=np.asanyarray(stack.values))
    values, keep = _marked(stack, job.source, task.marks, options.max_megapixels), options.keep_missing
    if not streams:
        _count_missing(values, task, keep)
    blank = np.broadcast_to(np.zeros((), values.dtype), shape)
    marked = keep and (task.marks.nodata is not None or np.ma.isMaskedArray(stack.values))
    marked_by_user = keep and stack.nodata is None and task.marks.nodata is not None
    result = replace(
        stack,
        values=np.ma.masked_array(blank) if marked else blank,
        spacing=stack.spacing and tuple(np.divide(stack.spacing, factor).tolist()),
        nodata=task.marks.value(stack.step) if marked_by_user else stack.nodata,
        factor=factor,
        centred=task.align == "center",
        history=options.history(task),
    )
    files = {job.output: result}
    if job.uncertainty:
        # A TIFF's own description would state the input's type and display.
        source = (
            None
            if formats.EXTENSIONS.get(formats.extension_of(job.uncertainty)) is formats.TIFF
            else result.source
        )
        files[job.uncertainty] = replace(
            result, values=np.broadcast_to(np.float32(0), shape), nodata=None, source=source
        )
    for path, planned in files.items():
        with warnings_about(path), blaming(path):
            volumes.check(path, planned)

    keywords = {"spacing": stack.spacing} | ({"keep_missing": True} if keep else {})
    parts = [
        restore(volume, index, len(values), stack.step, **keywords) for index, volume in enumerate(values)
    ]
    for path, arrays in zip(files, zip(*parts, strict=True), strict=True):
        files[path] = replace(
            files[path],
            values=np.ma.stack(arrays) if keep and not streams and path == job.output else np.stack(arrays),
        )
        with (
            blaming(path),
            _streaming(job.source.name) if streams else contextlib.nullcontext(),
            warnings.catch_warnings(action="ignore", category=io.FileWarning),
        ):
            volumes.codec(path).write(path, files[path], options.overwrite)
        say(f"Wrote {path}")
    if job.comparison:
        from plejax.cli.sheet import sections

        after = volumes.read(job.output, math.inf).values if streams else files[job.output].values
        save(job.comparison, sections(values[0], after[0], result.spacing), options.overwrite)


def _marked(stack: Stack, source: Path, marks: Marks, limit: float) -> Any:
    """The values, masked wherever the user has marked them too."""
    values, gaps = stack.values, []
    if marks.nodata is not None:
        gaps.append(marks.at_nodata(values, stack.step))
    if marks.mask:
        path = namesake(source, marks.mask, True) if is_plain_folder(marks.mask) else marks.mask
        gaps.append(_mask(path, marks.invert, values.shape, limit))
    if not gaps:
        return values
    if isinstance(values, np.ndarray):
        return np.ma.masked_array(
            values, np.broadcast_to(np.ma.filled(np.asanyarray(sum(gaps)) > 0), values.shape)
        )
    import dask.array as da

    return da.ma.masked_array(
        values, da.broadcast_to(sum(map(da.asarray, gaps)) > 0, values.shape).rechunk(values.chunks)
    )


def _mask(path: Path, invert: bool, shape: tuple[int, ...], limit: float) -> Any:
    """One picture for all slices, one for each, or a volume."""
    if volumes.is_volume(path) or (formats.format_of(path) is formats.NPY and volumes.is_deep(path, limit)):
        mask = (volumes.read(path, limit).values != 0) ^ invert
    else:
        mask = np.stack(read_masks(path, invert, limit))
        mask = mask.reshape(-1, shape[1] if len(mask) % shape[1] == 0 else len(mask), *mask.shape[1:])
    if mask.shape[2:4] != shape[2:4] or any(
        side not in (1, own) for side, own in zip(mask.shape, shape, strict=True)
    ):
        raise ValueError(f"has the shape {shape[1:4]} but the mask {path} has {mask.shape[1:4]}")
    return mask


def read_kernel(path: Path, limit: float) -> Any:
    """A volume's kernel, or a flat one."""
    if not (volumes.is_volume(path) or volumes.is_deep(path, limit)):
        return io.read_kernel(path, max_megapixels=limit)
    values = volumes.read(path, limit).values
    if len(values) > 1 or values.shape[-1] > 1:
        raise ValueError("holds several volumes or channels; a kernel is a single one")
    check_size(values.size, limit)
    return np.asarray(values[0, ..., 0], float)


def _count_missing(values: Any, task: Task, keep: bool) -> None:
    count = np.count_nonzero((np.ma.getmaskarray(values) | ~np.isfinite(np.asarray(values))).any(axis=-1))
    if not count:
        task.marks.found_nothing("voxel", "--mask or --nodata")
    task.announce_fill(int(count), keep, "voxel")


@contextlib.contextmanager
def _streaming(label: str) -> Iterator[None]:
    """Few blocks at once, since each spreads its tiles over eight cores; and a bar on a terminal."""
    import dask
    from tqdm.dask import TqdmCallback

    layout = {"desc": label, "leave": False, "bar_format": BAR, "disable": not sys.stderr.isatty()}
    with dask.config.set(num_workers=max((os.cpu_count() or 1) // 8, 1)), TqdmCallback(**layout):
        yield

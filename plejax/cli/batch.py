"""Taking each file through checking, reading, restoring and writing."""

import functools
import gc
import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import plejax
from plejax.cli.cache import compilation_cache
from plejax.cli.frames import blank_results, checked, restore_frame, still_missing
from plejax.cli.interrupt import abrupt_interrupt
from plejax.cli.jobs import Job, plan
from plejax.cli.noise import NoiseChoice, measure_file
from plejax.cli.report import progress_bar, save, say, warnings_about
from plejax.cli.reuse import Reuse
from plejax.cli.task import Options, Task
from plejax.cli.volumes import process as process_volumes
from plejax.io import FileError, atomic, convert, formats, volumes
from plejax.io.picture import as_colour, blaming
from plejax.io.reshape import as_error_bars


def run(task: Task, options: Options) -> bool:
    """Restore every input that can be restored; True if that was all of them."""
    aside = task.kernel or task.marks.mask
    jobs, problems = plan(
        options.inputs,
        options.output,
        options.extension,
        options.compare,
        aside,
        options.volume,
        options.uncertainty,
    )
    # Only now is JAX imported, so that a usage error comes at once. Collections would only walk through it.
    gc.disable()
    getattr(plejax, task.name)
    gc.freeze()
    gc.enable()
    with compilation_cache():
        return _run(task, options, jobs, problems)


def _run(task: Task, options: Options, jobs: list[Job], problems: list[FileError]) -> bool:
    total, done, given = len(jobs) + len(problems), 0, options.noise
    reuse = Reuse(options, jobs)
    if isinstance(given, Path):
        given = measure_file(
            given, task.marks, options.max_megapixels, task.arguments.get("pattern"), options.volume
        )
    noise = NoiseChoice(
        options.sigma, given, options.strength, options.preset == "paper", given is options.noise
    )
    for problem in problems:
        say(f"Error: {problem}")
    # Every output is checked first, so that a long run does not end in a refusal known from the start.
    ready = [job for job in jobs if _succeeds(_check_targets, job, options)]
    for number, job in enumerate(ready, 1):
        label = job.source.name + (f" ({number}/{len(ready)})" if len(ready) > 1 else "")
        done += _succeeds(_process, job, task, options, reuse, noise, label)
    if total > 1:
        say(f"{done} of {total} files restored" + (f", {total - done} failed" if done < total else ""))
    return done == total


def _succeeds(step: Callable[..., None], job: Job, *arguments: Any) -> bool:
    try:
        with warnings_about(job.source), blaming(job.source):
            step(job, *arguments)
    except FileError as error:
        say(f"Error: {error}")
        return False
    return True


def _check_targets(job: Job, options: Options) -> None:
    # A missing input is the cause, whatever its output's name.
    job.source.stat() if volumes.is_store(job.source) else formats.format_of(job.source)
    for target in job.targets():
        volumes.codec(target) if volumes.is_volume(target) else formats.format_for(target)
        (atomic.check_store if volumes.is_store(target) else atomic.check_writable)(target, options.overwrite)


def _process(job: Job, task: Task, options: Options, reuse: Reuse, noise: NoiseChoice, label: str) -> None:
    is_volume = options.volume or any(map(volumes.is_volume, (job.source, *job.targets())))

    def restore(task: Task, image: Any, index: int, count: int, unit: float, **keywords: Any) -> Any:
        part = f", {'volume' if is_volume else 'frame'} {index + 1}" * (count > 1)
        axis = {"channel_axis": -1} if image.ndim > 2 else {}
        with abrupt_interrupt(), progress_bar(label + (part and f"{part}/{count}")) as progress:
            keywords |= {
                "preset": options.preset,
                "progress": isinstance(image, np.ndarray) and progress,
                **axis,
            }
            if chosen := task.choose(image, **axis) if task.choose else task:
                hints = {"psf": chosen.psf, "pattern": chosen.arguments.get("pattern"), **axis}
                hints["zoom"] = chosen.name == "zoom" and chosen.unasked == "always"
                subject = None if index else f"{job.source}{part}"
                keywords |= noise.keywords(
                    image, job.source, subject, chosen.unasked, unit, chosen.caution, **hints
                )
            chosen = chosen or replace(task, name="inpaint")
            return reuse.call(chosen, image, bool(job.uncertainty), **keywords)

    if is_volume:
        process_volumes(job, task, options, functools.partial(restore, task))
    else:
        _process_pictures(job, task, options, restore)
    reuse.save()


def _process_pictures(job: Job, task: Task, options: Options, restore: Callable[..., Any]) -> None:
    if np.ndim(task.factor) or options.spacing or (task.psf is not None and task.psf.ndim > 2):
        raise ValueError("three factors, widths or spacings are for a volume; give --volume")
    frames, format = formats.read(job.source, options.max_megapixels), formats.format_for(job.output)
    if formats.FRAMES not in format.holds or format.channels:
        frames = as_colour(frames)
    missing = task.marks.find(job.source, frames, options.max_megapixels)
    task = checked(task, frames, missing, options.keep_missing)
    results = blank_results(frames, missing, task, options)
    files = {job.output: results} | (
        {job.uncertainty: list(map(as_error_bars, results))} if job.uncertainty else {}
    )
    for path, pictures in files.items():
        with warnings_about(path), blaming(path):
            convert.check_holds(formats.format_for(path), pictures)

    for index, frame in enumerate(frames):
        own = functools.partial(restore, task, index=index, count=len(frames), unit=frame.unit)
        arrays = restore_frame(own, frame, missing[index], task)
        stays = still_missing(missing[index], task, options.keep_missing)
        for pictures, pixels in itertools.zip_longest(files.values(), arrays):
            pixels = np.array(pictures[index].pixels) if pixels is None else pixels
            pictures[index] = pictures[index].marked(pixels, np.broadcast_to(stays, pixels.shape))

    for path, pictures in files.items():
        with blaming(path):
            save(path, convert.encode(formats.format_for(path), pictures), options.overwrite)
    if job.comparison:
        from plejax.cli.sheet import comparison

        save(job.comparison, comparison(frames[0], results[0]), options.overwrite)

"""Taking each file through checking, reading, restoring and writing."""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

import plejax
from plejax import io
from plejax.cli.cache import compilation_cache
from plejax.cli.interrupt import abrupt_interrupt
from plejax.cli.jobs import Job, plan
from plejax.cli.missing import Marks, masked
from plejax.cli.noise import NoiseChoice, Unasked, measure_file
from plejax.cli.report import progress_bar, say, warnings_about
from plejax.cli.reuse import Reuse
from plejax.io import FileError, Picture, atomic, convert, formats
from plejax.io.enlarge import enlarged
from plejax.io.picture import blaming, check_size


@dataclass(frozen=True)
class Task:
    """A library function by its name, its own arguments, and the shape of what it returns."""

    name: str
    marks: Marks
    arguments: dict[str, Any] = field(default_factory=dict)
    kernel: Path | None = None
    factor: int = 1
    align: str = "corner"
    pattern: str | None = None  # of a mosaic: one channel in, three out
    psf: Float[np.ndarray, "h w"] | None = None
    unasked: Unasked = "never"
    choose: Callable[..., "Task | None"] | None = None
    """Looks at a frame, and gives the task for it; or None, for this one without any removal of noise."""


@dataclass(frozen=True)
class Options:
    """The command-line options that all tasks share."""

    inputs: tuple[Path, ...]
    output: str
    extension: str | None
    sigma: float | tuple[float, ...] | None
    noise: plejax.Noise | Path | Literal["auto"] | None
    strength: float
    preset: str
    mixture: Path | None
    save_mixture: Path | None
    compare: bool
    overwrite: bool
    max_megapixels: float


def run(task: Task, options: Options) -> bool:
    """Restore every input that can be restored; True if that was all of them."""
    aside = task.kernel or task.marks.mask
    jobs, problems = plan(options.inputs, options.output, options.extension, options.compare, aside)
    # Only now is JAX imported, so that a usage error comes at once. Collections would only walk through it.
    gc.disable()
    getattr(plejax, task.name)
    gc.freeze()
    gc.enable()
    with compilation_cache():
        return _run(task, options, jobs, problems)


def _run(task: Task, options: Options, jobs: list[Job], problems: list[FileError]) -> bool:
    total, done, given = len(jobs) + len(problems), 0, options.noise
    reuse = Reuse(options.mixture, options.save_mixture, options.overwrite, jobs)
    if isinstance(given, Path):
        given = measure_file(given, task.marks, options.max_megapixels, task.pattern)
    noise = NoiseChoice(options.sigma, given, options.strength, options.preset == "paper")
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
    formats.format_of(job.source)  # a missing input is the cause, whatever its output's name
    for target in job.targets():
        formats.format_for(target)
        atomic.check_writable(target, options.overwrite)


def _process(job: Job, task: Task, options: Options, reuse: Reuse, noise: NoiseChoice, label: str) -> None:
    frames = formats.read(job.source, options.max_megapixels)
    missing = task.marks.find(job.source, frames, options.max_megapixels)
    results = _blank_results(frames, task, options.max_megapixels)
    format = formats.format_for(job.output)
    with warnings_about(job.output), blaming(job.output):
        convert.check_holds(format, results)

    for index, frame in enumerate(frames):
        name = label + (f", frame {index + 1}/{len(frames)}" if len(frames) > 1 else "")
        image, axis = masked(frame, missing[index]), {"channel_axis": -1} if frame.channels > 1 else {}
        with abrupt_interrupt(), progress_bar(name) as progress:
            keywords = {"preset": options.preset, "progress": progress, **axis}
            if chosen := task.choose(image, **axis) if task.choose else task:
                subject = None if index else str(job.source) + ", frame 1" * (len(frames) > 1)
                hints = {"psf": chosen.psf, "pattern": chosen.pattern, **axis}
                keywords |= noise.keywords(image, job.source, subject, chosen.unasked, **hints)
            pixels = reuse.call(
                getattr(plejax, (chosen or task).name), image, **(chosen or task).arguments, **keywords
            )
        results[index] = replace(results[index], pixels=np.atleast_3d(np.asarray(pixels)))

    with blaming(job.output):
        save(job.output, convert.encode(format, results), options.overwrite)
    reuse.save()
    if job.comparison:
        from plejax.cli.sheet import comparison

        save(job.comparison, comparison(frames[0], results[0]), options.overwrite)


def save(path: Path, data: bytes, overwrite: bool) -> None:
    io.write_bytes(path, data, overwrite=overwrite)
    say(f"Wrote {path}")


def _blank_results(frames: Sequence[Picture], task: Task, limit: float) -> list[Picture]:
    """The results in all but their pixel values, which is enough to tell if the output can hold them."""
    if task.factor > 1:
        pixels = sum(frame.pixels[..., 0].size for frame in frames) * task.factor**2
        check_size(pixels, limit, frames[0].channels, "the zoomed image")
        return enlarged(frames, task.factor, task.align)
    if task.pattern:
        if any(frame.channels > 1 for frame in frames):
            raise ValueError("is already in colour; a Bayer mosaic has one channel")
        return [replace(f, pixels=np.broadcast_to(f.pixels, (*f.pixels.shape[:2], 3))) for f in frames]
    # Where transparency marked the holes, keeping it would hide what was filled in.
    return [replace(frame, alpha=None) if task.marks.alpha else frame for frame in frames]

"""The command `merge`, which unlike the others makes one output of all its inputs."""

import os
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import click

import plejax
from plejax.cli.cache import compilation_cache
from plejax.cli.findings import blur_in_words, say_noise
from plejax.cli.jobs import FileJob, find_sources, job_for, problem_of
from plejax.cli.options import CommandLine
from plejax.cli.report import progress_bar, save, say, warnings_about
from plejax.cli.signals import abrupt_signals
from plejax.io import Document, FileError, atomic, files
from plejax.io.errors import blaming, check_size
from plejax.io.grid import Zoom
from plejax.pipeline import documents


def run(options: CommandLine) -> bool:
    """Merge the inputs' frames, and write the outputs. A failure raises `FileError`."""
    if options.extension:
        raise click.UsageError("--format is for an output folder; a file's format comes from its name")
    sources, problems = find_sources(options)
    job = job_for(options.inputs[0], Path(options.output), options)
    if problem := next(iter(problems), None) or problem_of(job):
        raise problem
    if not (pending := job.pending(options)):
        say("Skipped, since the output exists")
        return True
    # An earlier result may lie in the folder of frames, but no frame that is named is ever replaced.
    targets = {os.path.realpath(target) for target in job.targets()}
    if clash := [
        path for path in (*options.inputs, *options.side_inputs) if os.path.realpath(path) in targets
    ]:
        raise FileError(clash[0], "is an input, so it cannot be an output too")
    for target in pending:
        files.check_writable(target, options.overwrite)
    if options.save_mixture:
        atomic.check_writable(options.save_mixture, options.overwrite)

    frames = _read([path for path in sources if os.path.realpath(path) not in targets], options)
    names, pictures = [name for name, _, _ in frames], [picture for _, _, picture in frames]
    _check_result(pictures[0], job, options)
    keywords: dict[str, Any] = options.keywords | {
        "reference": _reference(options.keywords["reference"], frames)
    }
    keywords |= {
        name: getattr(options, name) for name in ("sigma", "noise", "strength", "preset", "keep_missing")
    }
    with compilation_cache(), warnings_about(job.source), blaming(job.source):
        if isinstance(options.noise, Path):
            with blaming(options.noise):
                sample = files.load(options.noise, options.max_megapixels)[0]
                keywords["noise"] = documents.noise_of(sample, keywords["pattern"] or sample.bayer)
        if options.mixture:
            with blaming(options.mixture):
                keywords["mixture"] = plejax.load_mixture(options.mixture)
        with abrupt_signals(), progress_bar("merging") as progress:
            result = plejax.merge(
                pictures, **keywords, progress=progress, full_output=True, uncertainty=bool(job.uncertainty)
            )
    _report(result, names, options)
    _write(result, pictures[result.frames[0]], job, options)
    return True


def _read(sources: list[Path], options: CommandLine) -> list[tuple[str, Path, Document]]:
    """Each frame's name, its file and its picture."""
    frames: list[tuple[str, Path, Document]] = []
    for path in sources:
        with warnings_about(path), blaming(path):
            found = files.read_frames(path, max_megapixels=options.max_megapixels)
            found = [frame.as_linear() if options.linear else frame for frame in found]
            for number, picture in enumerate(options.marks.apply(found, options.max_megapixels), 1):
                if frames and picture.pixels.shape != frames[0][2].pixels.shape:
                    raise ValueError(f"differs in size or in channels from {frames[0][0]}")
                frames.append((f"{path}, frame {number}" if len(found) > 1 else str(path), path, picture))
    if len(frames) < 2:
        raise FileError(options.inputs[0], "is a single frame; merging needs at least two")
    return frames


def _reference(given: str | None, frames: list[tuple[str, Path, Document]]) -> int | None:
    """The index of the frame that --reference names by its file or its number."""
    if given is None:
        return None
    for index, (_, path, _) in enumerate(frames):
        if given == path.name or os.path.realpath(given) == os.path.realpath(path):
            return index
    if given.isdecimal() and 1 <= int(given) <= len(frames):
        return int(given) - 1
    raise click.BadParameter(
        f"name one of the inputs, or a frame from 1 to {len(frames)}.", param_hint="'--reference'"
    )


def _check_result(frame: Document, job: FileJob, options: CommandLine) -> None:
    """Raise `FileError` now if the result would be too large, or its file could not hold it."""
    zoom = Zoom(dict.fromkeys("YX", options.keywords["factor"]), False)
    with blaming(job.source):
        check_size(zoom.shape(frame.axes, frame.pixels.shape), options.max_megapixels, "the merged image")
    planned = frame.with_channels(3) if options.keywords["pattern"] or frame.bayer else frame
    planned = planned.developed()
    with warnings_about(job.output):
        files.check_holds(job.output, [replace(planned, invalid=None)])


def _report(result: "plejax.Restoration", names: list[str], options: CommandLine) -> None:
    """Say which frames were used, and what was estimated."""
    reference, damage = names[result.frames[0]], result.damage
    say(f"Used {len(result.frames)} of {len(names)} frames, aligned to {reference}")
    for index in sorted({*range(len(names))} - {*result.frames}):
        say(f"Left out {names[index]}: it is blurred, unrelated, empty or a copy")
    if options.sigma is None and options.noise in (None, "auto") and damage.noise is not None:
        say_noise(reference, damage.noise)
    if options.keywords["blur"] is None and damage.psf is not None:
        say(f"Took the result to be {blur_in_words(damage.psf)}, and undid that")


def _write(result: "plejax.Restoration", reference: Document, job: FileJob, options: CommandLine) -> None:
    pending = job.pending(options)
    for path, document in ((job.output, result.image), (job.uncertainty, result.uncertainty)):
        if path in pending:
            files.save(path, [document], options.overwrite)
            say(f"Wrote {path}")
    if job.comparison in pending:
        from plejax.cli.sheet import View, comparison  # It needs matplotlib, which is slow to import.

        save(job.comparison, comparison(View.of(reference), View.of(result.image)), options.overwrite)
    if options.save_mixture and result.mixture:
        plejax.save_mixture(buffer := BytesIO(), result.mixture)
        save(options.save_mixture, buffer.getvalue(), options.overwrite)

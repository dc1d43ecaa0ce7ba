"""Pairing the inputs on the command line with the files to write."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click

from plejax.io import FileError, volumes
from plejax.io.formats import EXTENSIONS, extension_of
from plejax.io.picture import blaming

_COMPARISON = ".compare.png"


class Job(NamedTuple):
    source: Path
    output: Path
    comparison: Path | None
    uncertainty: Path | None = None

    def targets(self) -> list[Path]:
        return [path for path in self[1:] if path]


def stem_of(path: Path) -> str:
    """The name without its extension, which may end in `.gz`."""
    return path.name[: len(path.name) - len(extension_of(path))]


def holds_floats(path: Path) -> bool:
    """Whether the name is that of a format which does."""
    format = EXTENSIONS.get(extension_of(path))
    return volumes.is_volume(path) or (format is not None and format.depths is None)


def is_plain_folder(path: Path) -> bool:
    """Whether this is a folder, and no Zarr store."""
    return os.path.isdir(path) and not volumes.is_store(path)


def images_in(folder: Path, with_volumes: bool = False) -> list[Path]:
    """The files directly in `folder` that are named like images, without hidden files and comparisons."""
    with blaming(folder):
        return sorted(
            path
            for path in folder.iterdir()
            if (
                extension_of(path) in EXTENSIONS
                or path.suffix.lower() == ".pbm"
                or (with_volumes and volumes.is_volume(path))
            )
            and not (path.name.startswith(".") or path.name.endswith(_COMPARISON) or is_plain_folder(path))
        )


def plan(
    inputs: Sequence[Path],
    output: str,
    extension: str | None,
    compare: bool,
    aside: Path | None,
    volume: bool = False,
    uncertainty: Path | None = None,
) -> tuple[list[Job], list[FileError]]:
    """The jobs to do, and the reasons why others cannot be done. The output folder is created.

    `aside` is the mask or kernel, which may lie in an input folder without being an input.
    """
    sources, problems = _sources(inputs, aside, volume)
    destination = Path(output)
    is_folder = (os.path.isdir(output) or output.endswith(("/", os.sep))) and not volumes.is_store(
        destination
    )
    if is_folder or len(inputs) > 1 or is_plain_folder(inputs[0]):
        folders = [destination, *filter(None, [uncertainty])]
        for folder in folders[is_folder:]:
            if not is_plain_folder(folder) and extension_of(folder) in EXTENSIONS | volumes.EXTENSIONS:
                raise click.UsageError(f"several inputs need a folder as the output, not {folder}")
        for folder in folders if sources else ():
            with blaming(folder):
                folder.mkdir(parents=True, exist_ok=True)
        outputs = [destination / (f"{stem_of(s)}.{extension}" if extension else s.name) for s in sources]
    elif extension:
        raise click.UsageError("--format is for an output folder; a file's format comes from its name")
    else:
        outputs = [destination]

    def error_bars(output: Path) -> Path | None:
        if uncertainty is None or not is_plain_folder(uncertainty):
            return uncertainty
        return uncertainty / (output.name if holds_floats(output) else f"{stem_of(output)}.tif")

    jobs = [
        Job(
            source,
            target,
            target.parent / (stem_of(target) + _COMPARISON) if compare else None,
            error_bars(target),
        )
        for source, target in zip(sources, outputs, strict=True)
    ]
    # Even --overwrite is no leave to destroy one result with another, or an input before it is read.
    writers = Counter(os.path.realpath(target) for job in jobs for target in job.targets())
    needed = {os.path.realpath(path) for path in (*sources, aside) if path}
    safe = []
    for job in jobs:
        own = os.path.realpath(job.source)
        targets = {os.path.realpath(target): target for target in job.targets()}
        if job.uncertainty and not holds_floats(job.uncertainty):
            problems.append(FileError(job.uncertainty, "error bars need a format with floats, such as .tif"))
        elif job.uncertainty and os.path.realpath(job.uncertainty) in (own, os.path.realpath(job.output)):
            problems.append(FileError(job.uncertainty, "the error bars need a file of their own"))
        elif shared := [path for real, path in targets.items() if writers[real] > 1]:
            problems.append(FileError(job.source, f"another input would also be written to {shared[0]}"))
        elif taken := [path for real, path in targets.items() if real in needed and real != own]:
            problems.append(FileError(job.source, f"its output would replace {taken[0]}, which is needed"))
        else:
            safe.append(job)
    return safe, problems


def _sources(inputs: Sequence[Path], aside: Path | None, volume: bool) -> tuple[list[Path], list[FileError]]:
    sources: list[Path] = []
    problems = []
    skipped = aside and os.path.realpath(aside)
    for path in inputs:
        try:
            if not is_plain_folder(path):
                sources.append(path)
            elif found := [image for image in images_in(path, volume) if os.path.realpath(image) != skipped]:
                sources += found
            else:
                raise FileError(path, "the folder holds no images")
        except FileError as error:
            problems.append(error)
    return list(dict.fromkeys(sources)), problems

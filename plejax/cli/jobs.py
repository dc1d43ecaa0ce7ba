"""Pairing the inputs on the command line with the files to write."""

import os
from collections import Counter
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import click

from plejax.cli.options import CommandLine
from plejax.cli.report import say
from plejax.io import FileError, raws
from plejax.io.errors import blaming
from plejax.io.formats import EXTENSIONS, FITS, extension_of, is_store, named_format

# How the name of a --compare picture ends. Such files are skipped when a folder is searched for inputs.
_COMPARISON_SUFFIX = ".compare.png"


class FileJob(NamedTuple):
    """One input file, and the paths of its result, its before/after picture and its error bars."""

    source: Path
    output: Path
    comparison: Path | None
    uncertainty: Path | None = None

    def targets(self) -> list[Path]:
        """The paths of all the outputs that were asked for."""
        return [path for path in self[1:] if path]

    def pending(self, options: CommandLine) -> list[Path]:
        """The targets to write: all of them, or with --skip-existing those that do not exist yet.

        A run that was stopped between two targets leaves a job with only some of them.
        """
        return [path for path in self.targets() if not (options.skip_existing and os.path.lexists(path))]


def _stem(path: Path) -> str:
    """The name without its extension, which may end in `.gz`."""
    return path.name[: len(path.name) - len(extension_of(path))]


def _name_in_output_folder(source: Path) -> Path:
    """An input's name in an output folder. The image `plate.zarr/A/1/0` becomes `plate_A_1_0.zarr`."""
    if extension_of(source) in raws.EXTENSIONS:
        return Path(f"{source.stem}.tif")
    if extension_of(source) == ".zarr" or not (is_store(source) and source.is_dir()):
        return Path(source.name)
    whole = Path(os.path.abspath(source))
    root = next((folder for folder in whole.parents if extension_of(folder) == ".zarr"), whole)
    return Path("_".join([_stem(root), *whole.relative_to(root).parts]) + ".zarr")


def _holds_floats(path: Path) -> bool:
    """Whether the path's extension names a format that can store floats."""
    return (format := named_format(path)) is not None and format.holds_floats


def _is_plain_folder(path: Path) -> bool:
    """Whether the path is a folder other than a Zarr store."""
    return os.path.isdir(path) and not is_store(path)


def _images_in(folder: Path, extensions: Container[str] = (*EXTENSIONS, ".pbm")) -> list[Path]:
    """What lies directly in `folder` and has one of these extensions, except hidden files and comparisons."""
    with blaming(folder):
        return sorted(
            path
            for path in folder.iterdir()
            if extension_of(path) in extensions
            and not (
                path.name.startswith(".") or path.name.endswith(_COMPARISON_SUFFIX) or _is_plain_folder(path)
            )
        )


def mask_for(source: Path, mask: Path) -> Path:
    """The mask itself or, in a folder of masks, the one that is named like the input."""
    if not _is_plain_folder(mask):
        return mask
    stem = _stem(_name_in_output_folder(source))
    found = [path for path in _images_in(mask) if _stem(path) == stem]
    if len(found) != 1:
        raise FileError(source, f"needs one mask named {stem}.* in {mask}, which has {len(found)}")
    return found[0]


def job_for(source: Path, output: Path, options: CommandLine) -> FileJob:
    """The job with the paths of the other outputs that the options ask for."""
    error_bars = options.uncertainty
    if error_bars is not None and _is_plain_folder(error_bars):
        error_bars /= output.name if _holds_floats(output) else f"{_stem(output)}.tif"
    comparison = output.parent / (_stem(output) + _COMPARISON_SUFFIX) if options.compare else None
    return FileJob(source, output, comparison, error_bars)


def problem_of(job: FileJob) -> FileError | None:
    """What is wrong with the file for the job's error bars, if anything is."""
    if job.uncertainty is None:
        return None
    if not _holds_floats(job.uncertainty):
        return FileError(job.uncertainty, "error bars need a format with floats, such as .tif")
    if os.path.realpath(job.uncertainty) in map(os.path.realpath, (job.source, job.output)):
        return FileError(job.uncertainty, "the error bars need a file of their own")
    return None


def plan(options: CommandLine) -> tuple[list[FileJob], list[FileError]]:
    """Pair each input with its outputs. Returns the jobs, and an error for each input that has none.

    The output folder is created if it is needed.
    """
    sources, problems = find_sources(options)
    jobs = [job_for(*pair, options) for pair in zip(sources, _outputs(options, sources), strict=True)]
    # Even with --overwrite, an output may replace neither another output nor a file that another job reads.
    write_counts = Counter(os.path.realpath(target) for job in jobs for target in job.targets())
    needed = {os.path.realpath(path) for path in (*sources, *options.side_inputs)}
    safe = []
    for job in jobs:
        real_source = os.path.realpath(job.source)
        targets = {os.path.realpath(target): target for target in job.targets()}
        if problem := problem_of(job):
            problems.append(problem)
        elif shared := [path for real, path in targets.items() if write_counts[real] > 1]:
            problems.append(FileError(job.source, f"another input would also be written to {shared[0]}"))
        elif taken := [path for real, path in targets.items() if real in needed and real != real_source]:
            problems.append(FileError(job.source, f"its output would replace {taken[0]}, which is needed"))
        else:
            safe.append(job)
    return safe, problems


def find_sources(options: CommandLine) -> tuple[list[Path], list[FileError]]:
    """The input files, with folders expanded and repeats removed, and an error for each unusable folder."""
    sources: list[Path] = []
    problems = []
    # The mask or the kernel may lie in an input folder without being an input.
    skipped = {os.path.realpath(path) for path in (options.marks.mask, options.kernel) if path}
    for path in options.inputs:
        try:
            if not _is_plain_folder(path):
                sources.append(path)
            elif found := _inputs_in(path, skipped, options):
                sources += found
            else:
                raise FileError(path, "the folder holds no images")
        except FileError as error:
            problems.append(error)
    return list(dict.fromkeys(sources)), problems


def _inputs_in(folder: Path, skipped: set[str], options: CommandLine) -> list[Path]:
    """A folder's pictures, or else its raw files. A camera often saves both, and `demosaic` wants the raw."""
    pictures = [image for image in _images_in(folder) if os.path.realpath(image) not in skipped]
    raw_files, output = _images_in(folder, raws.EXTENSIONS), os.path.realpath(options.output)
    others = [picture for picture in pictures if os.path.realpath(picture) != output]
    if options.task == "demosaic" and options.keywords["pattern"] is None:
        others = [picture for picture in others if named_format(picture) is FITS]
    if raw_files and others:
        say(f"{folder} has other pictures, so its {len(raw_files)} raw file(s) are left out unless named")
    return raw_files if raw_files and not others else pictures


def _outputs(options: CommandLine, sources: list[Path]) -> list[Path]:
    """The output path of each source: --output itself for one file, and otherwise a path in that folder."""
    output, extension, destination = options.output, options.extension, Path(options.output)
    is_folder = (os.path.isdir(output) or output.endswith(("/", os.sep))) and not is_store(destination)
    if not (is_folder or len(options.inputs) > 1 or _is_plain_folder(options.inputs[0])):
        if extension:
            raise click.UsageError("--format is for an output folder; a file's format comes from its name")
        return [destination]
    folders = [destination, *filter(None, [options.uncertainty])]
    for folder in folders[is_folder:]:
        if not _is_plain_folder(folder) and named_format(folder):
            raise click.UsageError(f"several inputs need a folder as the output, not {folder}")
    for folder in folders if sources else ():
        with blaming(folder):
            folder.mkdir(parents=True, exist_ok=True)
    return [
        destination / (f"{_stem(name)}.{extension}" if extension else name)
        for name in map(_name_in_output_folder, sources)
    ]

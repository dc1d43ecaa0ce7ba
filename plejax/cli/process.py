"""The one path from a file to its outputs: read, mark, plan, check, restore and write."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import plejax
from plejax.cli.findings import Findings, say_noise
from plejax.cli.jobs import Job, mask_for
from plejax.cli.options import CommandLine, gaussian_kernel
from plejax.cli.report import BAR, save, say, warnings_about
from plejax.io import Document, files, formats, read_kernel
from plejax.io.document import as_colour
from plejax.io.errors import STREAMING_ALLOWANCE, blaming, warn
from plejax.io.marks import Marks
from plejax.pipeline import documents, requests
from plejax.pipeline.requests import Request
from plejax.spec.axes import is_lazy
from plejax.spec.psf import read_psf

# Each block of a stream spreads its tiles over up to this many cores.
_CORES_PER_BLOCK = 8


class Processor:
    """Holds what the files of a run share: the options, and the noise, mixture and kernel that they name."""

    def __init__(self, options: CommandLine, findings: Findings) -> None:
        self._options, self._findings = options, findings
        self._kernels: dict[bool, Any] = {}
        self._noises: dict[bool, plejax.Noise] = {}
        self._keywords = options.keywords | {
            "sigma": options.sigma,
            "noise": options.noise,
            "strength": options.strength,
            "preset": options.preset,
        }
        if options.mixture:
            with blaming(options.mixture):
                self._keywords["mixture"] = plejax.load_mixture(options.mixture)

    def process(self, job: Job, label: str) -> None:
        """Restore the job's file, and write those of its outputs that are pending."""
        options = self._options
        with warnings_about(job.source) as warnings:
            inputs = self._read(job)
            request, streams = self._request(job, inputs[0]), is_lazy(inputs[0].pixels)
            limit = options.max_megapixels * (STREAMING_ALLOWANCE if streams else 1)
            planned = requests.outline(request, inputs, limit)
            error_bars = [result.for_error_bars() for result in planned if job.uncertainty]
            for path, expected in ((job.output, planned), (job.uncertainty, error_bars)):
                if path in job.pending(options):
                    with warnings_about(path):
                        files.check_holds(path, expected)

            self._findings.start_file(job.source, label, len(inputs), warnings)
            results = [
                documents.restore(request, document, result, self._findings)
                for document, result in zip(inputs, planned, strict=True)
            ]
            before = None
            if job.comparison:
                from plejax.cli.sheet import View  # It needs matplotlib, which is slow to import.

                before = View.of(inputs[0])  # Now, since the output may replace it.
            del inputs  # An encoder may need as much memory again.
            self._write(job, results, before, label if streams else None)
        self._findings.save()

    def _read(self, job: Job) -> list[Document]:
        """The input, with all the marks of missing pixels. It stays on the disk if it can stream."""
        options, output = self._options, formats.format_for(job.output)
        needs_memory = Request(options.task, options.keywords, uncertainty=bool(job.uncertainty)).needs_memory
        streams = output is formats.ZARR and not (needs_memory or self._findings.full_output)
        # Frames that are bound for a format without any become a volume.
        to_volume = any(formats.format_for(target).volumetric for target in job.targets())
        inputs = files.load(
            job.source, options.max_megapixels, options.volume or (None if to_volume else False), streams
        )
        if formats.FRAMES not in output.holds or 3 in (output.channels or ()):
            inputs = as_colour(inputs)
        marks = replace(options.marks, mask=options.marks.mask and mask_for(job.source, options.marks.mask))
        inputs = marks.apply(inputs, options.max_megapixels)
        if options.spacing:
            inputs = [own.with_spacing(self._per_axis(options.spacing, None, job, own)) for own in inputs]

        if marks or options.task == "inpaint":
            _check_marked(inputs, marks)
        return inputs

    def _per_axis(self, value: Any, neutral: float | None, job: Job, document: Document) -> Any:
        source = formats.format_of(job.source)
        return self._options.per_axis(value, neutral, document, bool(source and source.volumetric))

    def _request(self, job: Job, document: Document) -> Request:
        options, keywords = self._options, dict(self._keywords)
        for name, neutral in {"factor": 1, "blur": 0}.items():
            if name in keywords:
                keywords[name] = self._per_axis(keywords[name], neutral, job, document)
        if options.gaussian:
            widths = self._per_axis(options.gaussian, 0, job, document)
            keywords["psf"] = gaussian_kernel(widths, len(document.image_axes))
        elif options.kernel:
            keywords["psf"] = self._kernel(options.kernel, document.is_volume)
        if isinstance(options.noise, Path):
            keywords["noise"] = self._noise(options.noise, document.is_volume)
        nodata = options.marks.value_in(document)
        return Request(options.task, keywords, options.keep_missing, bool(job.uncertainty), nodata)

    def _kernel(self, path: Path, volume: bool) -> Any:
        """The file is read once for pictures, and once for volumes."""
        if volume not in self._kernels:
            with warnings_about(path), blaming(path):
                kernel = read_kernel(path, volume=volume, max_megapixels=self._options.max_megapixels)
                self._kernels[volume] = read_psf(kernel)
        return self._kernels[volume]

    def _noise(self, path: Path, volume: bool) -> plejax.Noise:
        """Like a kernel, the file is read as a volume for an input that is one."""
        if volume not in self._noises:
            limit, marks = self._options.max_megapixels, Marks(nodata=self._options.marks.nodata)
            with warnings_about(path), blaming(path):
                (first,) = marks.apply(
                    files.load(path, limit, None if volume else False, lazy=True)[:1], limit
                )
                self._noises[volume] = documents.noise_of(first, self._options.keywords.get("pattern"))
            say_noise(path, self._noises[volume])
        return self._noises[volume]

    def _write(self, job: Job, results: list[documents.Restored], before: Any, stream: str | None) -> None:
        """`stream` labels the progress bar of a result that is computed as it is written."""
        options, pending = self._options, job.pending(self._options)
        for path, written in zip((job.output, job.uncertainty), zip(*results, strict=True), strict=True):
            if path in pending:
                with _streaming(stream) if stream else nullcontext():
                    files.save(path, written, options.overwrite)
                say(f"Wrote {path}")
        if job.comparison in pending:
            from plejax.cli.sheet import View, comparison

            after = (
                files.load(job.output, options.max_megapixels, lazy=True)[0]
                if stream
                else results[0].document
            )
            save(job.comparison, comparison(before, View.of(after)), options.overwrite)


def _check_marked(inputs: list[Document], marks: Marks) -> None:
    """Warn of marks that mark nothing, and refuse to inpaint without any."""
    if any(document.may_be_missing and document.missing.any() for document in inputs):
        return
    noun = "voxel" if inputs[0].is_volume else "pixel"
    if not marks:
        raise ValueError(f"nothing is missing; mark {noun}s with --mask, --mask-from-alpha or --nodata")
    warn(f"no {noun} is marked as missing")


@contextmanager
def _streaming(label: str) -> Iterator[None]:
    """Few blocks at once, and a progress bar on a terminal."""
    import dask
    from tqdm.dask import TqdmCallback

    layout = {"desc": label, "leave": False, "bar_format": BAR, "disable": not sys.stderr.isatty()}
    with (
        dask.config.set(num_workers=max((os.cpu_count() or 1) // _CORES_PER_BLOCK, 1)),
        TqdmCallback(**layout),
    ):
        yield

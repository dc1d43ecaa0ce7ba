"""Taking one input file to its outputs: read it, mark missing pixels, check, restore and write."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import plejax
from plejax.cli.findings import Findings, say_noise
from plejax.cli.hints import hint_for
from plejax.cli.jobs import FileJob, mask_for
from plejax.cli.microscope import described
from plejax.cli.options import CommandLine, gaussian_kernel
from plejax.cli.report import save, say, warnings_about
from plejax.io import Document, files, formats, read_kernel
from plejax.io.document import as_colour
from plejax.io.errors import STREAMING_ALLOWANCE, blaming, warn
from plejax.io.marks import Marks
from plejax.pipeline import documents, requests
from plejax.pipeline.microscope import microscope_of, with_spacing_um
from plejax.pipeline.progress import BAR
from plejax.pipeline.requests import ChannelKernels, Request
from plejax.spec.axes import is_lazy
from plejax.spec.psf import read_psf

# When a Zarr store is streamed, Dask gets one worker for this many cores, because each block already spreads
# its tiles over up to this many.
_CORES_PER_BLOCK = 8


class Processor:
    """Processes the files of a run, and holds what they share: the options, noise, mixture and kernel."""

    def __init__(self, options: CommandLine, findings: Findings) -> None:
        self._options, self._findings = options, findings
        self._has_hinted = False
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

    def process(self, job: FileJob, label: str) -> None:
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

            self._hint(job.source, request, inputs[0])
            self._findings.start_file(job.source, label, len(inputs), warnings)
            results = [
                documents.restore(request, document, result, self._findings)
                for document, result in zip(inputs, planned, strict=True)
            ]
            before = None
            if job.comparison:
                from plejax.cli.sheet import View  # It needs matplotlib, which is slow to import.

                before = View.of(inputs[0])  # This is taken now, since the output may overwrite the input.
            del inputs  # The input is freed, because an encoder may need as much memory again.
            self._write(job, results, before, label if streams else None)
        self._findings.save()

    def _read(self, job: FileJob) -> list[Document]:
        """The input's documents, with the user's marks of missing pixels and spacing applied.

        A Zarr input stays on the disk if the output is Zarr too and the task can run block by block.
        """
        options, output = self._options, formats.format_for(job.output)
        needs_memory = Request(options.task, options.keywords, uncertainty=bool(job.uncertainty)).needs_memory
        streams = output is formats.ZARR and not (needs_memory or self._findings.full_output)
        # NIfTI and Zarr cannot hold separate frames, so for such an output the frames are read as a volume.
        to_volume = any(formats.format_for(target).volumetric for target in job.targets())
        # So are a microscope's, whose light spreads across slices, and whose pages may be channels.
        to_volume = to_volume or bool(options.optics)
        inputs = files.load(
            job.source, options.max_megapixels, options.volume or (None if to_volume else False), streams
        )
        if options.linear:
            inputs = [document.as_linear() for document in inputs]
        if formats.FRAMES not in output.holds or 3 in (output.channels or ()):
            inputs = as_colour(inputs)
        marks = replace(options.marks, mask=options.marks.mask and mask_for(job.source, options.marks.mask))
        inputs = marks.apply(inputs, options.max_megapixels)
        if options.spacing and options.optics:
            inputs = [with_spacing_um(frame, options.spacing) for frame in inputs]
        elif options.spacing:
            inputs = [
                frame.with_spacing(self._per_axis(options.spacing, None, job, frame)) for frame in inputs
            ]

        if marks or options.task == "inpaint":
            _check_marked(inputs, marks)
        return inputs

    def _hint(self, source: Path, request: Request, document: Document) -> None:
        """Mention an option that may suit this file better, unless the run has done so."""
        if not self._has_hinted and (hint := hint_for(request, document)):
            say(f"{source}: {hint}")
            self._has_hinted = True

    def _per_axis(self, value: Any, neutral: float | None, job: FileJob, document: Document) -> Any:
        source = formats.format_of(job.source)
        return self._options.per_axis(value, neutral, document, bool(source and source.volumetric))

    def _request(self, job: FileJob, document: Document) -> Request:
        """The task's request for this file, with the options adapted to its axes and side files loaded."""
        options, keywords = self._options, dict[str, Any](self._keywords)
        for name, neutral in {"factor": 1, "blur": 0}.items():
            if name in keywords:
                keywords[name] = self._per_axis(keywords[name], neutral, job, document)
        if "size" in keywords and document.is_volume:
            # As with one factor, --volume enlarges a film along its time axis too.
            size = (None, *keywords["size"])
            keywords["size"] = size if options.volume else requests.size_along_space(size, document)
        if options.gaussian:
            widths = self._per_axis(options.gaussian, 0, job, document)
            keywords["psf"] = gaussian_kernel(widths, len(document.image_axes))
        elif options.kernel:
            keywords["psf"] = self._kernel(options.kernel, document.is_volume)
        elif options.optics:
            microscope = microscope_of(document, options.optics, options.spacing)
            kernels = microscope.kernels()
            keywords["psf"] = kernels[0] if len(kernels) == 1 else ChannelKernels(kernels)
            say(f"{job.source}: {described(microscope)}")
        if isinstance(options.noise, Path):
            keywords["noise"] = self._noise(options.noise, document.is_volume)
        nodata = options.marks.value_in(document)
        return Request(options.task, keywords, options.keep_missing, bool(job.uncertainty), nodata)

    def _kernel(self, path: Path, volume: bool) -> Any:
        """The kernel in the --psf file. It is read once for all pictures, and once for all volumes."""
        if volume not in self._kernels:
            with warnings_about(path), blaming(path):
                kernel = read_kernel(path, volume=volume, max_megapixels=self._options.max_megapixels)
                self._kernels[volume] = read_psf(kernel)
        return self._kernels[volume]

    def _noise(self, path: Path, volume: bool) -> plejax.Noise:
        """The noise measured in the --noise file, once for all pictures and once for all volumes."""
        if volume not in self._noises:
            limit, marks = self._options.max_megapixels, Marks(nodata=self._options.marks.nodata)
            with warnings_about(path), blaming(path):
                (first,) = marks.apply(
                    files.load(path, limit, None if volume else False, lazy=True)[:1], limit
                )
                self._noises[volume] = documents.noise_of(first, self._options.keywords.get("pattern"))
            say_noise(path, self._noises[volume])
        return self._noises[volume]

    def _write(
        self, job: FileJob, results: list[documents.RestoredDocument], before: Any, stream_label: str | None
    ) -> None:
        """Write the job's pending outputs. `before` is the input's `View`, for the comparison picture.

        `stream_label` is None unless the result is a Dask array, which is computed as it is written. It then
        labels the progress bar.
        """
        options, pending = self._options, job.pending(self._options)
        for path, written in zip((job.output, job.uncertainty), zip(*results, strict=True), strict=True):
            if path in pending:
                with _streaming_settings(stream_label) if stream_label else nullcontext():
                    files.save(path, written, options.overwrite)
                say(f"Wrote {path}")
        if job.comparison in pending:
            from plejax.cli.sheet import View, comparison

            after = (
                files.load(job.output, options.max_megapixels, lazy=True)[0]
                if stream_label
                else results[0].document
            )
            save(job.comparison, comparison(before, View.of(after)), options.overwrite)


def _check_marked(inputs: list[Document], marks: Marks) -> None:
    """If no pixel is missing, warn that the marks select nothing, or raise ValueError if none were given."""
    if any(document.may_be_missing and document.missing.any() for document in inputs):
        return
    noun = "voxel" if inputs[0].is_volume else "pixel"
    if not marks:
        raise ValueError(f"nothing is missing; mark {noun}s with --mask, --mask-from-alpha or --nodata")
    warn(f"no {noun} is marked as missing")


@contextmanager
def _streaming_settings(label: str) -> Iterator[None]:
    """Limit how many blocks Dask computes at once, and show their progress if stderr is a terminal."""
    import dask
    from tqdm.dask import TqdmCallback

    layout = {"desc": label, "leave": False, "bar_format": BAR, "disable": not sys.stderr.isatty()}
    with (
        dask.config.set(num_workers=max((os.cpu_count() or 1) // _CORES_PER_BLOCK, 1)),
        TqdmCallback(**layout),
    ):
        yield

"""Printing the noise and blur that a run estimates, and saving its first mixture, kernel and mask."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
from jaxtyping import Float

import plejax
from plejax.cli.jobs import FileJob
from plejax.cli.options import CommandLine
from plejax.cli.report import progress_bar, save, say
from plejax.cli.signals import abrupt_signals
from plejax.io import Document, FileError, atomic, files, formats
from plejax.io.kernel import write_kernel
from plejax.pipeline.documents import Observer
from plejax.pipeline.progress import Progress
from plejax.spec.blurs import as_round

# How each message ends that says that no blur was found.
_UNCHANGED_MESSAGE = "the pixels are kept as they are"


def say_noise(subject: object, noise: plejax.Noise) -> None:
    say(f"{subject}: found {noise}" + ("" if noise else ", so there is none to remove"))


def blur_in_words(kernel: Float[np.ndarray, "h w"]) -> str:
    """What an estimated kernel stands for. One that is not round is a shake."""
    return str(as_round(kernel) or f"shaken, {len(kernel)} pixels across")


def in_words(damage: plejax.Damage) -> str:
    """A diagnosis in one line. Unlike `str`, this knows that any kernel in it has been estimated."""
    if damage.psf is None:
        return str(damage)
    rest = str(replace(damage, psf=None))
    return blur_in_words(damage.psf) + ("" if rest == str(plejax.Damage()) else f"; {rest}")


class Findings(Observer):
    """The command's `Observer`, shared by all the files of a run.

    It shows progress, prints estimates, and writes the files of --save-mixture, --save-psf and --save-mask.
    Creating it checks that those can be written, before any computing starts.
    """

    def __init__(self, options: CommandLine, jobs: Sequence[FileJob]) -> None:
        def wanted(path: Path | None) -> Path | None:
            """The path, or None if --skip-existing leaves it out."""
            return None if path and options.skip_existing and os.path.lexists(path) else path

        self._mixture_file, self._kernel_file = wanted(options.save_mixture), wanted(options.save_psf)
        self._overwrite, self._kernel = options.overwrite, np.ones((0, 0))
        self._mask_file = wanted(options.save_mask)
        self._mask: Document | None = None
        self._says_all = options.task == "restore"
        super().__init__(full_output=bool(self._mixture_file))
        taken = {os.path.realpath(path) for job in jobs for path in (job.source, *job.targets())}
        if path := self._mixture_file:
            if os.path.realpath(path) in taken or formats.named_format(path):
                raise FileError(path, "is named like a picture; call the mixture NAME.npz")
            atomic.check_writable(path, self._overwrite)
        taken |= {os.path.realpath(other) for other in (*options.side_inputs, options.save_mixture) if other}
        for noun, path in {"kernel": self._kernel_file, "mask": self._mask_file}.items():
            if path and os.path.realpath(path) in taken:
                raise FileError(path, f"the {noun} needs a file of its own")
            if path:
                atomic.check_writable(path, self._overwrite)
        if self._mask_file:
            formats.format_for(self._mask_file)

    def start_file(self, source: Path, label: str, frames: int, warnings: list[str]) -> None:
        """Begin a new input file with this many `frames`. `label` heads its progress bar.

        `warnings` is a live list, to which the caller appends each warning about the file.
        """
        self._source, self._label, self._frames, self._warnings = source, label, frames, warnings
        self._image_number, self._is_diagnosed = 0, False

    @contextmanager
    def image(self, index: int, count: int) -> Iterator[Progress]:
        """Yield the progress bar for one picture or volume of the current file."""
        # A file has several frames, or one document with several volumes.
        total, self._image_number, self._warnings_before = (
            max(self._frames, count),
            self._image_number + 1,
            len(self._warnings),
        )
        self._part_label = f", {'volume' if count > 1 else 'frame'} {self._image_number}" if total > 1 else ""
        with (
            abrupt_signals(),
            progress_bar(self._label + (self._part_label and f"{self._part_label}/{total}")) as progress,
        ):
            yield progress

    def found_damage(self, damage: plejax.Damage) -> None:
        if self._image_number > 1:
            return
        subject = f"{self._source}{self._part_label}"
        if damage.defects is not None and not self._says_all:
            say(f"{subject}: found {damage.defects.sum()} hot or dead pixel(s)")
        # A raw file is diagnosed again once it is developed, and mostly nothing more is found.
        is_repeat, self._is_diagnosed = self._is_diagnosed, True
        if is_repeat and damage.psf is None and damage.stripes is None:
            return
        if self._says_all:
            found = "found" if damage.psf is None else "found it"
            say(f"{subject}: {found} {in_words(replace(damage, missing=None, overlay=None))}")
        elif damage.noise is not None:
            say_noise(subject, damage.noise)
        if damage.overlay is not None:
            share = 100 * damage.overlay.mean()
            say(f"{subject}: {share:.3g} % of the pixels are padding or overlays, and are kept as they are")

    def found_defects(self, mask: Document) -> None:
        path = self._mask_file
        if path and mask.is_volume and formats.VOLUME not in formats.format_for(path).holds:
            raise FileError(path, "this format cannot hold the mask of a volume; name a TIFF file")
        self._mask = self._mask or mask

    def found_blur(self, kernel: Float[np.ndarray, "h w"], width: float | None) -> None:
        """Print the estimated blur, and keep the run's first kernel for --save-psf."""
        self._kernel = self._kernel if self._kernel.size else kernel
        if width is not None:
            say(f"Found a blur of width {width:.2f}" if width else f"No blur found; {_UNCHANGED_MESSAGE}")
        elif blur := as_round(kernel):
            say(f"The picture is {blur}")
        elif kernel.size > 1:
            say(f"Found a shake {len(kernel)} pixels across")
        else:
            # A warning during the estimate means that no kernel fitted, and not that the picture is sharp.
            doubtful = len(self._warnings) > self._warnings_before
            say(f"{'No kernel found' if doubtful else 'The picture is sharp'}; {_UNCHANGED_MESSAGE}")

    def save(self) -> None:
        """Write the first mask, kernel and mixture, if they were asked for and have not been written yet."""
        if self._mask_file and self._mask:
            files.save(self._mask_file, [self._mask], self._overwrite)
            say(f"Wrote {self._mask_file}")
            self._mask_file = None
        if self._kernel_file and self._kernel.size:
            write_kernel(self._kernel_file, self._kernel, self._overwrite)
            say(f"Wrote {self._kernel_file}")
            self._kernel_file = None
        if self._mixture_file and self.first and self.first.mixture:
            plejax.save_mixture(buffer := BytesIO(), self.first.mixture)
            save(self._mixture_file, buffer.getvalue(), self._overwrite)
            self._mixture_file, self.first, self.full_output = None, None, False
        elif self._mixture_file:
            say(f"Warning: {self._mixture_file}: not written yet, since this picture needed no mixture")

"""What the command line has asked for, and what that means for one file."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

import plejax
from plejax.io.document import Document
from plejax.io.marks import Marks
from plejax.pipeline.requests import along_space
from plejax.spec.optics import StatedOptics

# The most weights that the kernel of --gaussian may have, so that a large width cannot exhaust the memory.
_MAX_KERNEL_SIZE = 1e8


@dataclass(frozen=True)
class CommandLine:
    """A task by its name, with every option of its command."""

    task: str
    inputs: tuple[Path, ...]
    output: str
    extension: str | None
    sigma: float | tuple[float, ...] | None
    noise: plejax.Noise | Path | Literal["auto"] | None
    strength: float
    preset: str
    mixture: Path | None
    save_mixture: Path | None
    uncertainty: Path | None
    compare: bool
    overwrite: bool
    skip_existing: bool
    max_megapixels: float
    marks: Marks
    keywords: dict[str, Any] = field(default_factory=dict)
    """The keywords that only this task has, such as `factor` or `pattern`."""
    kernel: Path | None = None
    gaussian: float | tuple[float, ...] | None = None
    optics: tuple[StatedOptics, ...] = ()
    """What is stated of a microscope, for all channels or for each. It is empty for any other blur."""
    save_psf: Path | None = None
    save_mask: Path | None = None
    keep_missing: bool = False
    linear: bool = False
    volume: bool = False
    spacing: tuple[float, ...] | None = None

    @property
    def side_inputs(self) -> list[Path]:
        """The files that are read besides the images: the mask, kernel, noise sample and mixture."""
        named = self.marks.mask, self.kernel, self.noise, self.mixture
        return [path for path in named if isinstance(path, Path)]

    def per_axis(self, value: Any, neutral: float | None, document: Document, volumetric: bool) -> Any:
        """Adapt an option of one number, or of three for z, y and x, to the axes of this document.

        `neutral` is the value that leaves an axis unchanged: 1 for a factor, 0 for a blur, and None if there
        is none. Three numbers are accepted for a picture only if its file's format is `volumetric`, since it
        may have been stored as a volume of depth 1. The first is then dropped.
        """
        if np.ndim(value) == 0:
            # With --volume, one number applies along a film's time axis too.
            return value if self.volume or neutral is None else along_space(value, neutral, document)
        if document.is_volume:
            return value
        if not volumetric:
            raise ValueError("three factors, widths or spacings are for a volume; give --volume")
        if neutral == 1 and value[0] != 1:
            raise ValueError(
                "has a single plane, so there is nothing to interpolate along z; its factor must be 1"
            )
        return value[1:]


def gaussian_kernel(widths: Any, axes: int) -> np.ndarray:
    """The kernel of --gaussian for an image with this many axes. It is 2-D if the width along z is 0."""
    widths = tuple(np.broadcast_to(widths, axes).tolist())
    if math.prod(6 * width + 1 for width in widths) > _MAX_KERNEL_SIZE:
        raise ValueError("the kernel of --gaussian would be too large")
    return plejax.gaussian_kernel(widths if widths[0] else widths[1:])

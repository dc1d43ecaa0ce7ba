"""The task of deblurring, with a kernel that is given or found."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

import plejax
from plejax.cli.jobs import holds_floats
from plejax.cli.missing import Marks
from plejax.cli.report import say
from plejax.cli.task import Task
from plejax.io import convert, formats
from plejax.io.picture import Picture

_KEPT = "the pixels are kept as they are"
# A camera's tone curve bends the blur, so that no kernel fits a JPEG exactly. Less is sharper, and rings.
_CAUTION = 2.0


def deblurring(kernel: Any) -> Task:
    return Task("deblur", Marks(), {"psf": kernel}, psf=kernel, unasked="always")


def find_gaussian(image: Any, **axis: Any) -> Task | None:
    width = plejax.estimate_blur(image, **axis).width
    say(f"Found a blur of width {width:.2f}" if width else f"No blur found; {_KEPT}")
    return deblurring(plejax.gaussian_kernel(width)) if width else None


def find_shake(image: Any, **axis: Any) -> Task | None:
    with warnings.catch_warnings(record=True, action="always", category=plejax.InputWarning) as doubts:
        kernel = plejax.estimate_psf(image, **axis)
    for doubt in doubts:
        warnings.warn(doubt.message, stacklevel=1)
    if kernel.size == 1:
        say(f"{'No shake found' if doubts else 'The picture is sharp'}; {_KEPT}")
        return None
    say(f"Found a shake {len(kernel)} pixels across")
    return replace(deblurring(kernel), caution=_CAUTION)


def encode_kernel(kernel: Float[np.ndarray, "h w"], path: Path) -> bytes:
    """As floats if the format has them, else with a white peak; under any other name, as a table."""
    if (extension := formats.extension_of(path)) not in formats.EXTENSIONS:
        separator = "," if extension == ".csv" else " "
        return "".join(separator.join(f"{weight:.8g}" for weight in row) + "\n" for row in kernel).encode()
    kind = np.uint16 if extension in (".png", ".pgm") else np.uint8
    pixels = (
        kernel.astype(np.float32)
        if holds_floats(path)
        else np.rint(kernel / kernel.max() * np.iinfo(kind).max).astype(kind)
    )
    return convert.encode(formats.format_for(path), [Picture.of(pixels)])

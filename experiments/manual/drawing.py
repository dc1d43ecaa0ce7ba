"""Drawing pictures side by side, pixel for pixel, into small files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image as Pillow

from experiments.harness.protocol import Image, eight_bit, psnr

# The space between panels and the height of their titles, in pixels of the file.
_GAP, _TITLE_HEIGHT = 8, 28
_DPI = 100


def row(path: Path, panels: Mapping[str, Image], scale: int = 2) -> None:
    """Titled pictures on a scale of 0 to 255, with each pixel drawn as a square of `scale` pixels.

    Unlike `figures.sheet`, this never resamples, which would hide noise and sharpness.
    """
    width = sum(scale * picture.shape[1] + _GAP for picture in panels.values()) - _GAP
    height = max(scale * len(picture) for picture in panels.values()) + _TITLE_HEIGHT
    figure, left = Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI), 0
    for title, picture in panels.items():
        pixels = eight_bit(enlarged(picture, scale))
        figure.figimage(pixels, left, 0, cmap="gray", vmin=0, vmax=255)
        figure.text((left + pixels.shape[1] / 2) / width, 1 - 6 / height, title, ha="center", va="top")
        left += pixels.shape[1] + _GAP
    figure.savefig(path, dpi=_DPI)


def enlarged(picture: Image, factor: int) -> Image:
    """The picture with each pixel repeated `factor` times along both axes."""
    return np.asarray(picture).repeat(factor, axis=0).repeat(factor, axis=1)


def scored(clean: Image, panels: Mapping[str, Image]) -> dict[str, Image]:
    """The panels, with the PSNR of each one, as it is shown, added to its title."""
    return {
        f"{title}: {psnr(clean, np.clip(picture, 0, 255)):.1f} dB": picture
        for title, picture in panels.items()
    }


def compact(path: Path) -> None:
    """Store a PNG without alpha, and with one channel if it is gray. No pixel changes."""
    with Pillow.open(path) as file:
        pixels = np.asarray(file.convert("RGB"))
    is_gray = (pixels == pixels[..., :1]).all()
    Pillow.fromarray(pixels[..., 0] if is_gray else pixels).save(path, optimize=True)

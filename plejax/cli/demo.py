"""Damaging a sample photograph in four ways and restoring it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import click
import numpy as np
from jaxtyping import Float, UInt8
from matplotlib import cbook
from PIL import Image
from scipy import ndimage

import plejax
from plejax import io
from plejax.cli.report import progress_bar
from plejax.cli.sheet import Panel, draw
from plejax.cli.signals import abrupt_signals
from plejax.spec.rounding import cast

Photo = Float[np.ndarray, "height width 3"]


class _Case(NamedTuple):
    """One column of the demo: a task's name, a caption for the damage, and the call that undoes it."""

    name: str
    damage: str
    shown: Photo
    """The damaged picture, at the size of the original."""
    restore: Callable[..., Any]


def sample() -> Photo:
    """256 x 256 pixels of the US Navy's public-domain portrait of Grace Hopper, which matplotlib ships."""
    portrait = io.read(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    # Halving hides the JPEG blocks, which a restoration would otherwise be scored on reproducing.
    return portrait.pixels[4:516].reshape(256, 2, 256, 2, 3).mean(axis=(1, 3))


def sheet(preset: str) -> bytes:
    """Run the four restorations, print their PSNRs, and return the before/after sheet as a PNG."""
    clean = sample()
    cases = _cases(clean)
    before, after = [], []
    for case in cases:
        with abrupt_signals(), progress_bar(case.name) as progress:
            restored = case.restore(preset=preset, data_range=255, channel_axis=-1, progress=progress)
        before.append(_scored(case.shown, clean, case.damage))
        after.append(_scored(restored, clean, "restored"))
        click.echo(f"{case.name:8} {case.damage:24} {before[-1].figure:>7} -> {after[-1].figure}")
    return draw([before, after], [case.name for case in cases])


def _cases(clean: Photo) -> list[_Case]:
    """The photograph with missing pixels, at half the resolution, blurred, and with noise."""
    random = np.random.default_rng(0)
    missing = random.random(clean.shape[:2]) < 0.7
    holed = np.where(missing[..., None], 0.0, clean)
    small = np.asarray(Image.fromarray(_eight_bit(clean)).resize((128, 128), Image.Resampling.BICUBIC), float)
    psf = plejax.gaussian_kernel(2.0)
    blurred = ndimage.convolve(clean, psf[..., None]) + random.normal(0, 1, clean.shape)
    noisy = clean + random.normal(0, 30, clean.shape)
    repeated = small.repeat(2, axis=0).repeat(2, axis=1)
    return [
        _Case("inpaint", "70% of pixels missing", holed, partial(plejax.inpaint, holed, missing)),
        _Case("zoom", "half the resolution", repeated, partial(plejax.zoom, small, factor=2, align="center")),
        _Case("deblur", "Gaussian blur, width 2", blurred, partial(plejax.deblur, blurred, psf, sigma=1.0)),
        _Case("denoise", "noise, sigma 30", noisy, partial(plejax.denoise, noisy, sigma=30.0)),
    ]


def _eight_bit(image: Photo) -> UInt8[np.ndarray, "height width 3"]:
    return cast(image, np.dtype(np.uint8))


def _scored(image: Photo, clean: Photo, caption: str) -> Panel:
    """A panel of the image, labelled with the PSNR of its 8-bit version against `clean`."""
    shown = _eight_bit(image)
    psnr = 10 * np.log10(255**2 / np.mean((shown - clean) ** 2))
    return Panel(shown, caption, f"{psnr:.1f} dB")

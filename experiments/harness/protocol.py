"""How images are degraded and scored.

The paper leaves part of this unstated; these conventions reproduce its printed baselines. Images are floats
on a scale of 0 to 255, and degraded ones are neither rounded nor clipped.
"""

import dataclasses
import io
import itertools
import zlib
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Real, UInt8
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image as Pillow
from scipy import ndimage

import plejax

Image = Float[np.ndarray, "H W *C"]

# A Gaussian lies within so many standard deviations nine times in ten.
NINETY = 1.645


@dataclasses.dataclass(frozen=True)
class Case:
    """A degraded image, and all that a method may know about how it came about."""

    task: str
    """The name of the plejax function that undoes it."""
    observed: Image
    border: int = 0
    """Pixels left out of the score on each side."""
    missing: Bool[np.ndarray, "H W *C"] | None = None
    psf: Float[np.ndarray, "h w"] | None = None
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)

    def restore(self, preset: str | plejax.Preset = "balanced", **keywords: Any) -> Any:
        """Run plejax."""
        return getattr(plejax, self.task)(**self.arguments(preset, **keywords))

    def shown(self) -> Image:
        """The observation on a scale of 0 to 255."""
        return self.observed

    def arguments(self, preset: str | plejax.Preset, **keywords: Any) -> dict[str, Any]:
        """The task's. Only the paper preset, whose constants are in gray levels, is told the data range."""
        if getattr(preset, "name", preset) == "paper":
            keywords = {"data_range": 255, **keywords}
        arrays = {
            {"demosaic": "raw", "solve": "observed"}.get(self.task, "image"): self.observed,
            "missing": self.missing,
            "psf": self.psf,
        }
        given = {name: array for name, array in arrays.items() if array is not None}
        return given | {"preset": preset} | self.keywords | keywords

    def score(self, clean: Image, estimate: Image) -> float:
        """PSNR in dB with peak 255, over all channels, of the estimate clipped to 0 to 255."""
        return psnr(clean, np.clip(estimate, 0, 255), self.border)


class Photometric(Case):
    """A scene whose brightness is a measurement."""

    def score(self, clean: Image, estimate: Image) -> float:
        """With the scene's own peak, and nothing clipped."""
        return psnr(*(image * 255 / clean.max() for image in (clean, estimate)))


class Luma(Case):
    """A colour picture of which only the brightness is scored, as papers on super-resolution do."""

    def score(self, clean: Image, estimate: Image) -> float:
        """On the Y of ITU-R BT.601, which spans 219 levels."""
        clean, estimate = (to_gray(np.clip(image, 0, 255)) * 219 / 255 for image in (clean, estimate))
        return psnr(clean, estimate, self.border)


class Shaken(Case):
    """A really blurred photograph, whose kernel leaves its position open."""

    def score(self, clean: Image, estimate: Image) -> float:
        """At the best shift of up to 5 pixels, in quarters and with linear interpolation."""
        estimate, quarters = np.clip(estimate, 0, 255), np.arange(4) / 4
        moved = [ndimage.shift(estimate, shift, order=1) for shift in itertools.product(quarters, repeat=2)]
        inside = clean[self.border : -self.border, self.border : -self.border]
        margin = self.border - 5
        error = min(
            np.mean((window - inside) ** 2)
            for image in moved
            for row in sliding_window_view(image[margin:-margin, margin:-margin], inside.shape)
            for window in row
        )
        return float(10 * np.log10(255**2 / error))


def interior(clean: Image, estimate: Image, border: int) -> tuple[Image, Image]:
    """Both images without their border. A zoom of an odd size has a spare last row or column."""
    box = tuple(slice(border, side - border) for side in clean.shape[:2])
    return clean[box], np.asarray(estimate, np.float64)[box]


def psnr(clean: Image, estimate: Image, border: int = 0) -> float:
    """Peak signal-to-noise ratio in dB."""
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(255**2 / np.mean(np.subtract(*interior(clean, estimate, border)) ** 2)))


def to_gray(image: Image) -> Image:
    """Luma, with MATLAB's weights."""
    return image if image.ndim == 2 else image @ np.array([0.298936, 0.587043, 0.114021])


def eight_bit(image: Real[np.ndarray, "*shape"]) -> UInt8[np.ndarray, "*shape"]:
    """Rounded, and clipped to 0 to 255."""
    return image if image.dtype == np.uint8 else np.rint(image).clip(0, 255).astype(np.uint8)


def jpeg_file(pixels: UInt8[np.ndarray, "H W *C"], quality: int) -> io.BytesIO:
    """The picture as a JPEG in memory, ready to be read."""
    Pillow.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    file.seek(0)
    return file


def middle(shape: tuple[int, ...], side: int) -> tuple[slice, ...]:
    """The index of a picture's middle square. It takes the whole of an axis that is shorter than `side`."""
    return tuple(slice(max(length - side, 0) // 2, (length + side) // 2) for length in shape[:2])


def generator(clean: Image, seed: int) -> np.random.Generator:
    """Randomness fixed by the seed, and different for each image."""
    return np.random.default_rng([seed, zlib.crc32(np.rint(clean).astype(np.uint8).tobytes())])


def blur(image: Image, kernel: Float[np.ndarray, "h w"]) -> Image:
    """Convolution with a reflecting border."""
    return ndimage.convolve(image, kernel if image.ndim == 2 else kernel[..., None])


def centred(kernel: Float[np.ndarray, "h w"]) -> Float[np.ndarray, "H W"]:
    """Padded so that its centre of mass is in the middle pixel."""
    places = zip(np.rint(ndimage.center_of_mass(kernel)).astype(int), kernel.shape, strict=True)
    return np.pad(kernel, [(side - 1 - centre, centre) for centre, side in places])


def _noise(clean: Image, sigma: float, seed: int) -> Image:
    return sigma * generator(clean, seed).spawn(1)[0].standard_normal(clean.shape)


def masked(clean: Image, missing: Bool[np.ndarray, "H W *C"], noise: float = 0.0, seed: int = 0) -> Case:
    """Lose the given pixels."""
    lost = missing if missing.ndim == clean.ndim else missing[..., None]
    observed = np.where(lost, 0, clean + _noise(clean, noise, seed))
    return Case("inpaint", observed, missing=missing, keywords={"sigma": noise} if noise else {})


def randomly_masked(clean: Image, kept: float, seed: int, noise: float = 0.0) -> Case:
    """Keep each value with probability `kept`, independently in each channel."""
    return masked(clean, generator(clean, seed).random(clean.shape) >= kept, noise, seed)


def subsampled(clean: Image, factor: int = 2, width: float = 0.0, noise: float = 0.0, seed: int = 0) -> Case:
    """`[::factor, ::factor]`, after a Gaussian blur if `width` is not 0."""
    smooth = blur(clean, plejax.gaussian_kernel(width)) if width else clean
    observed = (smooth + _noise(clean, noise, seed))[::factor, ::factor]
    keywords = {"factor": factor, "blur": width} | ({"sigma": noise} if noise else {})
    return Case("zoom", observed, 8 if width else 5, keywords=keywords)


def mosaicked(clean: Image, border: int) -> Case:
    """What an RGGB sensor sees."""
    rows, columns = np.indices(clean.shape[:2])
    return Case(
        "demosaic", clean[rows, columns, rows % 2 + columns % 2], border, keywords={"pattern": "RGGB"}
    )


def blurred(clean: Image, kernel: Float[np.ndarray, "h w"], noise: float, seed: int) -> Case:
    """Blur, then add noise."""
    return Case(
        "deblur", blur(clean, kernel) + _noise(clean, noise, seed), 8, psf=kernel, keywords={"sigma": noise}
    )


def noisy(clean: Image, noise: float, seed: int) -> Case:
    """Add white Gaussian noise."""
    return Case("denoise", clean + _noise(clean, noise, seed), keywords={"sigma": noise})

"""Deconvolving sources that are never negative, on a small support and over a known background."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, ndimage

from plejax.spec.kernels import kernel_radius

Plane = Float[np.ndarray, "H W"]
Marks = Bool[np.ndarray, "H W"]
Kernel = Float[np.ndarray, "_ _"]

# The steps after which an object may stop.
_STOPS = (4, 6, 9, 13, 19, 28, 40, 60, 90, 135, 200, 280, 400)
# It stops once its misfit is within this much of its last, in units of that over the root of its area.
_SLACK = 2.0
# From this step on the background is fixed, and faint sources are dropped.
_SETTLED = 19
# A source is faint under this share of the least height. It would be noise, sharpened to a point.
_FAINTEST = 0.4
# The share of their difference that neighbours of like brightness exchange in the first step.
_DIFFUSION = 0.02
# By this step the exchange has faded to nothing.
_FADED = 150
# The side of the blocks that are deconvolved one at a time.
_BLOCK = 192
# The width in pixels over which the background is smoothed.
_BACKGROUND_WIDTH = 8


def blocks(
    marks: Marks, factor: int, kernel: Kernel
) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Each block that has some of the marks near it: its box in the image, and its core in that box."""
    halo = 2 * kernel_radius(kernel) // factor + 2 * _BACKGROUND_WIDTH
    for corner in np.ndindex(*(-(-side // _BLOCK) for side in marks.shape)):
        starts = [_BLOCK * index for index in corner]
        box = tuple(slice(max(start - halo, 0), start + _BLOCK + halo) for start in starts)
        if marks[box].any():
            yield box, tuple(slice(min(start, halo), min(start, halo) + _BLOCK) for start in starts)


def scaled(box: tuple[slice, ...], factor: int) -> tuple[slice, ...]:
    """The box on the output's grid."""
    return tuple(slice(factor * side.start, factor * side.stop) for side in box)


class SampledConvolution:
    """From a block of the output to the samples that it lights, and back."""

    def __init__(self, kernel: Kernel, shape: tuple[int, ...], factor: int) -> None:
        self.factor, self._shape = factor, [factor * side for side in shape]
        sides = zip(self._shape, kernel.shape, strict=True)
        self._padded = [fft.next_fast_len(max(side + reach // 2, reach), real=True) for side, reach in sides]
        positive = np.maximum(kernel, 0) / np.maximum(kernel, 0).sum()
        self.peak = positive.max()
        positive = np.pad(positive, [(0, n - k) for n, k in zip(self._padded, kernel.shape, strict=True)])
        self._response = fft.rfft2(np.roll(positive, [-(side // 2) for side in kernel.shape], (0, 1)))

    def __call__(self, image: Float[np.ndarray, "_ _"]) -> Plane:
        return self._filtered(image, self._response)[:: self.factor, :: self.factor]

    def adjoint(self, plane: Plane) -> Float[np.ndarray, "_ _"]:
        """Scaled so that a constant stays as it is."""
        image = np.zeros(self._shape)
        image[:: self.factor, :: self.factor] = self.factor**2 * plane
        return self._filtered(image, self._response.conj())

    def _filtered(self, image: Float[np.ndarray, "_ _"], response: Any) -> Float[np.ndarray, "_ _"]:
        filtered = fft.irfft2(fft.rfft2(image, self._padded) * response, self._padded)
        return filtered[: len(image), : image.shape[1]]


def deconvolve(
    plane: Plane,
    known: Marks,
    at_least: Marks,
    background: Plane,
    support: Bool[np.ndarray, "_ _"],
    blur: SampledConvolution,
    height: float,
    free_background: bool,
) -> tuple[Float[np.ndarray, "_ _"], Plane]:
    """The sources on the output's grid, and the background under them. `height` is the least that matters.

    These are Richardson-Lucy steps, extrapolated as by Biggs and Andrews (1997). Each object keeps the
    earliest estimate that explains it, so a bead stays smooth and a star goes on to a point. Of the
    `at_least` pixels, only a shortfall counts.
    """
    factor, where = blur.factor, np.flatnonzero(support)
    objects, count = ndimage.label(ndimage.maximum_filter(support, 3 * factor))
    labels, owners = objects[::factor, ::factor].ravel(), objects.flat[where]
    weight, pairs = np.maximum(blur.adjoint(known * 1.0).flat[where], 1e-3), _neighbours(support)

    def spread(sources: Float[np.ndarray, " S"]) -> Float[np.ndarray, "_ _"]:
        return np.bincount(where, sources, support.size).reshape(support.shape)

    # Under the light, a pedestal gives the photon statistics that the steps assume.
    pedestal, least = 3 * height, 1e-6 * height
    sources = np.maximum(blur.adjoint(known * (plane - background)).flat[where] / weight, height / 4)
    previous, last_move, pace, alive, kept = sources, 0 * sources, 0.0, np.ones(len(where), bool), []
    for step in range(1, _STOPS[-1 if free_background else -6] + 1):
        guess = sources * (sources / previous) ** pace
        ratio = np.maximum(plane - background + pedestal, 0) / (blur(spread(guess)) + pedestal)
        ratio = np.where(at_least, np.maximum(ratio, 1), ratio)
        updated = _diffused(
            np.maximum(guess * blur.adjoint(known * ratio).flat[where] / weight, least), pairs, step
        )
        previous, sources = sources, np.where(alive, updated, least)
        move = sources - guess
        pace, last_move = float(np.clip(move @ last_move / max(last_move @ last_move, 1e-300), 0, 1)), move
        if step not in _STOPS:
            continue
        light = np.maximum(blur(image := spread(sources)), 0)
        if step >= _SETTLED:
            nearby = ndimage.uniform_filter(image, 2 * factor + 1) * (2 * factor + 1) ** 2
            alive &= blur.peak * nearby.flat[where] > _FAINTEST * height
        elif free_background:
            trust = known / (1 + light / height) ** 2
            total, share = (
                ndimage.gaussian_filter(part, _BACKGROUND_WIDTH) for part in (trust * (plane - light), trust)
            )
            background = np.where(share > 1e-9, total / np.maximum(share, 1e-9), background)
        error = (plane - background - light) * known
        misfit = np.where(at_least, np.maximum(error, 0), error) ** 2 / (light + pedestal)
        kept.append((sources, np.bincount(labels, misfit.ravel(), count + 1)))

    estimates, misfits = map(np.array, zip(*kept, strict=True))
    areas = np.bincount(labels, known.ravel(), count + 1)
    enough = misfits <= misfits[-1] * (1 + _SLACK / np.sqrt(np.maximum(areas, 1)))
    return spread(np.take_along_axis(estimates, enough.argmax(axis=0)[owners][None], 0)[0]), background


def _neighbours(support: Bool[np.ndarray, "_ _"]) -> Any:
    index = np.where(support, np.cumsum(support).reshape(support.shape) - 1, -1)
    pairs = np.concatenate(
        [np.stack([side[:-1].ravel(), side[1:].ravel()]) for side in (index, index.T)], axis=1
    )
    return pairs[:, (pairs >= 0).all(axis=0)]


def _diffused(sources: Float[np.ndarray, " S"], pairs: Any, step: int) -> Float[np.ndarray, " S"]:
    """Smooth the inside of an object, and neither its edge nor a point."""
    first, second = sources[pairs]
    flow = (
        _DIFFUSION
        * max(1 - step / _FADED, 0) ** 2
        * (4 * first * second / (first + second) ** 2) ** 2
        * (first - second)
    )
    return sources + np.bincount(pairs[1], flow, len(sources)) - np.bincount(pairs[0], flow, len(sources))

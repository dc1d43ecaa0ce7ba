"""Deconvolving bright, non-negative sources that lie on a small support over a smooth background."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, ndimage

from plejax.spec.kernels import kernel_radius

Plane = Float[np.ndarray, "H W"]
PixelMask = Bool[np.ndarray, "H W"]
Kernel = Float[np.ndarray, "_ _"]

# The iterations at which the estimate is saved. Each object ends up with one of these saved estimates.
_CHECKPOINTS = (4, 6, 9, 13, 19, 28, 40, 60, 90, 135, 200, 280, 400)
# An object takes the first saved estimate whose misfit exceeds the final one by a share of at most this over
# the square root of the object's area.
_MISFIT_TOLERANCE = 2.5
# From this iteration on, the background is fixed.
_BACKGROUND_END = 19
# The share of their difference that neighbours of similar brightness exchange in an iteration, at the start.
_DIFFUSION_RATE = 0.02
# The iteration by which the diffusion between neighbours has faded to zero.
_DIFFUSION_END = 150
# The side, in input pixels, of the blocks that are deconvolved one at a time.
_BLOCK_SIDE = 192
# The standard deviation in pixels of the Gaussian that smooths the background when it is refitted.
_BACKGROUND_WIDTH = 8


def blocks_near(
    mask: PixelMask, factor: int, kernel: Kernel
) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Cut the image into overlapping blocks, and yield those that contain a pixel of `mask`.

    Each is a pair: the block's box in the image, including a halo, and its core within that box.
    """
    halo = 2 * kernel_radius(kernel) // factor + 2 * _BACKGROUND_WIDTH
    for corner in np.ndindex(*(-(-side // _BLOCK_SIDE) for side in mask.shape)):
        starts = [_BLOCK_SIDE * index for index in corner]
        box = tuple(slice(max(start - halo, 0), start + _BLOCK_SIDE + halo) for start in starts)
        if mask[box].any():
            yield box, tuple(slice(min(start, halo), min(start, halo) + _BLOCK_SIDE) for start in starts)


def scaled_box(box: tuple[slice, ...], factor: int) -> tuple[slice, ...]:
    """The same box on a grid that is `factor` times as fine."""
    return tuple(slice(factor * side.start, factor * side.stop) for side in box)


class SampledConvolution:
    """The operator that blurs a block on the output's grid and then keeps every `factor`-th pixel.

    The block is padded with zeros. `shape` is that of the samples, and `peak` is the kernel's largest weight.
    """

    def __init__(self, kernel: Kernel, shape: tuple[int, ...], factor: int) -> None:
        self.factor, self._shape = factor, [factor * side for side in shape]
        sides = zip(self._shape, kernel.shape, strict=True)
        self._padded = [fft.next_fast_len(max(side + reach // 2, reach), real=True) for side, reach in sides]
        positive = np.maximum(kernel, 0) / np.maximum(kernel, 0).sum()
        self.peak, self._response, self._positive = positive.max(), *map(self._transfer, (kernel, positive))

    def _transfer(self, kernel: Kernel) -> Any:
        padded = np.pad(kernel, [(0, n - k) for n, k in zip(self._padded, kernel.shape, strict=True)])
        return fft.rfft2(np.roll(padded, [-(side // 2) for side in kernel.shape], (0, 1)))

    def __call__(self, image: Float[np.ndarray, "_ _"]) -> Plane:
        return self._filtered(image, self._response)[:: self.factor, :: self.factor]

    def adjoint(self, plane: Plane) -> Float[np.ndarray, "_ _"]:
        """The adjoint of the kernel's positive part, scaled so that a constant keeps its level on average.

        A resizer's negative lobes are left out, since Richardson-Lucy's factors must not be negative.
        """
        image = np.zeros(self._shape)
        image[:: self.factor, :: self.factor] = self.factor**2 * plane
        return self._filtered(image, self._positive.conj())

    def _filtered(self, image: Float[np.ndarray, "_ _"], response: Any) -> Float[np.ndarray, "_ _"]:
        filtered = fft.irfft2(fft.rfft2(image, self._padded) * response, self._padded)
        return filtered[: len(image), : image.shape[1]]


def deconvolve(
    plane: Plane,
    known: PixelMask,
    clipped: PixelMask,
    background: Plane,
    support: Bool[np.ndarray, "_ _"],
    blur: SampledConvolution,
    height: float,
    free_background: bool,
) -> tuple[Float[np.ndarray, "_ _"], Plane]:
    """Fit non-negative sources so that `plane` is about `blur(sources) + background`.

    The iteration is Richardson-Lucy's, accelerated by extrapolation as in Biggs and Andrews (1997). Each
    connected object keeps the earliest estimate that explains its data, so a bead stays smooth while a star
    is sharpened to a point.

    Args:
        plane: One channel of a block of the input.
        known: Which of its pixels are data.
        clipped: The pixels whose value is only a lower bound, so that exceeding it costs nothing.
        background: The initial background.
        support: Where sources may lie, on the output's grid.
        blur: The operator from the output's grid to the input's.
        height: The smallest brightness above the background that matters.
        free_background: Whether to refit the background in the first iterations. Without it, the iteration
            also stops sooner.

    Returns:
        The sources on the output's grid, and the background.
    """
    factor, indices = blur.factor, np.flatnonzero(support)
    objects, count = ndimage.label(ndimage.maximum_filter(support, 3 * factor))
    labels, owners = objects[::factor, ::factor].ravel(), objects.flat[indices]
    sensitivity, pairs = np.maximum(blur.adjoint(known * 1.0).flat[indices], 1e-3), _neighbour_pairs(support)

    def as_image(sources: Float[np.ndarray, " S"]) -> Float[np.ndarray, "_ _"]:
        return np.bincount(indices, sources, support.size).reshape(support.shape)

    # Richardson-Lucy assumes Poisson statistics, so a constant pedestal takes the subtracted background's
    # place.
    pedestal, min_value = 3 * height, 1e-6 * height
    sources = np.maximum(blur.adjoint(known * (plane - background)).flat[indices] / sensitivity, height / 4)
    previous, last_move, momentum, saved = sources, 0 * sources, 0.0, []
    for step in range(1, _CHECKPOINTS[-1 if free_background else -6] + 1):
        guess = sources * (sources / previous) ** momentum
        # Under a negative lobe the pedestal is raised, so that the prediction stays positive.
        predicted = blur(as_image(guess))
        offset = pedestal - 2 * np.minimum(predicted, 0)
        ratio = np.maximum(plane - background + offset, 0) / (predicted + offset)
        ratio = np.where(clipped, np.maximum(ratio, 1), ratio)
        updated = _diffused(
            np.maximum(guess * blur.adjoint(known * ratio).flat[indices] / sensitivity, min_value),
            pairs,
            step,
        )
        previous, sources = sources, updated
        move = sources - guess
        momentum, last_move = (
            float(np.clip(move @ last_move / max(last_move @ last_move, 1e-300), 0, 1)),
            move,
        )
        if step not in _CHECKPOINTS:
            continue
        light = blur(as_image(sources))
        if free_background and step < _BACKGROUND_END:
            background_weights = known / (1 + np.abs(light) / height) ** 2
            total, total_weight = (
                ndimage.gaussian_filter(part, _BACKGROUND_WIDTH)
                for part in (background_weights * (plane - light), background_weights)
            )
            background = np.where(total_weight > 1e-9, total / np.maximum(total_weight, 1e-9), background)
        error = (plane - background - light) * known
        misfit = np.where(clipped, np.maximum(error, 0), error) ** 2 / (np.abs(light) + pedestal)
        saved.append((sources, np.bincount(labels, misfit.ravel(), count + 1)))

    estimates, misfits = map(np.array, zip(*saved, strict=True))
    areas = np.bincount(labels, known.ravel(), count + 1)
    enough = misfits <= misfits[-1] * (1 + _MISFIT_TOLERANCE / np.sqrt(np.maximum(areas, 1)))
    return as_image(np.take_along_axis(estimates, enough.argmax(axis=0)[owners][None], 0)[0]), background


def bright_part(
    sources: Float[np.ndarray, "_ _"], blur: SampledConvolution, height: float
) -> Float[np.ndarray, "_ _"]:
    """The sources, faded out where their blurred peak falls from 1.5 to 0.5 times `height`.

    Fainter ones may be noise that was sharpened to points.
    """
    peaks = blur.peak * ndimage.convolve(sources, np.ones((2 * blur.factor + 1,) * 2))
    return sources * np.clip(peaks / height - 1 / 2, 0, 1)


def _neighbour_pairs(support: Bool[np.ndarray, "_ _"]) -> Any:
    """The pairs of adjacent pixels within `support`, as a (2, N) array of indices into its True pixels."""
    index = np.where(support, np.cumsum(support).reshape(support.shape) - 1, -1)
    pairs = np.concatenate(
        [np.stack([side[:-1].ravel(), side[1:].ravel()]) for side in (index, index.T)], axis=1
    )
    return pairs[:, (pairs >= 0).all(axis=0)]


def _diffused(sources: Float[np.ndarray, " S"], pairs: Any, step: int) -> Float[np.ndarray, " S"]:
    """One step of nonlinear diffusion between the neighbours in `pairs`.

    Only neighbours of similar brightness exchange flux, so the inside of an object is smoothed while its edge
    and point sources are kept.
    """
    first, second = sources[pairs]
    flow = (
        _DIFFUSION_RATE
        * max(1 - step / _DIFFUSION_END, 0) ** 2
        * (4 * first * second / (first + second) ** 2) ** 2
        * (first - second)
    )
    return sources + np.bincount(pairs[1], flow, len(sources)) - np.bincount(pairs[0], flow, len(sources))

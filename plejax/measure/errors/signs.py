"""Local signs of a restoration's error. A weighted sum of them is the logarithm of its variance.

Arrays have their channels last and are on the solvers' scale.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from plejax.core.fill import cell_sums
from plejax.spec.axes import spatial

Field = Float[np.ndarray, "*S C"]

# No sign looks further than this.
REACH = 22
# Detail of less than this variance is too faint to tell anything.
_FAINT = 0.3
# The power of a picture's slopes falls with this power of their squared gain.
_FALL = 0.2


def local(values: Field, width: float) -> Field:
    """The mean under a Gaussian."""
    return ndimage.gaussian_filter(values, width, truncate=2.5, axes=spatial(values))


def cell_counts(image: Field, cell: int) -> Float[np.ndarray, "*cells 1"]:
    """The pixels in each cell of this side; fewer at the far borders."""
    return cell_sums(np.ones((*image.shape[:-1], 1), image.dtype), cell)


def known_mean(values: Field, known: Bool[np.ndarray, "*S C"]) -> Float[np.ndarray, " C"]:
    """Of each channel; 0 if nothing is known."""
    counts = np.maximum(known.sum(spatial(known)), 1).astype(values.dtype)
    return values.sum(spatial(values), where=known) / counts


def curvature(image: Field) -> Field:
    """The Laplacian, at the size that it has in two dimensions."""
    return ndimage.laplace(image, axes=spatial(image)) * (2 / (image.ndim - 1))


def finest_energy(bends: Field) -> Field:
    """The square of the finest detail, from the curvature."""
    return curvature(bends) ** 2 / 20


def bands(bends: Field) -> Iterator[Field]:
    """The curvature at three scales, from fine to coarse."""
    yield bends
    yield 9 * local(bends, 1.2)
    yield 36 * local(bends, 2.5)


def _slopes(image: Field) -> list[Field]:
    return [ndimage.correlate1d(image, [-0.5, 0, 0.5], axis) for axis in spatial(image)]


def _total(fields: Iterable[Field]) -> Field:
    return functools.reduce(np.add, fields)


def _crookedness(slopes: list[Field]) -> Field:
    """The slopes' energy along their least steep direction, roughly: a straight edge is easy to restore."""
    squares = [local(slope**2, 1.5) for slope in slopes]
    minors = (
        np.maximum(squares[a] * squares[b] - local(slopes[a] * slopes[b], 1.5) ** 2, 0)
        for a, b in itertools.combinations(range(len(slopes)), 2)
    )
    return _total(minors) / (sum(squares) + _FAINT)


def _straightness(image: Field, weights: Field) -> Field:
    """The weighted energy of fourth differences, along whichever of four directions in a slice has least."""
    padded, (height, width) = (
        np.pad(image, [*[(0, 0)] * (image.ndim - 3), (2, 2), (2, 2), (0, 0)], "reflect"),
        image.shape[-3:-1],
    )

    def along(down: int, right: int) -> Field:
        views = (
            padded[..., 2 + n * down :, 2 + n * right :, :][..., :height, :width, :] for n in range(-2, 3)
        )
        return local(weights * sum(map(operator.mul, (1, -4, 6, -4, 1), views)) ** 2, 2.0)

    return functools.reduce(np.minimum, itertools.starmap(along, ((0, 1), (1, 0), (1, 1), (1, -1)))) / 4


def gap_signs(
    image: Field, known: Bool[np.ndarray, "*S C"], usual: Float[np.ndarray, " C"], noise: Field | None
) -> Iterator[Field]:
    """For values that were not measured. `usual` is the mean squared curvature of those that were."""
    seen, bends, slopes = known.astype(image.dtype), curvature(image), _slopes(image)
    # Only the known pixels hold the detail that cannot be predicted.
    share, surprise = local(seen, 5.0), seen * bends**2
    wide = (local(surprise, 5.0) + 1e-3 * usual) / (share + 1e-3) + _FAINT
    nearby, closest = local(seen, 1.5), local(seen, 0.7)
    yield np.log(wide)
    yield np.ones_like(wide)
    if noise is not None:
        yield from (np.log(noise / wide + 0.02), np.log(noise / wide + 1))
    for energy in (
        (local(surprise, 1.5) + 0.01 * wide) / (nearby + 0.01),
        local(bends**2, 0.7),
        local(_total(slope**2 for slope in slopes), 0.5),
        _crookedness(slopes),
        (_straightness(image, seen) + 0.01 * wide) / (local(seen, 2.0) + 0.01),
        local(finest_energy(bends), 1.5),
    ):
        yield np.log((energy + _FAINT) / wide + 0.02)
    yield from (closest, np.log(nearby + 0.02), np.log(share + 0.02))
    if noise is None and (known != known[..., :1]).any():
        # A value is surer where the channels beside it are known, as far as their detail is alike.
        others, told = (np.roll(field, 1, -1) + np.roll(field, -1, -1) for field in (bends, seen))
        own, shared, theirs = (local(product, 3.0) for product in (bends**2, bends * others, others**2))
        unlike = np.log(1.001 - np.minimum(shared**2 / ((own + _FAINT) * (theirs + _FAINT)), 1))
        here, around = np.minimum(told, 1), local(np.minimum(told, 1) * (1 - seen), 1.0)
        yield from (here, around, here * unlike, around * unlike)


class Posterior(NamedTuple):
    """What a Wiener filter makes of Gaussian fields of rising contrast, in units of the noise's variance."""

    slopes: Float[np.ndarray, " T"]
    """The logarithm of the estimate's mean squared slope."""
    errors: Float[np.ndarray, " T"]
    """That of the variance that it leaves."""

    @classmethod
    def of(cls, gains: Float[np.ndarray, "*F"]) -> "Posterior":
        """For these squared gains over the noise's spectrum, at the frequencies of `fftn`."""
        angles = np.meshgrid(
            *(2 * np.pi * np.fft.fftfreq(side) for side in gains.shape), sparse=True, indexing="ij"
        )
        steps = functools.reduce(np.add, (2 - 2 * np.cos(angle) for angle in angles)) + 0.02
        slopes = functools.reduce(np.add, (np.sin(angle) ** 2 for angle in angles))
        fields = np.geomspace(1e-4, 1e7, 34).reshape(-1, *[1] * gains.ndim) * steps ** (-1 - _FALL)
        left, axes = fields / (1 + gains * fields), tuple(range(1, fields.ndim))
        return cls(np.log((slopes * (fields - left)).mean(axes) + 1e-30), np.log(left.mean(axes)))


def noise_signs(
    image: Field, variance: Field, removed: Field, finest: Field, posterior: Posterior
) -> Iterator[Field]:
    """For noise of this variance, perhaps after a blur.

    `removed` is the data's local squared misfit, and `finest` the square of the finest detail kept.
    """
    slopes, bends = _slopes(image), curvature(image)
    steep, floor = _total(slope**2 for slope in slopes), 1e-3 * variance
    near, middle, wide = (
        np.interp(np.log((local(steep, width) + floor) / variance), *posterior).astype(image.dtype)
        for width in (0.7, 2.0, 6.0)
    )
    expected = variance * np.exp(middle)
    yield np.log(expected)
    yield np.ones_like(expected)
    yield from (middle, near - middle, wide - middle)
    for energy in (
        local(bends**2, 0.8),
        *(local(band**2, 6.0) for band in bands(bends)),
        local(finest, 1.5),
        local(finest, 5.0),
        _crookedness(slopes),
        _straightness(image, np.ones_like(image)),
    ):
        yield np.log(energy / expected + 0.01)
    yield np.log(removed / variance + 0.3)
    yield np.log(variance)
    yield np.full_like(expected, image.shape[-1] > 1)

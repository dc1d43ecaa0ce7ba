"""Blur kernels."""

import math

import numpy as np
from jaxtyping import Float

from plejax.spec.checks import choice, integer, number


def gaussian_kernel(width: float, size: int | None = None) -> Float[np.ndarray, "size size"]:
    """A Gaussian of standard deviation `width` pixels that sums to 1.

    `size` is its side; by default it reaches three widths each way.

    >>> gaussian_kernel(1.0).shape
    (7, 7)
    """
    width = number("width", width, positive=True)
    size = 2 * math.ceil(3 * width) + 1 if size is None else integer("size", size, 1)
    return _separable(_gaussian(np.arange(size) - (size - 1) / 2, width))


def resizer_kernel(factor: int, width: float) -> Float[np.ndarray, "h h"]:
    """The blur that, followed by `[::factor, ::factor]`, shrinks an image with pixel centres aligned.

    It is a Gaussian of `width`, or for width 0 the mean of the two filters that ordinary resizers use
    most: the antialiased cubic (Keys 1981) and the block average. The mean serves Lanczos and bilinear too.
    """
    shift = (factor - 1) / 2
    radius = math.ceil(shift + (3 * width if width else 2 * factor - 1))
    distance = np.abs(np.arange(-radius, radius + 1) + shift)
    if width:
        return _separable(_gaussian(distance, width))
    t = distance / factor
    cubic = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
    return _separable(cubic + (t < 0.5))


def _gaussian(distance: Float[np.ndarray, " h"], width: float) -> Float[np.ndarray, " h"]:
    return np.exp(-0.5 * (distance**2 - (distance**2).min()) / width**2)


def _separable(profile: Float[np.ndarray, " h"]) -> Float[np.ndarray, "h h"]:
    return np.outer(profile, profile) / profile.sum() ** 2


def kernel_radius(kernel: Float[np.ndarray, "h w"]) -> int:
    """How far from its centre the kernel has weight that matters."""
    rows, columns = np.nonzero(np.abs(kernel) > 1e-6 * np.abs(kernel).max())
    return int(max(np.abs(rows - kernel.shape[0] // 2).max(), np.abs(columns - kernel.shape[1] // 2).max()))


def zoom_kernel(factor: int, blur: float, align: str) -> Float[np.ndarray, "h h"] | None:
    """The blur that a zoom with these arguments undoes, if any."""
    blur = number("blur", blur)
    if choice("align", align, ("corner", "center")) == "center" and factor > 1:
        return resizer_kernel(factor, blur)
    return gaussian_kernel(blur) if blur else None

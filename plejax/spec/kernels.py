"""Blur kernels."""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from plejax.spec.checks import choice, each_axis, integer, number

# The margin around a volume's tile is wide enough to hold this share of the kernel's weight along each axis.
_MARGIN_SHARE = 0.98
# A volume's margin is at most this many voxels wide, since a microscope's kernel can be as large as the
# stack.
_MAX_MARGIN = 12
# A picture's margin is at least this wide, since the filter that whitens the noise wraps around too.
MIN_MARGIN = 2
# The least side of `rms_kernel`'s result.
_MIN_RMS_SIDE = 127
# The weight of the block average, against the cubic filter, in the kernel assumed for an unknown resizer.
DEFAULT_BLOCK_SHARE = 0.5


def gaussian_kernel(width: Any, size: int | None = None) -> Float[np.ndarray, "*k"]:
    """A Gaussian of standard deviation `width` pixels that sums to 1.

    A width for each axis gives an elongated kernel, and three give one for a volume. `size` is its side; by
    default it reaches three widths each way.

    Examples:
        >>> import plejax
        >>> plejax.gaussian_kernel(1.0).shape, plejax.gaussian_kernel((2, 1, 1)).shape
        ((7, 7), (13, 7, 7))
    """
    profiles = []
    for part in each_axis("width", width, 3 if np.size(width) == 3 else 2):
        part = number("width", part, positive=True)
        side = 2 * math.ceil(3 * part) + 1 if size is None else integer("size", size, 1)
        profiles.append(_gaussian(np.arange(side) - (side - 1) / 2, part))
    return _separable(profiles)


def _zoom_profile(factor: int, width: float, centred: bool, blocks: Any) -> Float[np.ndarray, " h"]:
    """The unnormalised 1-D filter that, followed by `[::factor]`, downscales an image along one axis.

    It is a Gaussian of this `width`. For a width of 0 it is a blend of the two filters that ordinary resizers
    use most: the block average, with the weight `blocks`, which may be traced, and the antialiased cubic
    (Keys 1981), which also approximates Lanczos and bilinear filters. With `centred`, the filter is shifted
    to the centre of each block of `factor` pixels.
    """
    shift = (factor - 1) / 2 * centred
    radius = math.ceil(shift + (3 * width if width else (2 * factor - 1) * bool(shift)))
    distance = np.abs(np.arange(-radius, radius + 1) + shift)
    if width:
        return _gaussian(distance, width)
    t = distance / factor
    cubic = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
    return cubic + blocks * ((t < 0.5) - cubic)


def _gaussian(distance: Float[np.ndarray, " h"], width: float) -> Float[np.ndarray, " h"]:
    """A Gaussian scaled so that its largest sample is 1, which keeps a narrow one from underflowing."""
    return np.exp(-0.5 * (distance**2 - (distance**2).min()) / width**2)


def _separable(profiles: list[Float[np.ndarray, " _"]]) -> Float[np.ndarray, "*k"]:
    """The outer product of 1-D filters, normalised to sum to 1."""
    units = (profile / profile.sum() for profile in profiles)
    return functools.reduce(lambda kernel, unit: kernel[..., None] * unit[(None,) * kernel.ndim], units)


def blur_fields(kernel: Any, axes: int) -> dict[str, Any]:
    """The `psf` and `psf_grid` of a `Damage`, for an image with `axes` spatial axes.

    A volume's 2-D kernel gains an axis. A picture's kernel of four axes is a grid of kernels.
    """
    if kernel.ndim not in ((2, 4) if axes == 2 else (2, 3)) or not kernel.size:
        kind = "2-D kernel, or a 4-D grid of them," if axes == 2 else "2-D or 3-D kernel"
        raise ValueError(f"psf must be a non-empty {kind} for this image, not shape {kernel.shape}")
    if kernel.ndim == 4:
        return {"psf": kernel.mean(axis=(0, 1)), "psf_grid": kernel}
    return {"psf": kernel[None] if kernel.ndim < axes else kernel, "psf_grid": None}


def rms_kernel(grid: Float[np.ndarray, "rows columns h w"]) -> Float[np.ndarray, "_ _"]:
    """The symmetric kernel that leaves a picture the same power spectrum as this grid of kernels does."""
    # The gains are not smooth at their zeros, so this kernel reaches much further than the grid's do.
    size = [max(2 * side - 1, _MIN_RMS_SIDE) for side in grid.shape[2:]]
    gains = np.sqrt(np.mean(np.abs(np.fft.fft2(grid, size)) ** 2, axis=(0, 1)))
    return np.fft.fftshift(np.fft.ifft2(gains).real)


def kernel_radius(kernel: Float[np.ndarray, "*k"]) -> int:
    """The largest offset from the centre, along any axis, of a weight above a millionth of the peak."""
    places = np.argwhere(np.abs(kernel) > 1e-6 * np.abs(kernel).max())
    return int(np.abs(places - np.array(kernel.shape) // 2).max())


def axis_profiles(kernel: Float[np.ndarray, "*k"]) -> list[Float[np.ndarray, " _"]]:
    """The share of the kernel's weight at each place along each axis."""
    shares = np.abs(kernel) / np.abs(kernel).sum()
    return [
        np.moveaxis(shares, axis, 0).reshape(side, -1).sum(axis=1) for axis, side in enumerate(kernel.shape)
    ]


def blur_margins(kernel: Float[np.ndarray, "*k"]) -> tuple[int, ...]:
    """How many unknown pixels a tile needs beyond its data, along each axis.

    For a picture this is the kernel's radius, or `MIN_MARGIN`. For a volume that would cost too much, so the
    margin holds most of the kernel's weight, and its voxels also account for the light from farther away.
    """
    if kernel.ndim == 2:
        return (max(kernel_radius(kernel), MIN_MARGIN),) * 2
    margins = []
    for side, profile in zip(kernel.shape, axis_profiles(kernel), strict=True):
        within = np.bincount(np.abs(np.arange(side) - side // 2), profile).cumsum()
        margins.append(
            min(int(np.searchsorted(within, _MARGIN_SHARE * within[-1])) + (side > 1), _MAX_MARGIN)
        )
    return tuple(margins)


def zoom_kernel(
    factor: tuple[int, ...], blur: Any, align: str, blocks: Any = DEFAULT_BLOCK_SHARE
) -> Float[np.ndarray, "*k"] | None:
    """The blur that a zoom with these arguments undoes, if any."""
    widths = [number("blur", width) for width in each_axis("blur", blur, len(factor))]
    centred = choice("align", align, ("corner", "center")) == "center" and max(factor) > 1
    if not (centred or any(widths)):
        return None
    return _separable([_zoom_profile(*pair, centred, blocks) for pair in zip(factor, widths, strict=True)])


def is_resized(factor: tuple[int, ...], blur: Any, align: str) -> bool:
    """Whether a zoom with these arguments undoes an ordinary resizer, whose filter is yet to be estimated."""
    return len(factor) == 2 and min(factor) > 1 and align == "center" and not np.any(blur)

"""Checking a caller's kernel, and correcting two common faults: FFT layout, and a constant background."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from plejax.spec.checks import check_kind, warn

Kernel = Float[np.ndarray, "*k"]

# Only kernels of at least this side are searched for a background; a smaller one's rim is part of the blur.
_MIN_BACKGROUND_SIDE = 7
# A rim without noise is a constant background only if it varies by less than this fraction of its level.
_MAX_SPREAD_TO_LEVEL = 0.25
# Any rim is a background only if it varies by less than this fraction of the peak's height above it.
_MAX_SPREAD_TO_PEAK = 0.1
# A background, with its noise, is left alone if it is less than this share of the kernel's total weight.
_MIN_BACKGROUND_SHARE = 0.01


def read_psf(psf: Any) -> Kernel:
    """A caller's kernel, centred if it was wrapped, without a camera's offset, and scaled to sum to 1.

    An array of four axes is a grid of kernels, each of which is read so.
    """
    array = np.asarray(psf)
    check_kind("psf", array.astype(float) if array.dtype.name == "bfloat16" else array, "biuf")
    kernel = array.astype(np.float64)
    if kernel.ndim == 4 and kernel.size:
        if (empty := np.argwhere(~kernel.any(axis=(2, 3)))).size:
            raise ValueError(f"the kernel at {tuple(empty[0].tolist())} of the grid is all zeros")
        return np.array([[read_psf(cell) for cell in row] for row in kernel])
    if kernel.ndim not in (2, 3) or kernel.size == 0:
        raise ValueError(
            f"psf must be a non-empty 2-D kernel, a volume's 3-D one or a 4-D grid, not shape {kernel.shape}"
        )
    if not np.isfinite(kernel).all():
        raise ValueError("psf holds NaN or inf")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise ValueError("psf sums to zero, so it is not a blur: the image's brightness cannot be recovered")
    if min(kernel.shape) >= 5 and kernel.sum() > 0:
        kernel = _unwrapped(kernel)
        kernel = _without_background(kernel) if min(kernel.shape) >= _MIN_BACKGROUND_SIDE else kernel
    return kernel / kernel.sum()


def _rim(shape: tuple[int, ...], width: int) -> Bool[np.ndarray, "*k"]:
    """A mask of the outermost `width` pixels of an array of this shape."""
    return np.pad(np.zeros([side - 2 * width for side in shape], bool), width, constant_values=True)


def _heaviest_component(kernel: Kernel) -> float:
    """The total weight of the heaviest connected component of the values above a twentieth of the peak."""
    from scipy import ndimage

    pieces, _ = ndimage.label(kernel > kernel.max() / 20, np.ones((3,) * kernel.ndim))
    return float(np.bincount(pieces.ravel(), kernel.ravel())[1:].max())


def _unwrapped(kernel: Kernel) -> Kernel:
    """Centre a kernel that is stored as an FFT takes it, with its origin in a corner, and warn.

    A kernel counts as wrapped if its peak is near a corner and `fftshift` makes it much more compact without
    breaking it apart. Any other kernel is returned unchanged.
    """
    weight = np.maximum(kernel - np.median(kernel), 0) ** 2
    peak = np.unravel_index(weight.argmax(), weight.shape)
    if not weight.any() or any(
        side // 8 < index < side - 1 - side // 8 for index, side in zip(peak, weight.shape, strict=True)
    ):
        return kernel

    def variances(image: Kernel) -> Float[np.ndarray, " A"]:
        """The variance of position along each axis, with the image's values as weights."""
        return np.diag(
            np.cov(np.indices(image.shape).reshape(image.ndim, -1), aweights=image.ravel(), ddof=0)
        )

    # Two kinds of kernel peak in a corner without being wrapped. A streak from corner to corner is no more
    # compact after the shift, and a shake's path is broken into pieces by it.
    shifted = np.fft.fftshift(weight)
    if (
        (4 * variances(shifted) < variances(weight)).any()
        and variances(shifted).sum() < variances(weight).sum() / 2
        and _heaviest_component(np.sqrt(shifted)) > 0.95 * _heaviest_component(np.sqrt(weight))
    ):
        warn("the kernel is wrapped around its corners, as an FFT wants it; it has been centred")
        return np.fft.fftshift(kernel)
    if variances(weight).max() < (min(weight.shape) / 8) ** 2:
        warn("the kernel has its peak in a corner, so the result is shifted; if it is wrapped, centre it")
    return kernel


def _has_rings(kernel: Kernel, rim_level: float) -> bool:
    """Whether the rim holds the diffraction rings of a computed kernel, which can pass for noise.

    Unlike noise, they are positive and exactly symmetric. Unlike an offset, they dip far below their level.
    """
    odd = kernel[tuple(slice(1 - side % 2, None) for side in kernel.shape)]
    return 0 < kernel.min() < (1 - _MAX_SPREAD_TO_LEVEL) * rim_level and np.array_equal(odd, np.flip(odd))


def _without_background(kernel: Kernel) -> Kernel:
    """Subtract a constant background, such as a camera's offset, from a measured kernel, and warn.

    The background is the median of the kernel's rim. If the rim is noisy, everything but the connected
    regions that stand clearly above the noise is also set to zero. A kernel whose rim is not flat, or whose
    background is negligible, is returned unchanged.
    """
    rim = _rim(kernel.shape, max(min(kernel.shape) // 8, 1))
    background = float(np.median(kernel[rim]))
    # `spread` is a robust standard deviation: 80 % of Gaussian values lie within 1.28 sigma of the mean.
    height, spread = (
        kernel.max() - background,
        float(np.quantile(np.abs(kernel[rim] - background), 0.8)) / 1.28,
    )
    # Noise differs as much between neighbours as across the rim; the wings of a blur do not.
    differences = np.diff(kernel[..., [0, -1], :].reshape(-1, kernel.shape[-1]))
    noisy = (
        spread > 0
        and np.mean(differences[:, 1:] * differences[:, :-1] < 0) > 0.4
        and np.abs(differences).mean() > spread / 2
    )
    flat = noisy or spread < _MAX_SPREAD_TO_LEVEL * abs(background)
    if (
        not flat
        or _has_rings(kernel, background)
        or spread >= _MAX_SPREAD_TO_PEAK * height
        or (abs(background) + spread / 4) * kernel.size < _MIN_BACKGROUND_SHARE * kernel.sum()
    ):
        return kernel
    kernel = kernel - background
    if noisy:
        from scipy import ndimage

        neighbourhood = np.ones((3,) * kernel.ndim)
        regions = ndimage.label(
            ndimage.uniform_filter(kernel, 3) > 3 * spread / neighbourhood.size**0.5, neighbourhood
        )[0]
        strong = np.unique(regions[(kernel > max(6 * spread, 0.1 * height)) & (regions > 0)])
        if not strong.size:
            return kernel + background
        kernel = kernel * ndimage.maximum_filter(np.isin(regions, strong), 3)
    warn(f"the kernel's {'noisy ' if noisy else ''}offset of {background:.4g} is removed")
    return kernel

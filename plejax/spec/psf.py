"""Checking a kernel, and mending what measuring or storing it has evidently done to it."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from plejax.spec.checks import check_kind, warn

Kernel = Float[np.ndarray, "*k"]

# In a smaller kernel, the rim is part of the blur.
_LEAST_SIDE = 7
# A rim is a pedestal if it varies by less than this share of its level and of the peak's height over it.
_FLATNESS = 0.25, 0.1
# A pedestal or noise that is a smaller share of the whole weight is left alone.
_NEGLIGIBLE = 0.01


def read_psf(psf: Any) -> Kernel:
    """A caller's kernel, centred if it was wrapped, without a camera's offset, and scaled to sum to 1."""
    array = np.asarray(psf)
    check_kind("psf", array.astype(float) if array.dtype.name == "bfloat16" else array, "biuf")
    kernel = array.astype(np.float64)
    if kernel.ndim not in (2, 3) or kernel.size == 0:
        raise ValueError(
            f"psf must be a non-empty 2-D kernel or a volume's 3-D one, not shape {kernel.shape}"
        )
    if not np.isfinite(kernel).all():
        raise ValueError("psf holds NaN or inf")
    if abs(kernel.sum()) <= 1e-6 * np.abs(kernel).sum():
        raise ValueError("psf sums to zero, so it is not a blur: the image's brightness cannot be recovered")
    if min(kernel.shape) >= 5 and kernel.sum() > 0:
        kernel = _unwrapped(kernel)
        kernel = _without_pedestal(kernel) if min(kernel.shape) >= _LEAST_SIDE else kernel
    return kernel / kernel.sum()


def _rim(shape: tuple[int, ...], width: int) -> Bool[np.ndarray, "*k"]:
    return np.pad(np.zeros([side - 2 * width for side in shape], bool), width, constant_values=True)


def _heaviest_piece(kernel: Kernel) -> float:
    from scipy import ndimage

    pieces, _ = ndimage.label(kernel > kernel.max() / 20, np.ones((3,) * kernel.ndim))
    return float(np.bincount(pieces.ravel(), kernel.ravel())[1:].max())


def _unwrapped(kernel: Kernel) -> Kernel:
    weight = np.maximum(kernel - np.median(kernel), 0) ** 2
    peak = np.unravel_index(weight.argmax(), weight.shape)
    if not weight.any() or any(
        side // 8 < index < side - 1 - side // 8 for index, side in zip(peak, weight.shape, strict=True)
    ):
        return kernel

    def extent(image: Kernel) -> Float[np.ndarray, " A"]:
        return np.diag(
            np.cov(np.indices(image.shape).reshape(image.ndim, -1), aweights=image.ravel(), ddof=0)
        )

    # A streak from corner to corner is no smaller when its halves are swapped, and a shake's path breaks.
    swapped = np.fft.fftshift(weight)
    if (
        (4 * extent(swapped) < extent(weight)).any()
        and extent(swapped).sum() < extent(weight).sum() / 2
        and _heaviest_piece(np.sqrt(swapped)) > 0.95 * _heaviest_piece(np.sqrt(weight))
    ):
        warn("the kernel is wrapped around its corners, as an FFT wants it; it has been centred")
        return np.fft.fftshift(kernel)
    if extent(weight).max() < (min(weight.shape) / 8) ** 2:
        warn("the kernel has its peak in a corner, so the result is shifted; if it is wrapped, centre it")
    return kernel


def _without_pedestal(kernel: Kernel) -> Kernel:
    rim = _rim(kernel.shape, max(min(kernel.shape) // 8, 1))
    level = float(np.median(kernel[rim]))
    height, spread = kernel.max() - level, float(np.quantile(np.abs(kernel[rim] - level), 0.8)) / 1.28
    # Noise differs as much between neighbours as across the rim; the wings of a blur do not.
    steps = np.diff(kernel[..., [0, -1], :].reshape(-1, kernel.shape[-1]))
    noisy = (
        spread > 0 and np.mean(steps[:, 1:] * steps[:, :-1] < 0) > 0.4 and np.abs(steps).mean() > spread / 2
    )
    flat = noisy or spread < _FLATNESS[0] * abs(level)
    if (
        not flat
        or spread >= _FLATNESS[1] * height
        or (abs(level) + spread / 4) * kernel.size < _NEGLIGIBLE * kernel.sum()
    ):
        return kernel
    kernel = kernel - level
    if noisy:
        from scipy import ndimage

        around = np.ones((3,) * kernel.ndim)
        parts = ndimage.label(ndimage.uniform_filter(kernel, 3) > 3 * spread / around.size**0.5, around)[0]
        strong = np.unique(parts[(kernel > max(6 * spread, 0.1 * height)) & (parts > 0)])
        if not strong.size:
            return kernel + level
        kernel = kernel * ndimage.maximum_filter(np.isin(parts, strong), 3)
    warn(f"the kernel's {'noisy ' if noisy else ''}offset of {level:.4g} is removed")
    return kernel

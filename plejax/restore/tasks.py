"""The public tasks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plejax.core import Mixture
from plejax.restore.arguments import ChannelAxis, Picture, choice, integer, number, read_kernel, read_picture
from plejax.restore.kernels import gaussian_kernel, resizer_kernel
from plejax.restore.lazy import is_lazy, restore_lazily
from plejax.restore.options import Options
from plejax.restore.patterns import BAYER_PATTERNS, bayer_pattern, repeat_pattern
from plejax.restore.pipeline import restore
from plejax.restore.presets import Preset
from plejax.restore.workers import Progress


def _sigma(sigma: Any, default: float | None) -> float | None:
    return sigma if hasattr(sigma,"curves") else default if sigma is None else number("sigma", sigma)


def _run(
    image: Any,
    missing: Any,
    channel_axis: ChannelAxis,
    sigma: float | None,
    options: Options,
    factor: int = 1,
    kernel: np.ndarray | None = None,
) -> Any:
    if is_lazy(image):
        return restore_lazily(image, missing, channel_axis, sigma, options, factor, kernel)
    return restore(read_picture(image, missing, channel_axis), sigma, options, factor=factor, kernel=kernel)


def inpaint(
    image: ArrayLike,
    missing: ArrayLike | None = None,
    *,
    sigma: float | None = None,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
) -> Any:
    """Fill missing pixels from the known ones: y = mask * f + noise.

    Holes much wider than a patch are filled smoothly; no content is invented.

    Args:
        image: (H, W) or (H, W, C), of any integer or float dtype. NaN, inf and a masked array's masked
            values are missing. A Dask array gives a lazy Dask array.
        missing: True or non-zero where a pixel is missing; (H, W), or the image's shape for a mask per
            channel. What the image holds there is ignored.
        sigma: The standard deviation of the noise on known pixels, in the image's units. Left out, known
            pixels are kept exactly.
        preset: "fast", "balanced", "best", or "paper" for the algorithm as printed; or a `Preset`.
        data_range: White minus black, such as 255 or 1. Left out, the scale comes from the data.
        channel_axis: The axis of a 3-D image that holds channels. By default the last, unless it is
            longer than 16, which suggests a volume.
        directions: The paper's K: how many orientations the initial mixture has.
        mixture: Gaussians to start from instead of the synthetic ones, such as an earlier
            `Restoration.mixture` of a similar image in the same units.
        progress: True for a progress bar, or a function that is called with (done, total).
        full_output: Return a `Restoration`, which also has the learned mixture, labels and sigma.

    Returns:
        A NumPy array of the image's shape, dtype and units. Integers are rounded and saturate; floats are
        never clipped.

    Raises:
        ValueError, TypeError: An argument is unusable.
        FloatingPointError: The solver failed numerically.

    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> damaged = ramp.copy()
    >>> damaged[16, 10] = np.nan
    >>> round(inpaint(damaged, preset="fast")[16, 10])
    26
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output)
    return _run(image, missing, channel_axis, _sigma(sigma, 0.0), options)


def zoom(
    image: ArrayLike,
    factor: int = 2,
    *,
    blur: float = 0.0,
    sigma: float | None = None,
    align: str = "corner",
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
) -> Any:
    """Enlarge an image by a whole factor: y = (blur * f)[::factor, ::factor] + noise.

    Args:
        image: (H, W) or (H, W, C). The result is `factor` times as high and as wide.
        factor: A positive integer.
        blur: The width (standard deviation), in output pixels, of a Gaussian applied before subsampling.
        sigma: The noise level in the image's units. Left out, it is estimated if there is blur to undo;
            otherwise the input's pixels are kept exactly.
        align: "corner" puts the input on `out[::factor, ::factor]`. "center" suits a picture shrunk by an
            ordinary resizer, whose pixels each stand for a block; without `blur`, a typical one is assumed.

    The other keywords and the result are as for `inpaint`.

    >>> small = np.add.outer(np.arange(16.0), np.arange(16.0))
    >>> np.array_equal(zoom(small, preset="fast")[::2, ::2], small)
    True
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output)
    factor, blur = integer("factor", factor, 1), number("blur", blur)
    kernel = gaussian_kernel(blur) if blur else None
    if choice("align", align, ("corner", "center")) == "center" and factor > 1:
        kernel = resizer_kernel(factor, blur)
    # The paper preset has its own fixed sigma for a zoom, which it uses in place of 0.
    unstated = 0.0 if kernel is None or options.preset.name == "paper" else None
    return _run(image, None, channel_axis, _sigma(sigma, unstated), options, factor, kernel)


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    sigma: float | None = None,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
) -> Any:
    """Undo a known blur: y = psf * f + noise. What lies beyond the border is treated as unknown.

    Args:
        image: (H, W) or (H, W, C).
        psf: A 2-D kernel of any size, applied as a true convolution and centred as
            `scipy.ndimage.convolve` centres it. It is scaled to sum to 1.
        sigma: The noise level in the image's units. Left out, it is estimated.

    The other keywords and the result are as for `inpaint`.
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output)
    return _run(image, None, channel_axis, _sigma(sigma, None), options, kernel=read_kernel(psf))


def denoise(
    image: ArrayLike,
    *,
    sigma: float | None = None,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
) -> Any:
    """Remove white Gaussian noise: y = f + noise.

    Args:
        image: (H, W) or (H, W, C).
        sigma: The noise's standard deviation in the image's units. Left out, it is estimated.

    The other keywords and the result are as for `inpaint`.
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output)
    return _run(image, None, channel_axis, _sigma(sigma, None), options)


def demosaic(
    raw: ArrayLike,
    pattern: str,
    *,
    sigma: float | None = None,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
) -> Any:
    """Turn a Bayer mosaic into an (H, W, 3) RGB image.

    Args:
        raw: (H, W), one colour at each pixel.
        pattern: The colours of the top-left 2x2 block in reading order: "RGGB", "BGGR", "GRBG" or "GBRG".
        sigma: The noise level in the image's units. Left out, the samples are kept exactly.

    The other keywords and the result are as for `inpaint`.
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output)
    cell = bayer_pattern(
        choice("pattern", pattern.upper() if isinstance(pattern, str) else pattern, BAYER_PATTERNS)
    )
    if np.ndim(raw) != 2:
        raise ValueError(f"raw must be a mosaic of shape (H, W), not {np.shape(raw)}")
    mosaic = read_picture(raw, None, None)
    height, width, _ = mosaic.values.shape
    missing = mosaic.missing | ~repeat_pattern(cell, range(height), range(width))
    if missing.all(axis=(0, 1)).any():
        raise ValueError(
            f"a mosaic of shape {(height, width)} with these known pixels lacks one of the colours"
        )
    picture = Picture(np.broadcast_to(mosaic.values, missing.shape), missing, 2)
    return restore(picture, _sigma(sigma, 0.0), options, pattern=cell)

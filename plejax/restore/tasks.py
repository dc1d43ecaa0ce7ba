"""The public tasks."""

from typing import Any, Literal

from numpy.typing import ArrayLike
from PIL.JpegImagePlugin import JpegImageFile

from plejax.core import Mixture
from plejax.measure.model import Noise
from plejax.restore.arguments import ChannelAxis, choice, integer, number, read_kernel, read_picture
from plejax.restore.kernels import gaussian_kernel, resizer_kernel
from plejax.restore.lazy import restore_lazily
from plejax.restore.noise import estimate_noise
from plejax.restore.options import Options, read_noise
from plejax.restore.patterns import read_mosaic
from plejax.restore.pipeline import restore
from plejax.restore.presets import Preset
from plejax.restore.problem import Degradation
from plejax.restore.sampling import LazyPicture, is_lazy
from plejax.restore.workers import Progress


def _run(
    image: Any, missing: Any, channel_axis: ChannelAxis, degradation: Degradation, options: Options
) -> Any:
    if is_lazy(image):
        return restore_lazily(LazyPicture.read(image, missing, channel_axis), degradation, options)
    if isinstance(image, JpegImageFile) and degradation.noise == "auto" and options.preset.name != "paper":
        psf = degradation.kernel if degradation.factor == 1 else None
        degradation = degradation._replace(
            noise=estimate_noise(image, missing, psf=psf, channel_axis=channel_axis)
        )
    return restore(read_picture(image, missing, channel_axis), degradation, options)


def inpaint(
    image: ArrayLike,
    missing: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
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
        sigma: The standard deviation of white noise on the known pixels, in the image's units: one number,
            or one for each channel. Without it or `noise`, known pixels are kept exactly.
        noise: In place of `sigma`, a `Noise`, or "auto" to estimate one from the image.
        strength: Scales the noise that is removed: below 1 leaves grain, and 0 leaves all of it.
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

    >>> import numpy as np
    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> damaged = ramp.copy()
    >>> damaged[16, 10] = np.nan
    >>> round(inpaint(damaged, preset="fast")[16, 10])
    26
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output, strength)
    return _run(image, missing, channel_axis, Degradation(read_noise(sigma, noise, 0.0)), options)


def zoom(
    image: ArrayLike,
    factor: int = 2,
    *,
    blur: float = 0.0,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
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
        sigma, noise: With neither, the noise is estimated if there is blur to undo; otherwise the input's
            pixels are kept exactly.
        align: "corner" puts the input on `out[::factor, ::factor]`. "center" suits a picture shrunk by an
            ordinary resizer, whose pixels each stand for a block; without `blur`, a typical one is assumed.

    The other keywords and the result are as for `inpaint`.

    >>> import numpy as np
    >>> small = np.add.outer(np.arange(16.0), np.arange(16.0))
    >>> np.array_equal(zoom(small, preset="fast")[::2, ::2], small)
    True
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output, strength)
    factor, blur = integer("factor", factor, 1), number("blur", blur)
    kernel = gaussian_kernel(blur) if blur else None
    if choice("align", align, ("corner", "center")) == "center" and factor > 1:
        kernel = resizer_kernel(factor, blur)
    # The paper preset has its own fixed sigma for a zoom, which it uses in place of 0.
    stated = read_noise(sigma, noise, 0.0 if kernel is None or options.preset.name == "paper" else "auto")
    return _run(image, None, channel_axis, Degradation(stated, factor, kernel), options)


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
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
        sigma, noise: With neither, the noise is estimated.

    The other keywords and the result are as for `inpaint`.
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output, strength)
    return _run(
        image,
        None,
        channel_axis,
        Degradation(read_noise(sigma, noise, "auto"), kernel=read_kernel(psf)),
        options,
    )


def denoise(
    image: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
) -> Any:
    """Remove noise: y = f + noise.

    Args:
        image: (H, W) or (H, W, C).
        sigma, noise: With neither, the noise is estimated, as by `estimate_noise`.

    The other keywords and the result are as for `inpaint`.
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output, strength)
    return _run(image, None, channel_axis, Degradation(read_noise(sigma, noise, "auto")), options)


def demosaic(
    raw: ArrayLike,
    pattern: str,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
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
        sigma, noise: With neither, the samples are kept exactly.

    The other keywords and the result are as for `inpaint`.
    """
    options = Options.read(preset, data_range, directions, mixture, progress, full_output, strength)
    picture, cell = read_mosaic(raw, None, pattern)
    return restore(picture, Degradation(read_noise(sigma, noise, 0.0), pattern=cell), options)

"""The public estimators."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from PIL.JpegImagePlugin import JpegImageFile

from plejax.io.document import Document
from plejax.measure.blur import Blur, measure_blur
from plejax.measure.diagnosis import not_picture, with_overlay
from plejax.measure.noise.jpeg import JpegFile
from plejax.measure.psf.choice import measure_psf
from plejax.pipeline.arguments import read_image
from plejax.pipeline.development import sensor_damage
from plejax.pipeline.diagnosis import diagnosed
from plejax.pipeline.planes import first_image
from plejax.spec.checks import ChannelAxis, integer, number
from plejax.spec.damage import KINDS, Damage
from plejax.spec.noise import Noise
from plejax.threads import serial_blas

# The error that both blur estimators raise for a volume, since they work only on pictures.
_VOLUME_BLUR_MESSAGE = "the blur of a volume cannot be estimated; measure its kernel on beads"


def estimate_noise(
    image: ArrayLike | JpegImageFile,
    missing: ArrayLike | None = None,
    *,
    psf: ArrayLike | None = None,
    pattern: str | None = None,
    zoom: bool = False,
    jpeg: JpegFile | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Noise:
    """Measure an image's noise, to print it, or to pass it as `noise=` for this image and others like it.

    Args:
        image, missing, channel_axis: As for `inpaint`. Of a Dask array, a few windows are computed.
        psf: The blur that `deblur` is to undo. Whatever a picture with this blur cannot contain counts as
            noise, including the effect of errors in the kernel.
        pattern: For a mosaic, as for `demosaic`. It gets one sensor's read noise and photon noise, whatever
            `psf` and `zoom` are.
        zoom: Measure as `zoom` does when it has a blur to undo: faint grain counts as part of the picture.
        jpeg: The file that the image was decoded from, by name or open. Its quantisation tables become part
            of the model. The image may have been turned, mirrored or scaled in value, but not cropped. A
            JPEG opened by Pillow, passed as `image`, is its own file.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> rng = np.random.default_rng(0)
        >>> round(plejax.estimate_noise(rng.normal(100, 5, (128, 128))).sigma(100).item())
        5
    """
    noise = diagnosed(
        image, missing, psf=psf, pattern=pattern, zoom=zoom, jpeg=jpeg, channel_axis=channel_axis
    ).noise
    assert noise is not None
    return noise


def diagnose(
    image: ArrayLike | JpegImageFile | Document,
    missing: ArrayLike | None = None,
    *,
    psf: ArrayLike | None = None,
    channel_axis: ChannelAxis = "auto",
) -> Damage:
    """Find out what is wrong with an image, as `restore` does.

    It finds the noise, a JPEG's quantisation, defects, stripes, a blur of the whole picture, and padding,
    bars and captions.

    Args:
        image, missing, channel_axis: As for `inpaint`. Of a document with several images, the first is taken.
            Of a Dask array only a few windows are computed, so only its noise is reported. Of a raw file,
            only the sensor's noise and defects are.
        psf: The image's blur, if it is known. No other is then sought.

    Warns:
        InputWarning: The image may have more damage than was found.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> framed = np.pad(np.random.default_rng(0).normal(100, 5, (96, 96)), 16)
        >>> damage = plejax.diagnose(framed)
        >>> round(damage.noise.sigma(100).item()), damage.overlay.sum().item() == 128**2 - 96**2
        (5, True)
    """
    jpeg = None
    if isinstance(image, Document):
        if missing is not None or channel_axis != "auto":
            raise ValueError("a document names its own axes and missing pixels; pass it alone")
        if image.camera is not None:
            return sensor_damage(image)
        image, channel_axis, jpeg = first_image(image)
    return diagnosed(image, missing, psf=psf, jpeg=jpeg, channel_axis=channel_axis, kinds=KINDS)


@serial_blas
def estimate_blur(
    image: ArrayLike, *, data_range: float | None = None, channel_axis: ChannelAxis = "auto"
) -> Blur:
    """Fit a Gaussian blur and white noise, for `deblur(image, gaussian_kernel(width), sigma=sigma)`.

    The image is assumed to have had sharp edges somewhere, and one blur, up to 5 pixels wide, all over. The
    keywords are as for `inpaint`.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> plejax.estimate_blur(np.full((32, 32), 100.0))  # A flat picture shows no blur and no noise.
        Blur(width=0.0, sigma=0.0)
    """
    values, missing, _ = read_image(image, None, channel_axis)
    if values.ndim > 3:
        raise ValueError(_VOLUME_BLUR_MESSAGE)
    missing = not_picture(with_overlay(values, Damage(missing=missing)))
    return measure_blur(
        values, missing, None if data_range is None else number("data_range", data_range, positive=True)
    )


@serial_blas
def estimate_psf(
    image: ArrayLike, size: int | None = None, *, channel_axis: ChannelAxis = "auto"
) -> Float[np.ndarray, "_ _"]:
    """Find the kernel of a defocus, a Gaussian blur or a shake, for `deblur(image, estimate_psf(image))`.

    The picture is assumed to have had sharp edges, or to be marks on a plain ground, as print and stars are.
    In a large picture, a shake is fitted to the part that is most informative about it. Unlike `diagnose`,
    this always tries a shake if no other blur fits, and returns a doubtful one too.

    Args:
        image, channel_axis: As for `inpaint`; a picture of at least 64x64 pixels.
        size: The kernel's largest side. Left out, it may reach a third of the picture's shorter side, and
            for marks at most 53.

    Returns:
        A square kernel of odd side that sums to 1, with its centre of mass in the middle pixel. It is a
        single 1 if the picture is sharp.

    Warns:
        InputWarning: No single kernel explains the picture well. If one explains a part, that is returned.

    Examples:
        >>> import numpy as np
        >>> from scipy import ndimage
        >>> from skimage import data
        >>> import plejax
        >>> soft = ndimage.gaussian_filter(data.camera()[60:220, 160:320].astype(float), 2.0)
        >>> kernel = plejax.estimate_psf(np.random.default_rng(0).normal(soft, 1.0))
        >>> print(plejax.Damage(psf=kernel))
        blurred by a Gaussian, with a width of 2.0 pixels
    """
    values, missing, _ = read_image(image, None, channel_axis)
    if values.ndim > 3:
        raise ValueError(_VOLUME_BLUR_MESSAGE)
    missing = not_picture(with_overlay(values, Damage(missing=missing)))
    return measure_psf(values, missing, None if size is None else integer("size", size, 3))

"""The installable methods that plejax is compared with. Each takes a `Case` and returns an image."""

import importlib.util
from collections.abc import Callable, Iterator

import cv2
import numpy as np
from PIL import Image as Pillow
from scipy import ndimage, signal, stats
from skimage import restoration

from experiments.harness.protocol import Case, Image, eight_bit

Method = Callable[[Case], Image]


def per_channel(function: Callable[..., Image], image: Image, *masks: np.ndarray) -> Image:
    """Apply a gray method to each channel, with that channel's mask."""
    if image.ndim == 2:
        return function(image, *masks)
    planes = (
        function(image[..., channel], *(mask if mask.ndim == 2 else mask[..., channel] for mask in masks))
        for channel in range(image.shape[2])
    )
    return np.stack(list(planes), axis=2)


def _fill(case: Case, function: Callable[[Image, np.ndarray], Image]) -> Image:
    assert case.missing is not None
    return per_channel(
        lambda *planes: function(*map(np.ascontiguousarray, planes)), case.observed, case.missing
    ).astype(float)


def biharmonic(case: Case) -> Image:
    return _fill(case, restoration.inpaint_biharmonic)


def fsr(case: Case) -> Image:
    """OpenCV's frequency-selective reconstruction, FSR_FAST."""

    def fill(plane: Image, missing: np.ndarray) -> Image:
        result = np.zeros(plane.shape, np.uint8)
        cv2.xphoto.inpaint(eight_bit(plane), eight_bit(255 * ~missing), result, cv2.xphoto.INPAINT_FSR_FAST)
        return result

    return _fill(case, fill)


def shiftmap(case: Case) -> Image:
    """OpenCV's texture fill for colour pictures, in the Lab space that it recommends."""
    assert case.missing is not None
    lab = cv2.cvtColor(eight_bit(case.observed), cv2.COLOR_RGB2Lab)
    cv2.xphoto.inpaint(
        lab, eight_bit(255 * ~case.missing), filled := np.zeros_like(lab), cv2.xphoto.INPAINT_SHIFTMAP
    )
    return np.where(case.missing[..., None], cv2.cvtColor(filled, cv2.COLOR_Lab2RGB), case.observed)


def telea(case: Case) -> Image:
    return _fill(
        case,
        lambda plane, missing: cv2.inpaint(eight_bit(plane), eight_bit(255 * missing), 3, cv2.INPAINT_TELEA),
    )


def spline(case: Case) -> Image:
    """Cubic spline interpolation with the samples on `[::factor, ::factor]`."""
    factor = case.keywords["factor"]
    shape = [factor * side for side in case.observed.shape[:2]]
    return per_channel(
        lambda plane: ndimage.affine_transform(plane, [1 / factor] * 2, output_shape=shape, mode="reflect"),
        case.observed,
    )


def bicubic(case: Case) -> Image:
    """Keys' cubic convolution by a factor of 2, the paper's baseline."""
    image = np.zeros((2 * len(case.observed), 2 * case.observed.shape[1], *case.observed.shape[2:]))
    image[::2, ::2] = case.observed
    for axis in (0, 1):
        image = ndimage.convolve1d(image, np.array([-1, 0, 9, 16, 9, 0, -1]) / 16, axis, mode="mirror")
    return image


def resize(image: Image, height: int, width: int, resample: Pillow.Resampling) -> Image:
    """An ordinary resizer: antialiased, with pixel centres aligned."""
    return per_channel(
        lambda plane: np.asarray(
            Pillow.fromarray(plane.astype(np.float32)).resize((width, height), resample), float
        ),
        image,
    )


def lanczos(case: Case) -> Image:
    height, width = case.keywords.get("size") or np.multiply(case.keywords["factor"], case.observed.shape[:2])
    return resize(case.observed, height, width, Pillow.Resampling.LANCZOS)


def tuned_wiener(clean: Image) -> Method:
    """`skimage.restoration.wiener` with the balance that scores best against the clean image."""

    def method(case: Case) -> Image:
        assert case.psf is not None
        psf = case.psf / case.psf.sum()

        def deconvolve(balance: float) -> Image:
            return per_channel(
                lambda plane: restoration.wiener(plane, psf, balance, clip=False), case.observed
            )

        return max(map(deconvolve, np.geomspace(1e-4, 3, 19)), key=lambda image: case.score(clean, image))

    return method


def tuned_richardson_lucy(clean: Image) -> Method:
    """Richardson-Lucy with reflecting borders, stopped at whichever of 500 iterations scores best."""

    def method(case: Case) -> Image:
        assert case.psf is not None
        psf = case.psf / case.psf.sum()
        # An even side gets a row of zeros, so that flipping keeps the centre.
        psf = np.pad(psf, [(0, 1 - side % 2) for side in psf.shape])

        def blur(image: Image, kernel: Image) -> Image:
            padded = np.pad(image, [(side // 2,) * 2 for side in psf.shape], "symmetric")
            return np.maximum(signal.fftconvolve(padded, kernel, "valid"), 1e-12)

        def estimates() -> Iterator[Image]:
            image = np.full(case.observed.shape, case.observed.mean())
            for _ in range(500):
                yield (image := image * blur(case.observed / blur(image, psf), np.flip(psf)))

        return max(estimates(), key=lambda image: case.score(clean, image))

    return method


def malvar(case: Case) -> Image:
    """Linear demosaicking with the filters of Malvar, He and Cutler (2004)."""
    raw, pattern = case.observed, case.keywords["pattern"]
    colours = np.array(["RGB".index(letter) for letter in pattern]).reshape(2, 2)
    colour = colours[np.arange(len(raw)) % 2][:, np.arange(raw.shape[1]) % 2]

    def taps(centre: float, near: tuple[float, float], far: tuple[float, float], diagonal: float) -> Image:
        kernel = np.zeros((5, 5))
        kernel[:, 2], kernel[1::2, 1::2] = [far[0], near[0], 0, near[0], far[0]], diagonal
        kernel[2] = [far[1], near[1], centre, near[1], far[1]]
        return ndimage.convolve(raw, kernel / 8, mode="mirror")

    green, opposite = taps(4, (2, 2), (-1, -1), 0), taps(6, (0, 0), (-1.5, -1.5), 2)
    in_row, in_column = taps(5, (0, 4), (0.5, -1), -1), taps(5, (4, 0), (-1, 0.5), -1)

    def red_or_blue(own: int) -> Image:
        rows = (colour == own).any(axis=1, keepdims=True)
        return np.select([colour == own, colour != 1, rows], [raw, opposite, in_row], in_column)

    return np.stack([red_or_blue(0), np.where(colour == 1, raw, green), red_or_blue(2)], axis=2)


def nl_means(case: Case) -> Image:
    sigma = case.keywords["sigma"]
    return restoration.denoise_nl_means(case.observed, 5, 6, 0.8 * sigma, sigma=sigma, preserve_range=True)


def _bm3d(case: Case) -> Image:
    import bm3d

    return bm3d.bm3d(case.observed, case.keywords["sigma"])


def stabilised(method: Method, photon: float) -> Method:
    """A denoiser for counts of this unit: Anscombe's transform, and its exact unbiased inverse.

    That inverse is from Mäkitalo and Foi (2011).
    """

    def restore(case: Case) -> Image:
        counts = case.observed / photon
        means = np.linspace(0, np.sqrt(counts.max() + 10), 500) ** 2
        seen = np.arange(2 * means[-1] + 30)
        expected = stats.poisson.pmf(seen, means[:, None]) @ (2 * np.sqrt(seen + 3 / 8))
        # BM3D's thresholds suit a picture that spans 0 to 1.
        even = 2 * np.sqrt(counts + 3 / 8)
        low, span = even.min(), np.ptp(even)
        found = method(Case("denoise", (even - low) / span, keywords={"sigma": 1 / span}))
        return photon * np.interp(low + span * found, expected, means)

    return restore


def denoisers() -> dict[str, Method]:
    """Non-local means, and BM3D if its package (an extra of its own, for its licence) is installed."""
    return {"nl-means": nl_means} | ({"bm3d": _bm3d} if importlib.util.find_spec("bm3d") else {})


def colour_means(case: Case, strength: float) -> Image:
    """OpenCV's non-local means for colour pictures of 8 bits."""
    blue_first = np.ascontiguousarray(eight_bit(case.observed)[..., ::-1])
    return cv2.fastNlMeansDenoisingColored(blue_first, None, strength, strength)[..., ::-1].astype(float)

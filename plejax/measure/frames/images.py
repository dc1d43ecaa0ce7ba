"""OpenCV's filters and interpolation, for float32 pictures that keep their axis of channels."""

import cv2
import numpy as np
from jaxtyping import Float32

Picture = Float32[np.ndarray, "H W C"]
Plane = Float32[np.ndarray, "H W"]
Places = Float32[np.ndarray, "2 h w"]
"""An x and a y for each pixel, in OpenCV's order."""

# A statistic of a large picture is taken from about this many of its pixels.
_SAMPLED_PIXELS = 50_000


def smoothed(image: Float32[np.ndarray, "H W *C"], width: float) -> Float32[np.ndarray, "H W *C"]:
    """The image under a Gaussian blur of this standard deviation, which may be 0."""
    side = 2 * round(3 * width) + 1
    return cv2.GaussianBlur(image, (side, side), width).reshape(image.shape) if side > 1 else image


def sampled(
    image: Float32[np.ndarray, "H W *C"], places: Places, method: int = cv2.INTER_CUBIC
) -> Float32[np.ndarray, "h w *C"]:
    """The image interpolated at these places. Its border is repeated beyond it."""
    values = cv2.remap(image, places[0], places[1], method, borderMode=cv2.BORDER_REPLICATE)
    return values.reshape(*places.shape[1:], *image.shape[2:])


def resized(image: Float32[np.ndarray, "h w *C"], sides: tuple[int, ...]) -> Float32[np.ndarray, "H W *C"]:
    """The image on another grid over the same area: averaged if that is coarser, or else interpolated."""
    method = cv2.INTER_AREA if sides[0] < len(image) else cv2.INTER_LINEAR
    return cv2.resize(image, (sides[1], sides[0]), interpolation=method).reshape(*sides[:2], *image.shape[2:])


def gray(image: Picture) -> Plane:
    """The mean of the channels."""
    count = image.shape[-1]
    return image[..., 0] if count == 1 else image @ np.full(count, 1 / count, np.float32)


def own_places(sides: tuple[int, ...]) -> Places:
    """The place of each pixel."""
    return np.indices(sides[:2], np.float32)[::-1]


def is_inside(places: Float32[np.ndarray, "2 *shape"], sides: tuple[int, ...]) -> np.ndarray:
    """Whether each place lies in a pixel of a picture with these sides."""
    (x, y), (height, width) = places, sides[:2]
    return (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)


def thinned(image: np.ndarray) -> np.ndarray:
    """Evenly spread pixels of a picture, along one axis. The step is odd, so a mosaic keeps its colours."""
    step = int((image.shape[0] * image.shape[1] / _SAMPLED_PIXELS) ** 0.5) | 1
    return image[::step, ::step].reshape(-1, *image.shape[2:])

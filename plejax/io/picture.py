"""What every reader returns and every writer takes."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from jaxtyping import Num, Shaped
from numpy.typing import ArrayLike

FilePath = str | os.PathLike[str]
Pixels = Num[np.ndarray, "height width channels"]
Plane = Num[np.ndarray, "height width"]

# The largest camera sensors have 150 to 200 megapixels.
MAX_MEGAPIXELS = 500.0


class FileError(Exception):
    """A problem with a file, as one line that names it."""

    def __init__(self, path: FilePath, reason: str) -> None:
        super().__init__(path, reason)

    def __str__(self) -> str:
        return f"{self.args[0]}: {' '.join(self.args[1].split())}"


class Refusal(ValueError):
    """A reader's own reason not to go on, as opposed to a decoder's failure."""


class FileWarning(UserWarning):
    """Something the user should know about a file that could be processed all the same."""


def warn(message: str) -> None:
    warnings.warn(message, FileWarning, stacklevel=2)


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Turn the failures that bad data or a bad disk can cause into a `FileError` about `path`."""
    try:
        yield
    except OSError as error:
        raise FileError(path, error.strerror or str(error)) from error
    except MemoryError as error:
        raise FileError(path, "not enough memory") from error
    except (ValueError, TypeError, ArithmeticError, RuntimeError) as error:
        raise FileError(path, str(error)) from error


class Resolution(NamedTuple):
    """Pixels per inch or, when not `absolute`, per a unit that the file does not name."""

    x: float
    y: float
    absolute: bool = True

    @classmethod
    def if_valid(cls, x: SupportsFloat, y: SupportsFloat, absolute: bool = True) -> "Resolution | None":
        x, y = float(x), float(y)
        return cls(x, y, absolute) if 0 < x < math.inf and 0 < y < math.inf else None


class FitsSource(NamedTuple):
    """The header of a FITS image, the lengths of its axes beyond the first two, and the other HDUs."""

    header: Any
    leading_shape: tuple[int, ...]
    before: tuple[Any, ...]
    after: tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Picture:
    """One upright frame, with all that is carried from the input to the output."""

    pixels: Pixels
    alpha: Plane | None = None  # not premultiplied, in the pixels' dtype
    cmyk: bool = False  # amounts of ink: 0 is paper
    lossy: bool = False  # decoded from a compression that leaves ripples
    maxval: int | None = None  # white, where the file puts it below the dtype's maximum
    nodata: float | None = None  # the value that the file declares to be missing
    icc: bytes | None = None
    exif: bytes | None = None
    resolution: Resolution | None = None
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    imagej: str | None = None  # ImageJ's description of a stack's axes and units
    geotiff: tuple[tuple[Any, ...], ...] = ()
    fits: FitsSource | None = None

    @classmethod
    def of(cls, image: ArrayLike) -> "Picture":
        """An (H, W) or (H, W, C) array, without metadata. The last of two or four channels is alpha."""
        return cls(*split_alpha(_checked(image)))

    @property
    def image(self) -> Num[np.ndarray, "height width *channels"]:
        """The pixels as the tasks take them: without alpha, and (H, W) if they are gray."""
        return self.pixels[..., 0] if self.channels == 1 else self.pixels

    def with_image(self, image: ArrayLike, *, align: str = "corner") -> "Picture":
        """Other pixels with this metadata, which is rescaled if they are a zoom with this `align`."""
        from plejax.io.enlarge import enlarged  # It needs this module.

        pixels, (height, width, _) = _checked(image), self.pixels.shape
        factor = len(pixels) // height
        if pixels.shape[:2] != (factor * height, factor * width):
            raise ValueError(
                f"shape {pixels.shape} is neither the picture's, {self.pixels.shape}, nor a zoom of it"
            )
        return replace(enlarged([self], factor, align)[0] if factor > 1 else self, pixels=pixels)

    @property
    def channels(self) -> int:
        return self.pixels.shape[2]

    def samples(self) -> Num[np.ndarray, "height width *samples"]:
        """The layout that encoders take: alpha last, and no third axis for plain gray."""
        if self.alpha is not None:
            return np.dstack([self.pixels, self.alpha])
        return self.image


def _checked(image: ArrayLike) -> Pixels:
    if np.ndim(image) not in (2, 3) or not np.size(image):
        raise ValueError(f"an image has shape (H, W) or (H, W, C), not {np.shape(image)}")
    return as_pixels(np.asarray(image))


def as_pixels(samples: Shaped[np.ndarray, "height width *samples"]) -> Pixels:
    """Give decoded samples a channel axis and the machine's byte order; 1-bit data becomes 0 and 255."""
    if samples.dtype.kind == "b":
        samples = np.where(samples, np.uint8(255), np.uint8(0))
    if samples.dtype.kind not in "uif":
        raise Refusal(f"holds {samples.dtype} values; only integers and real numbers are supported")
    return np.atleast_3d(samples.astype(samples.dtype.newbyteorder("="), copy=False))


def split_alpha(samples: Pixels) -> tuple[Num[np.ndarray, "height width _"], Plane | None]:
    """Separate gray + alpha or RGB + alpha; anything else has no alpha."""
    return (samples[..., :-1], samples[..., -1]) if samples.shape[2] in (2, 4) else (samples, None)


def opaque(dtype: np.dtype) -> int:
    """The alpha of a pixel that hides what lies behind it."""
    return 1 if dtype.kind == "f" else int(np.iinfo(dtype).max)


def cast(values: Num[np.ndarray, "*shape"], dtype: np.dtype) -> Num[np.ndarray, "*shape"]:
    """Convert to `dtype`, rounding and saturating for integers."""
    if dtype.kind != "f":
        values = np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def check_size(pixels: int, limit: float, channels: int = 1, what: str = "the image") -> None:
    """Refuse more than `limit` megapixels; every four channels count as a pixel."""
    megapixels = pixels * math.ceil(channels / 4) / 1e6
    if megapixels <= 0:
        raise Refusal(f"{what} has no pixels")
    if megapixels > limit:
        raise Refusal(
            f"{what} has {megapixels:.6g} megapixels and the limit is {limit:g}; "
            "raise it with max_megapixels="
        )

"""What every reader returns and every writer takes."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from jaxtyping import Bool, Num, Shaped
from numpy.typing import ArrayLike

from plejax.spec.checks import InputWarning

FilePath = str | os.PathLike[str]
Pixels = Num[np.ndarray, "height width channels"]
Mask = Bool[np.ndarray, "height width _channels"]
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


class FileWarning(InputWarning):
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
    before: bytes = b""
    after: bytes = b""
    other_images: bool = False


class TiffSource(NamedTuple):
    """A TIFF page's tags as tifffile writes them, and how its samples were laid out."""

    tags: tuple[tuple[Any, ...], ...] = ()
    description: bytes | None = None
    byteorder: Any = "<"
    photometric: str | None = None
    planar: bool = False
    colormap: Any = None
    centimetres: bool = False


@dataclass(frozen=True, eq=False)
class Picture:
    """One upright frame, with all that is carried from the input to the output."""

    pixels: Pixels
    alpha: Plane | None = None  # not premultiplied, in the pixels' dtype
    cmyk: bool = False  # amounts of ink: 0 is paper
    lossy: bool = False  # decoded from a compression that leaves ripples
    maxval: int | None = None  # white, where the file puts it below the dtype's maximum
    unit: float = 1.0  # what one step of the file's own values has become in `pixels`
    nodata: float | None = None  # the value that the file declares to be missing, in each channel
    invalid: Mask | None = None  # missing by the file's mask band, by its codec, or in an absent tile
    bayer: str | None = None  # the pattern, if the file says that it is a mosaic
    icc: bytes | None = None
    exif: bytes | None = None
    resolution: Resolution | None = None
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    tiff: TiffSource | None = None
    fits: FitsSource | None = None
    lost: tuple[str, ...] = ()  # what the file held besides, which no output will
    history: str | None = None  # what has been done, for a format that keeps a record

    @classmethod
    def of(cls, image: ArrayLike) -> "Picture":
        """An (H, W) or (H, W, C) array, without metadata. The last of two or four channels is alpha."""
        return cls(*split_alpha(_checked(image)))

    @property
    def missing(self) -> Mask:
        """The samples that the file marks as missing, in whatever way."""
        missing = ~np.isfinite(self.pixels) | (False if self.invalid is None else self.invalid)
        return missing if self.nodata is None else missing | equals(self.pixels, self.nodata)

    @property
    def image(self) -> Num[np.ndarray, "height width *channels"]:
        """The pixels as the tasks take them: without alpha, (H, W) if gray, and masked where marked."""
        marked = self.nodata is not None or self.invalid is not None
        image = np.ma.masked_array(self.pixels, self.missing) if marked else self.pixels
        return image[..., 0] if self.channels == 1 else image

    def with_image(self, image: ArrayLike, *, align: str = "corner") -> "Picture":
        """A task's result with this metadata, rescaled if it is a zoom with this `align`.

        What a masked array masks is marked as missing.
        """
        from plejax.io.reshape import enlarged, in_colour  # It needs this module.

        pixels, (height, width, _) = _checked(image), self.pixels.shape
        factor = len(pixels) // height
        if pixels.shape[:2] != (factor * height, factor * width):
            raise ValueError(
                f"shape {pixels.shape} is neither the picture's, {self.pixels.shape}, nor a zoom of it"
            )
        picture = enlarged([self], factor, align)[0] if factor > 1 else self
        picture = in_colour(picture) if (self.channels, pixels.shape[2]) == (1, 3) else picture
        return picture.marked(pixels, np.atleast_3d(np.ma.getmaskarray(image)))  # type: ignore[arg-type]

    def marked(self, pixels: Pixels, missing: Mask) -> "Picture":
        """With these pixels, of which exactly the `missing` ones read as missing."""
        nodata, dtype = self.nodata, pixels.dtype
        if (
            nodata is not None
            and dtype.kind != "f"
            and not (nodata.is_integer() and np.iinfo(dtype).min <= nodata <= opaque(dtype))
        ):
            nodata = None
        if nodata is None and dtype.kind != "f":
            return replace(self, pixels=pixels, nodata=None, invalid=missing if missing.any() else None)
        with np.errstate(over="ignore"):
            mark = dtype.type(np.nan if nodata is None else nodata)
        if (clashing := pixels == mark).any():
            beside = (
                np.nextafter(mark, dtype.type(mark == 0))
                if dtype.kind == "f"
                else mark - 1
                if mark > 0
                else mark + 1
            )
            pixels = np.where(clashing, beside, pixels)
        invalid = missing if self.invalid is not None and missing.any() and nodata is None else None
        return replace(
            self, pixels=np.where(missing, mark, pixels) if missing.any() else pixels, invalid=invalid
        )

    @property
    def channels(self) -> int:
        return self.pixels.shape[2]

    def samples(self) -> Num[np.ndarray, "height width *samples"]:
        """The layout that encoders take: alpha last, and no third axis for plain gray."""
        if self.alpha is not None:
            return np.dstack([self.pixels, self.alpha])
        return self.pixels[..., 0] if self.channels == 1 else self.pixels


def as_colour(frames: list[Picture]) -> list[Picture]:
    """Three planes of a FITS cube as one colour picture; anything else as it is."""
    first = frames[0]
    if len(frames) != 3 or first.fits is None or first.channels > 1:
        return frames
    pixels = np.dstack([frame.pixels for frame in frames])
    return [replace(first, pixels=pixels, bayer=None, fits=first.fits._replace(leading_shape=()))]


def with_white(picture: Picture, white: int) -> Picture:
    """For whole numbers up to `white`. Fewer than 8 bits are spread to 8, which a restoration needs."""
    if white >= 255:
        return replace(picture, maxval=None if white == opaque(picture.pixels.dtype) else white)
    nodata = None if picture.nodata is None else float(np.rint(picture.nodata * 255 / white))
    return replace(
        picture,
        pixels=cast(picture.pixels * (255 / white), np.dtype(np.uint8)),
        unit=255 / white,
        nodata=nodata,
    )


def equals(pixels: Pixels, value: float) -> Mask:
    """NumPy rounds a Python float to the pixels' precision, as the file's writer did."""
    with np.errstate(over="ignore"):
        return pixels == value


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

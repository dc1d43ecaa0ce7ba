"""Reading a camera's raw file through LibRaw."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import rawpy
from jaxtyping import Float, Int
from PIL import ExifTags, Image

from plejax.io.camera import Camera
from plejax.io.codecs.dng import Periods, read_periods
from plejax.io.document import Document
from plejax.io.errors import Refusal, check_size
from plejax.io.metadata import exif
from plejax.spec.mosaic import MAX_PERIOD, pattern_name
from plejax.spec.rounding import cast

# The EXIF orientation for each of LibRaw's values of `flip`.
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)
# The colour for each of LibRaw's numbers, the last of which is a Bayer pattern's second green.
_COLOURS = np.array([0, 1, 2, 1], np.uint8)
# The matrix from linear sRGB to CIE XYZ, of IEC 61966-2-1.
_SRGB_TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
# Many sensors saturate under their stated white level. As in LibRaw, a picture's largest value is taken for
# the true level if it is above this share of the stated one.
_MIN_SATURATION_SHARE = 0.75
# Pillow's enumeration of tag numbers, under a shorter name.
_TAG = ExifTags.Base
# The tags that describe the sensor's values or the camera's own JPEG, and not the developed picture.
_SENSOR_TAGS = {_TAG.CFAPattern, _TAG.ColorSpace}
# Two threads that redirected standard error at once could leave it redirected.
_STANDARD_ERROR_LOCK = threading.Lock()


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    """The sensor's values, upright and with one black level, and the `Camera` that says what they mean."""
    with _silenced(), rawpy.RawPy() as raw, path.open("rb") as file:
        try:
            raw.open_buffer(file)
            check_size((raw.sizes.raw_height, raw.sizes.raw_width, 1), max_megapixels)
            raw.unpack()
        except rawpy.LibRawError:
            raise Refusal(
                "is a raw file that is damaged, or too new for LibRaw; if so, convert it to DNG"
            ) from None
        orientation, tags = _ORIENTATIONS[raw.sizes.flip], _exif(raw, path)
        periods = read_periods(path, (raw.sizes.top_margin, raw.sizes.left_margin))
        document = _sensor_values(raw, periods, orientation) or _interpolated_by_libraw(raw, orientation)
    return [document.with_upright_exif(tags, orientation)]


@contextmanager
def _silenced() -> Iterator[None]:
    """Drop what LibRaw's C code writes to standard error, which it does even for sound files."""
    with _STANDARD_ERROR_LOCK, ExitStack() as stack:
        with suppress(OSError):  # A program may have no standard error.
            stack.callback(os.close, kept := os.dup(2))
            stack.callback(os.dup2, kept, 2)
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), 2)
        yield


def _sensor_values(raw: Any, periods: Periods, orientation: int) -> Document | None:
    """The upright values; None unless they are gray, or red, green and blue on a grid of square pixels."""
    values, count = raw.raw_image_visible, raw.num_colors if periods.colours is None else 3
    sides, is_mosaic = values.shape[:2], values.ndim == 2 and count > 1
    is_square = raw.sizes.pixel_aspect == 1 and sides == (raw.sizes.height, raw.sizes.width)
    if not is_square or (count > 1 and raw.color_desc[:count] != b"RGB"):
        return None

    def repeated(period: np.ndarray) -> np.ndarray:
        return period.take(range(sides[0]), 0, mode="wrap").take(range(sides[1]), 1, mode="wrap")

    pattern, numbers = None, raw.raw_colors_visible[..., None] if is_mosaic else np.arange(count)
    if is_mosaic:
        colours = (
            _COLOURS[numbers]
            if periods.colours is None
            else repeated(periods.colours.astype(np.uint8))[..., None]
        )
        if (pattern := _pattern(Document(colours).turned(orientation).pixels[..., 0])) is None:
            return None
    blacks = np.array(raw.black_level_per_channel, np.int32)[numbers]
    if periods.blacks is not None:
        blacks = repeated(np.rint(periods.blacks).astype(np.int32))
    values = np.atleast_3d(values)[..., :count]
    black, white, largest = int(blacks.max()), int(raw.white_level), int(values.max())
    if white <= black:
        raise ValueError("its white level is not above its black level")
    saturation = largest if _MIN_SATURATION_SHARE < (largest - black) / (white - black) < 1 else white
    pixels = cast(values + (black - blacks), np.dtype(np.uint16))
    camera = Camera(pattern, black, white, saturation, _gains(raw, count), _to_srgb(raw, count))
    return Document(pixels, camera=camera).turned(orientation)


def _pattern(colours: Int[np.ndarray, "H W"]) -> str | None:
    """The shortest period of these colours; None if it is too long, or not of red, green and blue."""
    colours = colours[: 6 * MAX_PERIOD, : 6 * MAX_PERIOD]
    rows, columns = (
        next((lag for lag in range(1, MAX_PERIOD + 1) if np.array_equal(lines[lag:], lines[:-lag])), 0)
        for lines in (colours, colours.T)
    )
    period = colours[:rows, :columns]
    return pattern_name(np.eye(3, dtype=bool)[period]) if {*period.flat} == {0, 1, 2} else None


def _gains(raw: Any, count: int) -> Float[np.ndarray, " C"]:
    """The camera's white balance. If the file leaves it open, LibRaw's choice is taken."""
    if count == 1:
        return np.ones(1)
    if (gains := np.array(raw.camera_whitebalance[:3])).min() <= 0:
        raw.postprocess(demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR, use_camera_wb=True)
        red, green, blue, second_green = raw.auto_whitebalance
        gains = np.array([red, (green + (second_green or green)) / 2, blue])
    return gains / gains.min()


def _to_srgb(raw: Any, count: int) -> Float[np.ndarray, "C C"]:
    """The file's own colour matrix, or else LibRaw's for this camera, or else the identity."""
    if count == 3 and raw.color_matrix[0, 0] > 0:
        return np.array(raw.color_matrix[:, :3], float)
    if count == 1 or not raw.rgb_xyz_matrix.any():
        return np.eye(count)
    from_srgb = raw.rgb_xyz_matrix[:3] @ _SRGB_TO_XYZ
    return np.linalg.inv(from_srgb / from_srgb.sum(axis=1, keepdims=True))


def _interpolated_by_libraw(raw: Any, orientation: int) -> Document:
    """For an unusual sensor, LibRaw's own picture in linear sRGB."""
    pixels = raw.postprocess(
        use_camera_wb=True, no_auto_bright=True, gamma=(1, 1), output_bps=16, user_flip=0
    )
    count = pixels.shape[-1]
    return Document(
        pixels, camera=Camera(None, 0, 2**16 - 1, 2**16 - 1, np.ones(count), np.eye(count))
    ).turned(orientation)


def _exif(raw: Any, path: Path) -> exif.Tags:
    """The file's tags if it is built like a TIFF, or else its preview's, or else what LibRaw has found."""
    with path.open("rb") as file:
        tags = exif.read_from_tiff(file)
    if not tags:
        with suppress(Exception):  # A preview may be absent, or damaged in any way.
            tags = exif.descriptive(Image.open(BytesIO(raw.extract_thumb().data)).getexif())
    shot = raw.other
    found = {
        _TAG.ISOSpeedRatings: min(round(shot.iso_speed), 2**16 - 1),
        _TAG.ExposureTime: shot.shutter_speed,
        _TAG.FNumber: round(shot.aperture, 1),
        _TAG.FocalLength: shot.focal_length,
        _TAG.LensModel: raw.lens.model,
        _TAG.DateTimeOriginal: shot.timestamp.timestamp() > 0
        and shot.timestamp.strftime("%Y:%m:%d %H:%M:%S"),
    }
    stated = tags.get(ExifTags.IFD.Exif) or {tag: value for tag, value in found.items() if value}
    stated = {tag: stated[tag] for tag in stated.keys() - _SENSOR_TAGS}
    tags |= {ExifTags.IFD.Exif: stated} if stated else {}
    return {_TAG.Artist: shot.artist.encode(), **tags} if shot.artist else tags

"""The `Document` class, which every reader returns and every writer takes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plejax.io.camera import Camera
from plejax.io.errors import Refusal, check_size
from plejax.io.grid import Grid, Resolution, Zoom
from plejax.io.metadata import Metadata, exif
from plejax.io.samples import (
    Alpha,
    Mask,
    Pixels,
    as_pixels,
    equals,
    opaque,
    placeholder,
    rearranged,
    split_alpha,
    unnamed_axes,
)
from plejax.spec.axes import is_lazy
from plejax.spec.checks import each_axis, number
from plejax.spec.enlargement import read_align
from plejax.spec.rounding import cast

# The fields of `Document` that hold format-specific `Metadata`. Each is named after the format's codec.
METADATA_FIELDS = ("tiff", "fits", "nifti", "zarr")


@dataclass(frozen=True, eq=False)
class Document:
    """A picture, a volume or a series of volumes, with the metadata that is carried to an output.

    A picture is upright: its file's orientation tag has been applied. Every task takes a document in place of
    an array, and then returns one.
    """

    pixels: Pixels
    """The values, with the axes that `axes` names. For a Zarr store this is a Dask array."""
    alpha: Alpha | None = None
    """The opacity of each pixel, in the dtype of `pixels`, which are not premultiplied by it."""
    cmyk: bool = False
    """Whether the four channels are amounts of ink, so that 0 is white paper."""
    lossy: bool = False
    """Whether the pixels were decoded from a lossy compression, and so may have ringing."""
    maxval: int | None = None
    """The value of white, if it is below the dtype's maximum, such as 4095 for 12 bits."""
    unit: float = 1.0
    """The factor from the file's values to `pixels`. It is 1 unless fewer than 8 bits were scaled to 8."""
    nodata: float | None = None
    """The value that the file declares to mean "missing". It applies to each channel separately."""
    invalid: Mask | None = None
    """True for samples that are missing whatever their value, as under a mask or in an absent tile."""
    bayer: str | None = None
    """The Bayer pattern, such as "RGGB", if the file says that it is a mosaic."""
    icc: bytes | None = None
    """The ICC colour profile."""
    exif: bytes | None = None
    """The EXIF block."""
    resolution: Resolution | None = None
    """The pixel density, as for printing."""
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    """The name and the body of each colour and text chunk of a PNG."""
    tiff: Any = None
    """The `metadata.tiff.Page` of a picture from a TIFF, or the `PageStack` of a volume."""
    fits: Any = None
    """The `metadata.fits.Hdu` of an image from a FITS file."""
    lost: tuple[str, ...] = ()
    """The names of whatever else the file held that no output can keep, for a warning."""
    history: str | None = None
    """A line that says what plejax has done, which becomes a HISTORY card in FITS."""
    nifti: Any = None
    """The `metadata.nifti.Header` of an image from a NIfTI file."""
    zarr: Any = None
    """The `metadata.zarr.Node` of an image from a Zarr store."""
    axes: str = "YXC"
    """A picture has "YXC", a volume "ZYXC", a film "TYXC" and a series of volumes "TZYXC"."""
    grid: Grid | None = None
    """The size of the voxels and the position of the first, if they are known."""
    jpeg: bytes | None = None
    """The JPEG file that decodes to exactly these pixels. It is kept for its quantisation tables."""
    label_map: bool = False
    """Whether the values are the labels of regions and not intensities."""
    camera: Camera | None = None
    """For a raw file, what turns its sensor's values into a picture. Every task develops such a document."""

    @classmethod
    def of(
        cls, image: ArrayLike, *, volume: bool = False, spacing: Sequence[float] | None = None
    ) -> "Document":
        """An array as a document.

        A picture is (H, W) or (H, W, C), and the last of two or four channels is alpha. A `volume` is
        (D, H, W) or (D, H, W, C). `spacing` gives the sides of its voxels.

        Examples:
            >>> import numpy as np
            >>> import plejax
            >>> stack = plejax.io.Document.of(np.zeros((4, 8, 8)), volume=True, spacing=(3, 1, 1))
            >>> stack.axes, stack.spacing
            ('ZYXC', (3.0, 1.0, 1.0))
        """
        if volume:
            array: Any = image if is_lazy(image) else np.asarray(image)
            document = cls(as_pixels(rearranged(array, unnamed_axes(array.shape, True), "ZYXC")), axes="ZYXC")
        elif np.ndim(image) in (2, 3) and np.size(image):
            document = cls(*split_alpha(as_pixels(np.asarray(image))))
        else:
            raise ValueError(f"an image has shape (H, W) or (H, W, C), not {np.shape(image)}")
        if np.ma.is_masked(image):
            masked = np.ma.getmaskarray(image).reshape(*document.pixels.shape[:-1], -1)  # type: ignore[arg-type]
            document = document.marked(document.pixels, masked[..., : document.channels])
        return document if spacing is None else document.with_spacing(spacing)

    @property
    def channels(self) -> int:
        return self.pixels.shape[-1]

    @property
    def image_axes(self) -> str:
        """The two or three axes that are restored together, besides the channels."""
        return self.axes[:-1][-3:]

    @property
    def sides(self) -> tuple[int, ...]:
        """The lengths of the `image_axes`."""
        return self.pixels.shape[-1 - len(self.image_axes) : -1]

    @property
    def is_volume(self) -> bool:
        """Whether three axes are restored together, as in a volume or a film."""
        return len(self.image_axes) == 3

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The sides of a volume's voxels along z, y and x, in one unit; None unless the file states all."""
        sides = self.grid.sides if self.grid and self.is_volume else {}
        return tuple(map(sides.__getitem__, self.image_axes)) if set(self.image_axes) <= set(sides) else None

    @property
    def may_be_missing(self) -> bool:
        """Whether the dtype and metadata allow missing samples. Unlike `missing`, it reads no pixels."""
        return self.pixels.dtype.kind == "f" or self.nodata is not None or self.invalid is not None

    @property
    def missing(self) -> Mask:
        """True for each sample that is not finite or that the file marks as missing. It has all of `axes`."""
        missing = ~np.isfinite(self.pixels)
        missing = missing if self.invalid is None else missing | self.invalid
        return missing if self.nodata is None else missing | equals(self.pixels, self.nodata)

    @property
    def image(self) -> Any:
        """The pixels as the tasks take them: without alpha, without a channel axis if gray, and masked.

        They are masked where the file marks them as missing. Those of a Zarr store are a Dask array.
        """
        marked = self.nodata is not None or self.invalid is not None
        return as_image(self.pixels, self.missing if marked else None)

    def with_image(self, image: ArrayLike, *, align: str | None = None) -> "Document":
        """A document with this one's metadata and `image`, such as a task's result, as its pixels.

        If `image` is larger, the metadata is rescaled as for a zoom by that factor with this `align`. The
        masked values of a masked array are marked as missing.

        Examples:
            >>> import numpy as np
            >>> import plejax
            >>> stack = plejax.io.Document.of(np.zeros((4, 8, 8)), volume=True, spacing=(3, 1, 1))
            >>> stack.with_image(np.zeros((12, 8, 8))).spacing
            (1.0, 1.0, 1.0)
        """
        array: Any = image if is_lazy(image) else np.asanyarray(image)
        array = array[..., None] if array.ndim == len(self.axes) - 1 else array
        lengths = zip(self.axes, array.shape, self.pixels.shape, strict=False)
        factors = {axis: max(new / old, 1.0) for axis, new, old in lengths if axis in self.image_axes}
        zoom = Zoom(factors, read_align(align, factors.values()) == "center")
        if not array.size or array.shape[:-1] != zoom.shape(self.axes[:-1], self.pixels.shape):
            raise ValueError(
                f"shape {array.shape} is neither the document's, {self.pixels.shape}, nor a zoom of it"
            )
        document = self.developed().zoomed(zoom)
        document = document.with_channels(array.shape[-1])
        return document.marked(
            as_pixels(_masked_array_module(array).getdata(array)),
            _masked_array_module(array).getmaskarray(array),
        )

    def with_spacing(self, spacing: Sequence[float]) -> "Document":
        """A copy whose voxels have these sides, in no particular unit."""
        given = each_axis("spacing", spacing, len(self.image_axes))
        sides = {
            a: number("spacing", side, positive=True) for a, side in zip(self.image_axes, given, strict=True)
        }
        return replace(self, grid=Grid(sides, dict.fromkeys(sides, 0.0), in_header=False))

    def with_missing(self, missing: Mask) -> "Document":
        """A copy in which these samples are missing, in addition to those that already are."""
        invalid = missing if self.invalid is None else missing | self.invalid
        if is_lazy(self.pixels):
            import dask.array as da

            invalid = da.broadcast_to(da.asarray(invalid), self.pixels.shape).rechunk(self.pixels.chunks)  # type: ignore[attr-defined]
        return replace(self, invalid=np.broadcast_to(invalid, self.pixels.shape))

    def marked(self, pixels: Pixels, missing: Mask | None) -> "Document":
        """A copy with new pixels, in which the `missing` samples are marked as missing.

        The mark is `nodata` if there is one that the dtype can hold, else NaN for floats, else the `invalid`
        mask. A known sample that happens to equal `nodata` is moved to the neighbouring value.
        """
        dtype, nodata = pixels.dtype, self.nodata if _can_hold(pixels.dtype, self.nodata) else None
        missing = missing if missing is not None and (is_lazy(missing) or missing.any()) else None
        if nodata is None and dtype.kind != "f":
            return replace(self, pixels=pixels, nodata=None, invalid=missing, jpeg=None)
        with np.errstate(over="ignore"):
            mark = dtype.type(np.nan if nodata is None else nodata)
        if nodata is not None and (is_lazy(pixels) or (pixels == mark).any()):
            pixels = np.where(pixels == mark, _neighbouring_value(mark), pixels)
        pixels = pixels if missing is None else np.where(missing, mark, pixels)
        # NaN marks floats, but a file that had a mask band keeps one.
        invalid = missing if nodata is None and self.invalid is not None else None
        return replace(self, pixels=pixels, invalid=invalid, jpeg=None)

    def with_nodata(self) -> "Document":
        """A copy that marks missing samples by a value and not by the `invalid` mask.

        The value is `nodata` if there is one, else NaN for floats, else if possible an integer that no known
        sample has.
        """
        if self.invalid is None:
            return self
        nodata = self.nodata
        if nodata is None and self.pixels.dtype.kind != "f":
            nodata = _unused_value(self.pixels[~self.missing])
        return replace(self, nodata=nodata, invalid=None).marked(self.pixels, self.missing)

    def in_memory(self, max_megapixels: float = math.inf) -> "Document":
        """A copy with Dask arrays computed. Raises a `Refusal` for more than `max_megapixels`."""
        check_size(self.pixels.shape, max_megapixels)
        return self._with_arrays(np.asarray)

    def part(self, index: Any, axes: str) -> "Document":
        """A document that views the arrays at a NumPy index. `axes` names the axes that remain."""
        return replace(self._with_arrays(lambda array: array[index]), axes=axes)

    def parts(self, axes: str) -> Iterator["Document"]:
        """Iterate over the leading axes, leaving the trailing `axes`: "YXC" gives a volume's slices."""
        return (self.part(index, axes) for index in np.ndindex(self.pixels.shape[: -len(axes)]))

    def turned(self, orientation: object) -> "Document":
        """The picture turned upright by an EXIF or TIFF orientation. An invalid value is ignored."""
        if not isinstance(orientation, int) or orientation not in exif.TURNS:
            return self
        transpose, row_step, column_step = exif.TURNS[orientation]
        turned = self._with_arrays(
            lambda array: (array.swapaxes(0, 1) if transpose else array)[::row_step, ::column_step]
        )
        if transpose and (old := self.resolution):
            return replace(turned, resolution=old._replace(x=old.y, y=old.x))
        return turned

    def with_exif(self, block: bytes | None) -> "Document":
        """The picture with this EXIF block attached and its orientation applied, if it can be parsed."""
        if not block or (found := exif.parse(block, self.pixels.shape)) is None:
            return self
        resolution, lost = self.resolution or found.resolution, self.lost + found.lost
        return replace(self, exif=found.block, resolution=resolution, lost=lost).turned(found.orientation)

    def with_upright_exif(self, tags: dict[int, Any], orientation: object) -> "Document":
        """A picture that `orientation` has already turned upright, with the EXIF tags of its stored form."""
        return replace(self, exif=exif.upright_block(tags, orientation, self.pixels.shape))

    def as_linear(self) -> "Document":
        """A raw file's document that is developed without the white balance, the matrix and the curve."""
        if self.camera is None:
            raise ValueError("is no camera's raw file, so it cannot be developed with linear=True")
        return replace(self, camera=self.camera._replace(linear=True))

    def developed(self) -> "Document":
        """For a raw file, a copy with the shape and metadata of its picture, and placeholders for pixels."""
        if self.camera is None:
            return self
        shape = (*self.pixels.shape[:-1], len(self.camera.gains))
        invalid = None if self.invalid is None else np.broadcast_to(self.invalid, shape)
        return replace(self, pixels=placeholder(shape, np.uint16), invalid=invalid, camera=None)

    def with_white(self, white: int) -> "Document":
        """A copy for integer pixels that range from 0 to `white`.

        A range of less than 8 bits is scaled to 0..255, since a restoration needs the levels in between.
        """
        if white >= 255:
            return replace(self, maxval=None if white == opaque(self.pixels.dtype) else white)
        nodata = None if self.nodata is None else float(np.rint(self.nodata * 255 / white))
        pixels = cast(self.pixels * (255 / white), np.dtype(np.uint8))
        return replace(self, pixels=pixels, unit=255 / white, nodata=nodata)

    def zoomed(self, zoom: Zoom, memo: dict[int, Metadata] | None = None) -> "Document":
        """A copy with the shape and metadata of the zoomed image, and placeholders for pixels and mask.

        `memo` maps the `id` of a metadata object to its zoomed version. Frames that share their metadata, as
        those of a FITS cube do, pass the same `memo` so that it is rescaled only once.
        """
        if (shape := zoom.shape(self.axes, self.pixels.shape)) == self.pixels.shape:
            return self
        memo = {} if memo is None else memo
        memo |= {
            id(header): header.zoomed(zoom) for header in self.metadata().values() if id(header) not in memo
        }
        rescaled: dict[str, Any] = {name: memo[id(header)] for name, header in self.metadata().items()}
        return replace(
            replace(self, **rescaled),
            pixels=placeholder(shape, self.pixels.dtype),
            invalid=None if self.invalid is None else placeholder(shape, bool),
            alpha=None if self.alpha is None else _zoomed_alpha(self.alpha, self.axes[:-1], zoom),
            bayer=None,
            exif=self.exif and exif.zoomed(self.exif, zoom),
            resolution=self.resolution and self.resolution.zoomed(zoom),
            grid=self.grid and self.grid.zoomed(zoom),
        )

    def with_channels(self, count: int) -> "Document":
        """A copy with `count` channels of placeholders, without the metadata of the old channels."""
        if count == self.channels:
            return self
        return replace(
            self,
            pixels=placeholder((*self.pixels.shape[:-1], count), self.pixels.dtype),
            bayer=None,
            cmyk=False,
            tiff=self.tiff and self.tiff.with_other_channels(),
            zarr=self.zarr and self.zarr.with_other_channels(),
        )

    def for_error_bars(self) -> "Document":
        """A document for this one's error bars: float32 placeholders, and the metadata that locates them."""
        return Document(
            placeholder(self.pixels.shape, np.float32),
            resolution=self.resolution,
            history=f"{self.history}: standard deviations",
            axes=self.axes,
            grid=self.grid,
            **{name: header.place_only() for name, header in self.metadata().items()},  # type: ignore[arg-type]
        )

    def samples(self) -> Any:
        """The layout that encoders take: alpha as the last channel, and no channel axis for plain gray."""
        if self.alpha is not None:
            return np.concatenate([self.pixels, self.alpha[..., None]], axis=-1)
        return as_image(self.pixels, None)

    def metadata(self) -> dict[str, Metadata]:
        """The format-specific metadata that is present, keyed by its name in `METADATA_FIELDS`."""
        return {name: header for name in METADATA_FIELDS if (header := getattr(self, name))}

    def _with_arrays(self, change: Callable[[Any], Any]) -> "Document":
        """A copy with `change` applied to the pixels, the alpha and the `invalid` mask."""
        arrays = {name: getattr(self, name) for name in ("pixels", "alpha", "invalid")}
        return replace(self, **{name: change(array) for name, array in arrays.items() if array is not None})


def as_image(pixels: Pixels, missing: Mask | None) -> Any:
    """The pixels as a task takes them: masked where `missing`, and without a channel axis if gray.

    A masked array is used because every task accepts one, while only `inpaint` has a `missing` argument.
    """
    image = pixels if missing is None else _masked_array_module(pixels).masked_array(pixels, missing)
    return image[..., 0] if pixels.shape[-1] == 1 else image


def stacked(frames: Sequence[Document], pages: np.ndarray | None = None) -> Document:
    """Stack pictures into one volume, which has the first picture's metadata.

    `pages[t, z, c]` is the index of the frame that holds this time point, slice and channel. Without it, each
    frame is one slice.
    """
    first = frames[0]
    if len({(frame.pixels.shape, frame.pixels.dtype, frame.alpha is None) for frame in frames}) > 1:
        raise Refusal("its frames differ in size or type, so they are no volume")
    numbers = np.arange(len(frames)).reshape(1, -1, 1) if pages is None else pages
    axes = "".join(axis for axis, length in zip("TZ", numbers.shape, strict=False) if length > 1) + "YXC"

    def gathered(planes: list[np.ndarray]) -> np.ndarray:
        height, width, samples = planes[0].shape
        array = np.empty((*numbers.shape[:2], height, width, numbers.shape[2], samples), planes[0].dtype)
        for (time, depth, channel), page in np.ndenumerate(numbers):
            array[time, depth, :, :, channel] = planes[page]
        return rearranged(array.reshape(*array.shape[:4], -1), "TZYXC", axes)

    alphas = [frame.alpha[..., None] for frame in frames if frame.alpha is not None]
    # Frames with different no-data values need a mask. The values are compared as strings because NaN != NaN.
    needs_mask = any(frame.invalid is not None or str(frame.nodata) != str(first.nodata) for frame in frames)
    return replace(
        first,
        pixels=gathered([frame.pixels for frame in frames]),
        alpha=gathered(alphas).max(axis=-1) if alphas else None,
        invalid=gathered([frame.missing for frame in frames]) if needs_mask else None,
        bayer=None,
        axes=axes,
    )


def as_colour(frames: list[Document]) -> list[Document]:
    """Merge the frames of a FITS cube of three planes into one colour picture; return others unchanged."""
    first = frames[0]
    if len(frames) != 3 or first.fits is None or first.channels > 1:
        return frames
    pixels = np.dstack([frame.pixels for frame in frames])
    return [replace(first, pixels=pixels, bayer=None, grid=None, fits=first.fits._replace(leading_shape=()))]


def _masked_array_module(array: Any) -> Any:
    """`dask.array.ma` for a Dask array, and `numpy.ma` for any other."""
    if not is_lazy(array):
        return np.ma
    import dask.array as da

    return da.ma


def _can_hold(dtype: np.dtype, value: float | None) -> bool:
    if value is None or dtype.kind == "f":
        return True
    return value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _unused_value(known: np.ndarray) -> float:
    """The lowest integer of the dtype that `known` does not contain, or the lowest of all if none is free."""
    limits, used = np.iinfo(known.dtype), np.unique(known)
    # A no-data value is kept as a float, which cannot tell large 64-bit integers apart, so it is chosen
    # within 32 bits.
    lowest = max(limits.min, np.iinfo(np.int32).min)
    free = np.setdiff1d(np.arange(lowest, min(lowest + len(used), limits.max) + 1), used)
    return float(free[0] if len(free) else lowest)


def _neighbouring_value(mark: Any) -> Any:
    """The next representable value from `mark` towards zero, or the next above it if `mark` is zero."""
    if mark.dtype.kind == "f":
        return np.nextafter(mark, mark.dtype.type(mark == 0))
    return mark - 1 if mark > 0 else mark + 1


def _zoomed_alpha(alpha: Alpha, axes: str, zoom: Zoom) -> np.ndarray:
    """The alpha channel interpolated onto the zoomed grid."""
    from scipy import ndimage

    steps = 1 / np.array([zoom.factor(axis) for axis in axes])
    start = -steps * [zoom.from_centre(axis) for axis in axes]
    # The interpolation is linear, because a sharper filter would ring and open holes beside opaque edges.
    values = ndimage.affine_transform(
        alpha.astype(np.float64),
        np.diag(steps),
        start,
        zoom.shape(axes, alpha.shape),
        order=1,
        mode="nearest",
    )
    return cast(values, alpha.dtype)

"""What every reader returns and every writer takes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plejax.io.errors import Refusal, check_size
from plejax.io.grid import Grid, Resolution, Zoom
from plejax.io.metadata import Metadata, exif
from plejax.io.samples import (
    Alpha,
    Mask,
    Pixels,
    as_pixels,
    cast,
    equals,
    opaque,
    placeholder,
    rearranged,
    split_alpha,
    unnamed_axes,
)
from plejax.spec.axes import is_lazy
from plejax.spec.checks import choice, each_axis, number

# The fields that hold a format's own `Metadata`, each named after the format's codec.
METADATA_FIELDS = ("tiff", "fits", "nifti", "zarr")


@dataclass(frozen=True, eq=False)
class Document:
    """An upright picture, a volume or a series of volumes, with all that is carried to an output.

    Every task takes a document in place of an array, and then returns one.
    """

    pixels: Pixels
    """With the axes that `axes` names. Those of a Zarr store are a Dask array."""
    alpha: Alpha | None = None  # not premultiplied, in the pixels' dtype
    cmyk: bool = False  # amounts of ink: 0 is paper
    lossy: bool = False  # decoded from a compression that leaves ripples
    maxval: int | None = None  # white, where the file puts it below the dtype's maximum
    unit: float = 1.0  # what one step of the file's own values has become in `pixels`
    nodata: float | None = None  # the value that the file declares to be missing, in each channel
    invalid: Mask | None = None  # missing whatever the value: by a mask, by the codec, or in an absent tile
    bayer: str | None = None  # the pattern, if the file says that it is a mosaic
    icc: bytes | None = None
    exif: bytes | None = None
    resolution: Resolution | None = None
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    tiff: Any = None
    fits: Any = None
    lost: tuple[str, ...] = ()  # what the file held besides, which no output will
    history: str | None = None  # what has been done, for a format that keeps a record
    nifti: Any = None
    zarr: Any = None
    axes: str = "YXC"
    """A picture has "YXC", a volume "ZYXC", a film "TYXC" and a series of volumes "TZYXC"."""
    grid: Grid | None = None
    jpeg: bytes | None = None  # the JPEG file that holds exactly these pixels, for its quantisation tables
    label_map: bool = False  # the values name regions, and are no intensities

    @classmethod
    def of(
        cls, image: ArrayLike, *, volume: bool = False, spacing: Sequence[float] | None = None
    ) -> "Document":
        """An array as a document.

        A picture is (H, W) or (H, W, C), and the last of two or four channels is alpha. A `volume` is
        (D, H, W) or (D, H, W, C). `spacing` gives the sides of its voxels.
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
    def is_volume(self) -> bool:
        """Whether it is restored with three-dimensional patches, as a film is too."""
        return len(self.image_axes) == 3

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The sides of a volume's voxels along z, y and x, in one unit, if the file states them all."""
        sides = self.grid.sides if self.grid and self.is_volume else {}
        return tuple(map(sides.__getitem__, self.image_axes)) if set(self.image_axes) <= set(sides) else None

    @property
    def may_be_missing(self) -> bool:
        """False if the type and the metadata alone show that nothing is, which spares reading a store."""
        return self.pixels.dtype.kind == "f" or self.nodata is not None or self.invalid is not None

    @property
    def missing(self) -> Mask:
        """The samples that the file marks as missing, in whatever way."""
        missing = ~np.isfinite(self.pixels)
        missing = missing if self.invalid is None else missing | self.invalid
        return missing if self.nodata is None else missing | equals(self.pixels, self.nodata)

    @property
    def image(self) -> Any:
        """The pixels as the tasks take them: without alpha, without a channel axis if gray, and masked."""
        marked = self.nodata is not None or self.invalid is not None
        return as_image(self.pixels, self.missing if marked else None)

    def with_image(self, image: ArrayLike, *, align: str = "corner") -> "Document":
        """A task's result with this metadata, rescaled if it is a zoom with this `align`.

        What a masked array masks is marked as missing.
        """
        array: Any = image if is_lazy(image) else np.asanyarray(image)
        array = array[..., None] if array.ndim == len(self.axes) - 1 else array
        lengths = zip(self.axes, array.shape, self.pixels.shape, strict=False)
        factors = {axis: new // old for axis, new, old in lengths if axis in self.image_axes}
        zoom = Zoom(factors, choice("align", align, ("corner", "center")) == "center")
        if not array.size or array.shape[:-1] != zoom.shape(self.axes[:-1], self.pixels.shape):
            raise ValueError(
                f"shape {array.shape} is neither the document's, {self.pixels.shape}, nor a zoom of it"
            )
        document = self.zoomed(zoom)
        document = document.with_channels(array.shape[-1])
        return document.marked(
            as_pixels(_masked_arrays(array).getdata(array)), _masked_arrays(array).getmaskarray(array)
        )

    def with_spacing(self, spacing: Sequence[float]) -> "Document":
        """With these sides of a voxel, in no particular unit."""
        given = each_axis("spacing", spacing, len(self.image_axes))
        sides = {
            a: number("spacing", side, positive=True) for a, side in zip(self.image_axes, given, strict=True)
        }
        return replace(self, grid=Grid(sides, dict.fromkeys(sides, 0.0), in_header=False))

    def with_missing(self, missing: Mask) -> "Document":
        """With these samples missing too."""
        invalid = missing if self.invalid is None else missing | self.invalid
        if is_lazy(self.pixels):
            import dask.array as da

            invalid = da.broadcast_to(da.asarray(invalid), self.pixels.shape).rechunk(self.pixels.chunks)  # type: ignore[attr-defined]
        return replace(self, invalid=np.broadcast_to(invalid, self.pixels.shape))

    def marked(self, pixels: Pixels, missing: Mask | None) -> "Document":
        """With these pixels, of which exactly the `missing` ones read as missing."""
        dtype, nodata = pixels.dtype, self.nodata if _can_hold(pixels.dtype, self.nodata) else None
        missing = missing if missing is not None and (is_lazy(missing) or missing.any()) else None
        if nodata is None and dtype.kind != "f":
            return replace(self, pixels=pixels, nodata=None, invalid=missing, jpeg=None)
        with np.errstate(over="ignore"):
            mark = dtype.type(np.nan if nodata is None else nodata)
        if nodata is not None and (is_lazy(pixels) or (pixels == mark).any()):
            pixels = np.where(pixels == mark, _next_value(mark), pixels)
        pixels = pixels if missing is None else np.where(missing, mark, pixels)
        # NaN marks floats, but a file that had a mask band keeps one.
        invalid = missing if nodata is None and self.invalid is not None else None
        return replace(self, pixels=pixels, invalid=invalid, jpeg=None)

    def with_nodata(self) -> "Document":
        """With a value in place of its mask: NaN, or if possible a whole number that no known pixel has."""
        if self.invalid is None:
            return self
        nodata = self.nodata
        if nodata is None and self.pixels.dtype.kind != "f":
            nodata = _unused_value(self.pixels[~self.missing])
        return replace(self, nodata=nodata, invalid=None).marked(self.pixels, self.missing)

    def in_memory(self, limit: float = math.inf) -> "Document":
        """With NumPy arrays, if that is at most `limit` megapixels."""
        check_size(self.pixels.shape, limit)
        return self._with_arrays(np.asarray)

    def part(self, index: Any, axes: str) -> "Document":
        """A view of the pixels at a NumPy index, which leaves these axes."""
        return replace(self._with_arrays(lambda array: array[index]), axes=axes)

    def parts(self, axes: str) -> Iterator["Document"]:
        """All views with just these last axes, such as each picture of a volume for "YXC"."""
        return (self.part(index, axes) for index in np.ndindex(self.pixels.shape[: -len(axes)]))

    def turned(self, orientation: object) -> "Document":
        """A picture after its EXIF or TIFF orientation. Like viewers, this ignores undefined values."""
        if not isinstance(orientation, int) or orientation not in exif.TURNS:
            return self
        transpose, down, across = exif.TURNS[orientation]
        turned = self._with_arrays(
            lambda array: (array.swapaxes(0, 1) if transpose else array)[::down, ::across]
        )
        if transpose and (old := self.resolution):
            return replace(turned, resolution=old._replace(x=old.y, y=old.x))
        return turned

    def with_exif(self, block: bytes | None) -> "Document":
        """A picture with this EXIF block, and turned upright by it, as far as the block can be parsed."""
        if not block or (found := exif.parse(block, self.pixels.shape)) is None:
            return self
        resolution, lost = self.resolution or found.resolution, self.lost + found.lost
        return replace(self, exif=found.block, resolution=resolution, lost=lost).turned(found.orientation)

    def with_white(self, white: int) -> "Document":
        """For whole numbers up to `white`. Fewer than 8 bits are spread to 8, which a restoration needs."""
        if white >= 255:
            return replace(self, maxval=None if white == opaque(self.pixels.dtype) else white)
        nodata = None if self.nodata is None else float(np.rint(self.nodata * 255 / white))
        pixels = cast(self.pixels * (255 / white), np.dtype(np.uint8))
        return replace(self, pixels=pixels, unit=255 / white, nodata=nodata)

    def zoomed(self, zoom: Zoom, memo: dict[int, Metadata] | None = None) -> "Document":
        """On the enlarged grid, with placeholders for the pixels and their marks.

        Frames that share their metadata, as a FITS cube's do, rescale it once by sharing a `memo`.
        """
        if (shape := zoom.shape(self.axes, self.pixels.shape)) == self.pixels.shape:
            return self
        memo = {} if memo is None else memo
        memo |= {id(own): own.zoomed(zoom) for own in self.metadata().values() if id(own) not in memo}
        rescaled: dict[str, Any] = {name: memo[id(own)] for name, own in self.metadata().items()}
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
        """With placeholders for this many channels, and without the metadata that describes the old ones."""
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
        """Placeholder floats at the same places in space, on the sky or on the ground, with nothing else."""
        return Document(
            placeholder(self.pixels.shape, np.float32),
            resolution=self.resolution,
            history=f"{self.history}: standard deviations",
            axes=self.axes,
            grid=self.grid,
            **{name: own.place_only() for name, own in self.metadata().items()},  # type: ignore[arg-type]
        )

    def samples(self) -> Any:
        """The layout that encoders take: alpha as the last channel, and no channel axis for plain gray."""
        if self.alpha is not None:
            return np.concatenate([self.pixels, self.alpha[..., None]], axis=-1)
        return as_image(self.pixels, None)

    def metadata(self) -> dict[str, Metadata]:
        """The formats' own metadata, by the name of their codec."""
        return {name: own for name in METADATA_FIELDS if (own := getattr(self, name))}

    def _with_arrays(self, change: Callable[[Any], Any]) -> "Document":
        arrays = {name: getattr(self, name) for name in ("pixels", "alpha", "invalid")}
        return replace(self, **{name: change(array) for name, array in arrays.items() if array is not None})


def as_image(pixels: Pixels, missing: Mask | None) -> Any:
    """A masked array tells every task, not only inpainting, what is missing."""
    image = pixels if missing is None else _masked_arrays(pixels).masked_array(pixels, missing)
    return image[..., 0] if pixels.shape[-1] == 1 else image


def stacked(frames: Sequence[Document], pages: np.ndarray | None = None) -> Document:
    """Pictures as a volume, with the first one's metadata.

    `pages[t, z, c]` is the number of the frame that holds this time point, slice and channel.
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
    by_mask = any(frame.invalid is not None or str(frame.nodata) != str(first.nodata) for frame in frames)
    return replace(
        first,
        pixels=gathered([frame.pixels for frame in frames]),
        alpha=gathered(alphas).max(axis=-1) if alphas else None,
        invalid=gathered([frame.missing for frame in frames]) if by_mask else None,
        bayer=None,
        axes=axes,
    )


def as_colour(frames: list[Document]) -> list[Document]:
    """Three planes of a FITS cube as one colour picture; anything else as it is."""
    first = frames[0]
    if len(frames) != 3 or first.fits is None or first.channels > 1:
        return frames
    pixels = np.dstack([frame.pixels for frame in frames])
    return [replace(first, pixels=pixels, bayer=None, grid=None, fits=first.fits._replace(leading_shape=()))]


def _masked_arrays(array: Any) -> Any:
    """The module that makes masked arrays of this kind."""
    if not is_lazy(array):
        return np.ma
    import dask.array as da

    return da.ma


def _can_hold(dtype: np.dtype, value: float | None) -> bool:
    if value is None or dtype.kind == "f":
        return True
    return value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


def _unused_value(known: np.ndarray) -> float:
    limits, used = np.iinfo(known.dtype), np.unique(known)
    # Beyond 32 bits, the float that states the value could not tell it from its neighbours.
    lowest = max(limits.min, np.iinfo(np.int32).min)
    free = np.setdiff1d(np.arange(lowest, min(lowest + len(used), limits.max) + 1), used)
    return float(free[0] if len(free) else lowest)


def _next_value(mark: Any) -> Any:
    """One step from the no-data value towards zero, or up from zero itself."""
    if mark.dtype.kind == "f":
        return np.nextafter(mark, mark.dtype.type(mark == 0))
    return mark - 1 if mark > 0 else mark + 1


def _zoomed_alpha(alpha: Alpha, axes: str, zoom: Zoom) -> np.ndarray:
    from scipy import ndimage

    steps = 1 / np.array([zoom.factor(axis) for axis in axes])
    start = -steps * [zoom.from_centre(axis) for axis in axes]
    # Linear, because a sharper filter would ring and open holes beside opaque edges.
    values = ndimage.affine_transform(
        alpha.astype(np.float64),
        np.diag(steps),
        start,
        zoom.shape(axes, alpha.shape),
        order=1,
        mode="nearest",
    )
    return cast(values, alpha.dtype)

"""The tags of a TIFF page that are carried to the output, and the order of a stack's pages."""

import re
from typing import Any, NamedTuple

import numpy as np
import tifffile
from jaxtyping import Int

from plejax.io.errors import Refusal, warn
from plejax.io.grid import Zoom
from plejax.io.metadata import descriptions, exif, geotiff
from plejax.spec.axes import stretched

# The Orientation tag, which is carried only if the pixels are not turned upright on reading.
ORIENTATION = 274
# The tag of the XMP packet, from which the copies of the size and orientation are removed.
_XMP = 700
# GDAL's tag for XML with each band's scale, offset, name and statistics.
_GDAL_METADATA = 42112
# GDAL's tag for the value that marks missing samples.
_GDAL_NODATA = 42113
# ImageJ's tag for binary metadata, such as slice labels, selections and overlays.
_IMAGEJ_DATA = 50839
# Both of ImageJ's tags, which are kept or dropped together. The first holds the byte counts of the second.
_IMAGEJ_TAGS = (50838, _IMAGEJ_DATA)
# TIFF's code for the data type float64, in which rescaled georeferencing is written.
_DOUBLE_TYPE = 12
# The tags that are copied to a TIFF output, and what a warning calls each if it is lost. They can be copied
# because none holds an offset into the file.
_CARRIED_TAGS = {
    **dict.fromkeys(geotiff.TAGS, "georeferencing"),
    _GDAL_METADATA: "scale, offset and band names",
    **dict.fromkeys(_IMAGEJ_TAGS, "ImageJ metadata"),
    **dict.fromkeys((269, 271, 272, 285, 297, 306, 315, 316, _XMP, 33432, 33723, 37395, 51123), "text tags"),
}
# The tags that describe how the samples were stored, or that the writer produces anew. They are dropped
# without a warning.
_STRUCTURAL_TAGS = {
    *range(254, 269),
    270,
    *range(273, 285),
    *range(292, 297),
    305,
    *range(317, 348),
    *range(512, 533),
    *range(32995, 32999),
    *exif.DIRECTORIES,
    34675,
    _GDAL_NODATA,
    50674,
}

Tag = tuple[Any, ...]
"""A tag as tifffile's `extratags` takes it: (code, data type, count, value, write once)."""


def read_tags(page: tifffile.TiffPage, with_orientation: bool) -> tuple[tuple[Tag, ...], tuple[str, ...]]:
    """The page's tags that are copied to the output, and the names of those that are lost."""
    carried: list[Tag] = []
    for tag in page.tags:
        if tag.code in geotiff.PLACEMENT or tag.code == geotiff.GEO_KEYS:
            values = tuple(np.ravel(tag.value).tolist())
            carried.append((tag.code, tag.dtype, len(values), values, False))
        elif tag.code in _CARRIED_TAGS or (tag.code == ORIENTATION and with_orientation):
            code, data_type, count, data = tag.astuple()[:4]
            if code == _GDAL_METADATA:  # A restored picture has other statistics.
                data = re.sub(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>', b"", data)
            elif code == _XMP:
                data = exif.without_geometry(data)
            carried.append(
                (code, data_type, len(data) if code in (_GDAL_METADATA, _XMP) else count, data, False)
            )
    lost = (
        f"TIFF tag {tag.name}" for tag in page.tags if tag.code not in {*_CARRIED_TAGS, *_STRUCTURAL_TAGS}
    )
    return tuple({tag[0]: tag for tag in carried}.values()), tuple(lost)


def nodata_tags(nodata: float | None) -> list[Tag]:
    """GDAL's tag for the value that marks missing samples, if there is one."""
    return [] if nodata is None else [(_GDAL_NODATA, 2, 0, f"{nodata:.17g}", False)]


class Page(NamedTuple):
    """A page's tags, and how its samples were laid out."""

    tags: tuple[Tag, ...] = ()
    description: bytes | None = None
    byteorder: Any = "<"
    photometric: str | None = None
    """tifffile's name of the photometric interpretation to write; None to choose it from the channels."""
    planar: bool = False
    """Whether each channel was stored as a separate plane."""
    colormap: Any = None
    centimetres: bool = False
    """Whether the resolution was stated per centimetre."""
    shape: tuple[int, ...] = ()
    """The page's height and width as they were stored, before any turn."""
    dtype: np.dtype | None = None
    page_count: int = 1
    """The number of full-size pages in the file. A description of axes is true only for that number."""

    @property
    def channel_pages(self) -> int:
        """How many pages the channels are spread over, as for a `PageStack`."""
        return 1

    @property
    def describes_axes(self) -> bool:
        """Whether the description is of a kind that arranges the file's pages along axes."""
        text = self.description or b""
        return descriptions.is_ome(text) or descriptions.is_imagej(text) or bool(descriptions.shaped(text))

    def names(self) -> list[str]:
        found = [
            *(_CARRIED_TAGS.get(tag[0]) for tag in self.tags),
            self.description and descriptions.name(self.description),
        ]
        return list(dict.fromkeys(name for name in found if isinstance(name, str)))

    def zoomed(self, zoom: Zoom) -> "Page":
        """The page with its georeferencing, description and shape rescaled."""
        values = {tag[0]: tag[3] for tag in self.tags}
        placed = {
            code: (code, _DOUBLE_TYPE, len(new), new, False)
            for code, new in geotiff.zoomed(values, zoom).items()
        }
        # ImageJ's metadata begins with a four-letter code for each kind of entry, in either byte order.
        kinds = values.get(_IMAGEJ_DATA, b"")[:100]
        if re.search(rb"roi | ior|over|revo", kinds):
            warn("ImageJ's selections and overlays are not rescaled")
        if re.search(rb"labl|lbal", kinds) and zoom.factor("T") * zoom.factor("Z") > 1:
            warn("ImageJ's slice labels are not rescaled")
        return self._replace(
            tags=tuple(placed.get(tag[0], tag) for tag in self.tags),
            description=self.description and descriptions.zoomed(self.description, zoom, self.shape),
            shape=zoom.shape("YX", self.shape),
        )

    def place_only(self) -> "Page":
        tags = tuple(tag for tag in self.tags if tag[0] in (*geotiff.TAGS, ORIENTATION))
        return Page(tags, byteorder=self.byteorder, centimetres=self.centimetres)

    def with_other_channels(self) -> "Page":
        """The page without the metadata that describes its channels, for a result such as a demosaicing."""
        stale = Page(
            tuple(tag for tag in self.tags if tag[0] in (_GDAL_METADATA, *_IMAGEJ_TAGS)), self.description
        )
        if stale.names():
            warn(f"the input's {' and '.join(stale.names())} would not fit other channels, and is left out")
        return Page(tuple(tag for tag in self.tags if tag not in stale.tags), None, self.byteorder)

    def without_layout(self) -> "Page":
        """The page without the description and the ImageJ tags, which describe the whole file's layout."""
        return self._replace(
            tags=tuple(tag for tag in self.tags if tag[0] not in _IMAGEJ_TAGS), description=None
        )


class PageStack(NamedTuple):
    """The pages of a volume."""

    pages: tuple[Page, ...]
    numbers: Int[np.ndarray, "T Z C"]
    """The index of the page that holds each time point, slice and channel."""
    order: str
    """T, Z and C in the order of dimensions that the description states, slowest first."""

    @classmethod
    def read(cls, file: tifffile.TiffFile, pages: tuple[Page, ...]) -> "PageStack":
        """Arrange the pages along T, Z and C as tifffile's first series does, or else as slices along Z."""
        series = file.series[0]
        axes = [
            (axis, length)
            for axis, length in zip(series.axes, series.shape, strict=True)
            if axis not in "YXS"
        ]
        numbers = np.arange(len(pages))
        if series.kind == "ome":
            # TiffData may put any plane on any page.
            indices = [
                page.index if page is not None and page.parent is file else -1 for page in series.pages
            ]
            if -1 in indices or not len(set(indices)) == len(indices) == len(pages):
                raise Refusal("holds several OME images, or a part of one; save one whole image to a file")
            numbers = np.argsort(np.argsort(indices))
        elif np.prod([length for _, length in axes]) != len(pages):
            axes = [("Z", len(pages))]
        spare = [axis for axis in "ZT" if axis not in dict(axes)]
        if sum(axis not in "TZC" for axis, _ in axes) > len(spare):
            raise Refusal(f"has the axes {series.axes}, which are more than time, depth and channels")
        # Axes not named T, Z or C take the letters that are still free, fastest axis first: Z, and then T.
        named = [(axis if axis in "TZC" else spare.pop(0), length) for axis, length in reversed(axes)]
        lengths = {axis: 1 for axis in "TZC" if axis not in dict(named)} | dict(reversed(named))
        return cls(pages, _page_table(numbers, lengths), "".join(lengths))

    @property
    def channel_pages(self) -> int:
        """How many pages the channels of one plane are spread over."""
        return self.numbers.shape[2]

    def names(self) -> list[str]:
        return self.pages[0].names()

    def zoomed(self, zoom: Zoom) -> "PageStack":
        """The stack with every page rescaled. A page that is new along T or Z copies an old page's tags."""
        if zoom.factor("T") * zoom.factor("Z") == 1:
            return self._replace(pages=tuple(page.zoomed(zoom) for page in self.pages))
        nearest = stretched(self.numbers, zoom.shape("TZ", self.numbers.shape))
        lengths = {axis: nearest.shape["TZC".index(axis)] for axis in self.order}
        numbers = _page_table(np.arange(nearest.size), lengths)
        later = [page.without_layout().zoomed(zoom) for page in self.pages]
        pages = (
            self.pages[0].zoomed(zoom),
            *(later[old] for old in nearest.flat[np.argsort(numbers, None)[1:]]),
        )
        return PageStack(pages, numbers, self.order)

    def place_only(self) -> Page:
        return self.pages[0].place_only()

    def with_other_channels(self) -> Page:
        return self.pages[0].with_other_channels()


def first_page(metadata: Page | PageStack | None) -> Page | None:
    """The first page in a document's `tiff`, which is the one that holds the file's description."""
    return metadata.pages[0] if isinstance(metadata, PageStack) else metadata


def _page_table(numbers: Int[np.ndarray, " pages"], lengths: dict[str, int]) -> Int[np.ndarray, "T Z C"]:
    """Reshape page indices that run through the axes of `lengths`, slowest first, into a (T, Z, C) table."""
    return numbers.reshape(tuple(lengths.values())).transpose([list(lengths).index(axis) for axis in "TZC"])

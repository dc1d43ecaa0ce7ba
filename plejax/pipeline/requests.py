"""Requests for a task on documents, and the shapes and metadata of the results before they are computed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float

import plejax
from plejax.io.document import Document
from plejax.io.errors import check_size, warn
from plejax.io.grid import Zoom
from plejax.io.metadata import exif
from plejax.io.samples import Mask, equals, placeholder
from plejax.spec.enlargement import read_enlargement
from plejax.spec.mosaic import pattern_name, read_pattern


@dataclass(frozen=True, eq=False)
class ChannelKernels:
    """A `psf` that differs between the channels, which are therefore restored one by one."""

    kernels: tuple[Float[np.ndarray, "..."], ...]


@dataclass(frozen=True)
class Request:
    """A task by its name, with its keywords. Noise is stated in the file's own values."""

    task: str
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """`psf` may also be `ChannelKernels`, "auto" to find any kind of blur, or "gaussian" to find a width."""
    keep_missing: bool = False
    uncertainty: bool = False
    nodata: float | None = None
    """The user's no-data value. It marks the pixels that stay missing if the document has none itself."""
    defects: Mask | None = None
    """For `restore` on one picture or volume, its defects in the shape of its pixels. No more are sought."""

    @property
    def preset(self) -> str:
        """The name of the preset."""
        preset = self.keywords.get("preset", "balanced")
        return getattr(preset, "name", preset)

    @property
    def needs_memory(self) -> bool:
        """Whether the whole image must be in memory, because the task cannot run block by block."""
        return (
            self.task in ("demosaic", "restore")
            or self.uncertainty
            or bool(self.keywords.get("texture"))
            or isinstance(self.keywords.get("psf"), str)
            or getattr(self.keywords.get("psf"), "ndim", 0) == 4
        )

    def zoom(self, document: Document) -> Zoom:
        """The task's zoom along the document's image axes. For any task but `zoom` its factors are 1."""
        given = self.keywords if self.task == "zoom" else {"factor": 1}
        enlargement = read_enlargement(document.sides, *map(given.get, ("factor", "size", "align")))
        factors = dict(zip(document.image_axes, enlargement.factors, strict=True))
        return Zoom(factors, enlargement.align == "center")


def along_space(value: Any, neutral: float, document: Document) -> Any:
    """Expand a single factor or width to (`neutral`, value, value) for a film, so that time is left alone.

    For any other document, and for a value for each axis, `value` is returned as it is.
    """
    return (neutral, value, value) if np.ndim(value) == 0 and document.image_axes[0] == "T" else value


def size_along_space(size: Any, document: Document) -> Any:
    """Expand a size for a film, so that its number of frames stays unless the size states another."""
    if (
        document.image_axes[0] != "T"
        or not hasattr(size, "__len__")
        or (len(size) > 2 and size[0] is not None)
    ):
        return size
    return (document.sides[0], *size[-2:])


def blank_planes(missing: Mask, document: Document) -> Mask:
    """True for each channel of each image that has no known value. It broadcasts to the pixels."""
    return np.asarray(missing.all(axis=tuple(range(-1 - len(document.image_axes), -1)), keepdims=True))


def outline(request: Request, documents: Sequence[Document], limit: float = math.inf) -> list[Document]:
    """The results as documents with placeholder pixels, which show whether an output can store them.

    Raises ValueError for a request that cannot be met, or a zoom to more than `limit` megapixels. Warns now
    of side effects, such as missing pixels being filled, so that the user learns of them before any
    computing.
    """
    first = documents[0]
    if first.label_map:
        raise ValueError(
            "is a label map, whose values name regions, so a restoration would invent labels; "
            "resample it by nearest neighbour instead"
        )
    if first.is_volume and (request.task == "demosaic" or isinstance(request.keywords.get("psf"), str)):
        raise ValueError("is a volume; demosaicing and estimating a blur are for pictures")
    _check_mosaic(request, documents)
    gains_colours = request.task == "demosaic" and first.camera is None
    documents = [document.developed() for document in documents]
    may_stay_missing = _check_missing(request, documents)
    if request.task == "zoom":
        shapes = (request.zoom(frame).shape(frame.axes, frame.pixels.shape) for frame in documents)
        check_size(
            (sum(math.prod(shape[:-1]) for shape in shapes), first.channels), limit, "the zoomed image"
        )

    history = f"plejax {plejax.__version__} {request.task}, preset {request.preset}"
    is_made_up = bool(request.keywords.get("texture"))
    history += ", with texture made up in wide holes" * is_made_up
    memo: dict[int, Any] = {}
    results = []
    for document, keeps_missing in zip(documents, may_stay_missing, strict=True):
        shape, keeps_mask = document.pixels.shape, keeps_missing and document.invalid is not None
        result = replace(
            document,
            pixels=placeholder(shape, document.pixels.dtype),
            nodata=_output_nodata(request, document) if keeps_missing else document.nodata,
            invalid=placeholder(shape, bool) if keeps_mask else None,
            history=history,
            exif=exif.with_history(document.exif, history) if is_made_up else document.exif,
        )
        result = result.zoomed(request.zoom(document), memo)
        results.append(result.with_channels(3) if gains_colours else result)
    return results


def _output_nodata(request: Request, document: Document) -> float | None:
    """The no-data value that the result declares: the document's own, or else the user's, or None.

    The user's value marks only pixels that have it in all channels, while a file's marks each sample. So the
    user's can be declared only if no known sample has it.
    """
    if document.nodata is not None or request.nodata is None:
        return document.nodata
    return None if (equals(document.pixels, request.nodata) & ~document.missing).any() else request.nodata


def _check_missing(request: Request, documents: Sequence[Document]) -> list[bool]:
    """For each document, whether its result may have missing samples.

    Raises ValueError if nothing at all is known. Warns of planes that stay missing, and of pixels that a task
    other than inpainting will fill. With `keep_missing`, nothing is checked.
    """
    if request.keep_missing:
        return [True] * len(documents)
    blanks, filled = [], 0
    for document in documents:
        missing = document.missing if document.may_be_missing else np.zeros((1,) * len(document.axes), bool)
        blanks.append(blank := blank_planes(missing, document))
        if missing.any():
            filled += int((missing & ~blank).any(axis=-1).sum())
    if all(blank.all() for blank in blanks):
        raise ValueError("nothing is known: every pixel of the image is missing (is the mask inverted?)")
    if count := sum(blank.sum() for blank in blanks):
        noun = "volume" if documents[0].is_volume else "plane"
        warn(f"nothing is known in {count} {noun}(s), which stay missing")
    if filled and request.task != "inpaint":
        noun = "voxel" if documents[0].is_volume else "pixel"
        warn(f"{filled} missing {noun}(s) are filled in; keep_missing=True leaves them missing")
    return [bool(blank.any()) for blank in blanks]


def _check_mosaic(request: Request, documents: Sequence[Document]) -> None:
    """Raise ValueError if a demosaicing cannot be done, and warn if a Bayer pattern may be mishandled."""
    first = documents[0]
    stated, given = first.bayer, request.keywords.get("pattern")
    if first.camera is not None:
        first.camera.checked_pattern(given)
    elif request.task != "demosaic":
        if stated and request.task in ("zoom", "deblur"):
            warn("its header says that it is a mosaic, whose colours this mixes; demosaic it first")
    elif any(document.channels > 1 for document in documents):
        raise ValueError("is already in colour; a mosaic has one channel")
    elif given is None and not stated:
        raise ValueError("does not say which colour each pixel has; give pattern=")
    elif given is not None and stated and pattern_name(read_pattern(given)) != stated:
        warn(f"the pattern {given} contradicts the header's BAYERPAT, which gives {stated}")
    elif given is None and first.fits and "BOTTOM" in str(first.fits.header.get("ROWORDER")):
        warn("its rows are stored bottom-up, so BAYERPAT may be meant for the last; check the colours")

"""A task as it is asked of documents, and the results that it will give, before any pixel is computed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import plejax
from plejax.io.document import Document
from plejax.io.errors import check_size, warn
from plejax.io.grid import Zoom
from plejax.io.samples import Mask, equals, placeholder
from plejax.spec.checks import integers


@dataclass(frozen=True)
class Request:
    """A task by its name, with its keywords. Noise is stated in the file's own values."""

    task: str
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """`psf` may also be "auto" to find a camera's shake, or "gaussian" to find a Gaussian's width."""
    keep_missing: bool = False
    uncertainty: bool = False
    nodata: float | None = None
    """Marks the pixels that stay missing, in a document that has no such value of its own."""

    @property
    def preset(self) -> str:
        preset = self.keywords.get("preset", "balanced")
        return getattr(preset, "name", preset)

    @property
    def needs_memory(self) -> bool:
        """Whether it cannot run block by block."""
        return self.task == "demosaic" or self.uncertainty or isinstance(self.keywords.get("psf"), str)

    def zoom(self, document: Document) -> Zoom:
        """Any other task enlarges by 1."""
        factor = self.keywords.get("factor", 2) if self.task == "zoom" else 1
        factors = integers("factor", factor, 1, len(document.image_axes))
        return Zoom(
            dict(zip(document.image_axes, factors, strict=True)), self.keywords.get("align") == "center"
        )


def along_space(value: Any, neutral: float, document: Document) -> Any:
    """One factor or width is meant for the axes of space. Along a film's time it is the `neutral` value."""
    return (neutral, value, value) if np.ndim(value) == 0 and document.image_axes[0] == "T" else value


def blank_planes(missing: Mask, document: Document) -> Mask:
    """Which channels of which images have no known value. It broadcasts to the pixels."""
    return np.asarray(missing.all(axis=tuple(range(-1 - len(document.image_axes), -1)), keepdims=True))


def outline(request: Request, documents: Sequence[Document], limit: float = math.inf) -> list[Document]:
    """The results in all but their pixel values, which is enough to tell whether an output can hold them.

    What cannot be done is refused, and whatever will happen to the pixels unasked is said now.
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
    stays = _check_missing(request, documents)
    zoom = request.zoom(first)
    if request.task == "zoom":
        count = sum(math.prod(zoom.shape(own.axes, own.pixels.shape)[:-1]) for own in documents)
        check_size((count, first.channels), limit, "the zoomed image")

    history = f"plejax {plejax.__version__} {request.task}, preset {request.preset}"
    memo: dict[int, Any] = {}
    results = []
    for document, marked in zip(documents, stays, strict=True):
        shape, keeps_mask = document.pixels.shape, marked and document.invalid is not None
        result = replace(
            document,
            pixels=placeholder(shape, document.pixels.dtype),
            nodata=_nodata(request, document) if marked else document.nodata,
            invalid=placeholder(shape, bool) if keeps_mask else None,
            history=history,
        )
        results.append(result.with_channels(3) if request.task == "demosaic" else result.zoomed(zoom, memo))
    return results


def _nodata(request: Request, document: Document) -> float | None:
    """A file's no-data value marks each channel alone, so the user's serves if no known sample has it."""
    if document.nodata is not None or request.nodata is None:
        return document.nodata
    return None if (equals(document.pixels, request.nodata) & ~document.missing).any() else request.nodata


def _check_missing(request: Request, documents: Sequence[Document]) -> list[bool]:
    """For each document, whether anything in it may stay missing."""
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
    first = documents[0]
    stated, given = first.bayer, request.keywords.get("pattern")
    if request.task != "demosaic":
        if stated and request.task in ("zoom", "deblur"):
            warn("its header says that it is a mosaic, whose colours this mixes; demosaic it first")
    elif any(document.channels > 1 for document in documents):
        raise ValueError("is already in colour; a Bayer mosaic has one channel")
    elif not (given or stated):
        raise ValueError("does not say which colour each pixel has; give pattern=")
    elif given and stated and str(given).upper() != stated:
        warn(f"the pattern {given} contradicts the header's BAYERPAT, which gives {stated}")
    elif not given and first.fits and "BOTTOM" in str(first.fits.header.get("ROWORDER")):
        warn("its rows are stored bottom-up, so BAYERPAT may be meant for the last; check the colours")

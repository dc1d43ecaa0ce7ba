"""The ways in which a user marks missing pixels: a mask file, the alpha, and a no-data value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from plejax.io.document import Document
from plejax.io.mask import masks_for
from plejax.io.samples import equals, opaque


@dataclass(frozen=True)
class Marks:
    """The user's marks of missing pixels. They add to the file's own marks, and to NaN and inf."""

    mask: Path | None = None
    """A mask file, which marks the missing pixels, or with `invert` the known ones."""
    invert: bool = False
    alpha: bool = False
    """Whether pixels that are more than half transparent are missing."""
    nodata: float | None = None
    """A value, in the file's own units, that marks a pixel as missing if all its channels have it.

    All channels must match so that a value of 0 marks black but not pure red.
    """

    def __bool__(self) -> bool:
        return bool(self.mask or self.alpha or self.nodata is not None)

    def value_in(self, document: Document) -> float | None:
        """`nodata` converted from the file's own units to those of the document's pixels."""
        return (
            self.nodata
            if self.nodata is None or document.unit == 1
            else float(round(self.nodata * document.unit))
        )

    def apply(self, documents: Sequence[Document], max_megapixels: float) -> list[Document]:
        """The documents with the marked pixels missing. A mask file may have `max_megapixels`."""
        if self.mask:
            documents = list(
                map(
                    Document.with_missing,
                    documents,
                    masks_for(documents, self.mask, self.invert, max_megapixels),
                )
            )
        return list(map(self._apply_nodata_and_alpha, documents))

    def _apply_nodata_and_alpha(self, document: Document) -> Document:
        if (value := self.value_in(document)) is not None:
            matches: Any = equals(document.pixels, value)
            document = document.with_missing(matches.all(axis=-1, keepdims=True))
        if not self.alpha:
            return document
        if document.alpha is None:
            raise ValueError("has no alpha channel to take as the mask")
        transparent = document.alpha < opaque(document.alpha.dtype) / 2
        # Keeping the transparency would hide what is filled in.
        return replace(document.with_missing(transparent[..., None]), alpha=None)

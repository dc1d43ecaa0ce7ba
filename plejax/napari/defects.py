"""The defects that `restore` finds as the data of a labels layer, and back.

Label 1, with which napari starts to paint, marks a whole pixel. In a colour picture, 2, 3 and 4 mark only its
red, green or blue value, so that the other two are kept. Any other label marks the whole pixel too.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Integer, UInt8

from plejax.io import Document
from plejax.pipeline.documents import Observer
from plejax.pipeline.progress import Progress
from plejax.spec.damage import Damage

# The labels of a defect in only the red, the green or the blue value.
_COLOUR_LABELS = np.array([2, 3, 4], np.uint8)


def to_labels(defects: Bool[np.ndarray, "*S 3"]) -> UInt8[np.ndarray, "*S"]:
    """The labels of a colour picture's defects."""
    return np.where(defects.sum(axis=-1) == 1, defects @ _COLOUR_LABELS, defects.any(axis=-1))


def from_labels(labels: Integer[np.ndarray, "*S"], channels: int) -> Bool[np.ndarray, "*S C"]:
    """The defects that these labels mark in an image of so many channels."""
    marked = np.repeat(labels[..., None] != 0, channels, axis=-1)
    if channels != len(_COLOUR_LABELS):
        return marked
    own = labels[..., None] == _COLOUR_LABELS
    return np.where(own.any(axis=-1, keepdims=True), own, marked)


class DefectObserver(Observer):
    """Keeps the diagnosis of one picture or volume: in words, and its defects as labels."""

    def __init__(self, progress: Progress, document: Document) -> None:
        super().__init__(progress)
        self.found: str | None = None
        self.labels = np.zeros(document.pixels.shape[:-1], np.uint8)
        self._in_colour = document.channels == len(_COLOUR_LABELS)

    def found_damage(self, damage: Damage) -> None:
        self.found = str(replace(damage, missing=None))
        if self._in_colour and damage.defects is not None:
            self.labels = to_labels(damage.defects)

    def found_defects(self, mask: Document) -> None:
        # Unlike the damage's, this mask is in the layout of a Bayer mosaic.
        if not self._in_colour:
            self.labels = (mask.pixels[..., 0] != 0).astype(np.uint8)

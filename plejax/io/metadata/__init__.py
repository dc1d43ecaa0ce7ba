"""Each format's own metadata, and what keeps it true of a result. Nothing here knows of pixels."""

from typing import Protocol, Self

from plejax.io.grid import Zoom


class Metadata(Protocol):
    """What a document carries for an output of the same format as its input."""

    def names(self) -> list[str]:
        """What an output of another format loses, in the words of a warning."""

    def zoomed(self, zoom: Zoom) -> Self:
        """For the enlarged image, in which every point keeps its place."""

    def place_only(self) -> "Metadata":
        """For other values at the same places, such as error bars."""

"""Format-specific metadata, and how it is updated to describe a result. No pixel is decoded here."""

from typing import Protocol, Self

from plejax.io.grid import Zoom


class Metadata(Protocol):
    """What a document carries for an output of the same format as its input."""

    def names(self) -> list[str]:
        """The names of this metadata's parts, for the warning when an output of another format drops them."""

    def zoomed(self, zoom: Zoom) -> Self:
        """The metadata of the zoomed image, in which every point keeps its physical position."""

    def place_only(self) -> "Metadata":
        """The metadata for other values on the same grid, such as error bars: it keeps their position."""

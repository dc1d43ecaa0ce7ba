"""What a DNG states, and rawpy does not pass on: black levels by position, and rare patterns."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from jaxtyping import Float, Int

from plejax.io.raws import RAW_PHOTOMETRICS


class Periods(NamedTuple):
    """One period of each, from the top left pixel on; None if the file states none."""

    colours: Int[np.ndarray, "h w"] | None = None
    blacks: Float[np.ndarray, "rows columns C"] | None = None
    """It is also None if all pixels have the same black level."""


def read_periods(path: Path, corner: tuple[int, int]) -> Periods:
    """The periods for a picture that starts at this `corner` of the sensor. Only a DNG has any."""
    with suppress(Exception), tifffile.TiffFile(path) as file:  # LibRaw is the judge of a damaged file.
        pages = (page.aspage() for page in (file.pages.first, *(file.pages.first.pages or ())) if file.is_dng)
        tags = next(
            page for page in pages if page.photometric in RAW_PHOTOMETRICS and not page.is_reduced
        ).tags
        shift = np.subtract(tags.valueof("ActiveArea", (0, 0))[:2], corner)

        def period(name: str, shape: tuple[int, ...]) -> np.ndarray:
            value = tags[name].value
            numbers = np.ravel(list(value) if isinstance(value, bytes) else value)
            if tags[name].dtype == tifffile.DATATYPE.RATIONAL:
                numbers = numbers[::2] / numbers[1::2]
            return np.roll(numbers.reshape(shape), shift, (0, 1))

        colours = period("CFAPattern", tags["CFARepeatPatternDim"].value) if "CFAPattern" in tags else None
        if "BlackLevelRepeatDim" not in tags:
            return Periods(colours)
        blacks = period("BlackLevel", (*tags["BlackLevelRepeatDim"].value, -1))
        return Periods(colours, blacks if np.ptp(blacks) else None)
    return Periods()

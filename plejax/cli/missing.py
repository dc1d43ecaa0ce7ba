"""Gathering a picture's missing pixels from a mask file, its alpha and its no-data value."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Num

from plejax.cli.jobs import images_in, stem_of
from plejax.io import FileError, Picture
from plejax.io.mask import read_masks
from plejax.io.picture import Mask, equals, opaque, warn


@dataclass(frozen=True)
class Marks:
    """Where the user said that the missing pixels are marked. NaN and inf are missing in any case."""

    mask: Path | None = None
    invert: bool = False
    alpha: bool = False
    nodata: float | None = None
    required: bool = False  # the task is pointless when nothing is missing

    def find(self, source: Path, frames: Sequence[Picture], limit: float) -> list[Mask]:
        """True where a sample is missing, for each frame."""
        found = []
        for frame, drawn in zip(frames, self._drawn(source, frames, limit), strict=True):
            missing = frame.missing | drawn
            if self.nodata is not None:
                missing |= self.at_nodata(frame.pixels, frame.unit)
            if self.alpha:
                if frame.alpha is None:
                    raise ValueError("has no alpha channel for --mask-from-alpha")
                missing |= (frame.alpha < opaque(frame.alpha.dtype) / 2)[..., None]
            found.append(missing)

        if not any(missing.any() for missing in found):
            self.found_nothing("pixel", "--mask, --mask-from-alpha or --nodata")
        return found

    def found_nothing(self, noun: str, options: str) -> None:
        """Warn of marks that mark nothing, or refuse a task that needs some."""
        if self.mask or self.alpha or self.nodata is not None:
            warn(f"no {noun} is marked as missing")
        elif self.required:
            raise ValueError(f"nothing is missing; mark {noun}s with {options}")

    def value(self, unit: float) -> float:
        """`nodata`, which is in the file's own values, where one step of those has become `unit`."""
        assert self.nodata is not None
        return self.nodata if unit == 1 else float(round(self.nodata * unit))

    def at_nodata(self, values: Any, unit: float) -> Any:
        """Where all channels hold `nodata`, so that a value of 0 spares pure red."""
        return equals(values, self.value(unit)).all(axis=-1, keepdims=True)

    def _drawn(self, source: Path, frames: Sequence[Picture], limit: float) -> list[Mask]:
        if self.mask is None:
            return [np.zeros((1, 1, 1), bool)] * len(frames)
        path = namesake(source, self.mask) if self.mask.is_dir() else self.mask
        masks = read_masks(path, self.invert, limit)
        if len(masks) == 1:
            masks *= len(frames)
        if len(masks) != len(frames):
            raise ValueError(f"has {len(frames)} frame(s) but the mask {path} has {len(masks)}")
        for frame, mask in zip(frames, masks, strict=True):
            (height, width, channels), (rows, columns, layers) = frame.pixels.shape, mask.shape
            if (rows, columns) != (height, width):
                hint = "; draw it on the upright picture" if (columns, rows) == (height, width) else ""
                raise ValueError(f"is {width}x{height} but the mask {path} is {columns}x{rows}{hint}")
            if layers not in (1, channels):
                raise ValueError(f"has {channels} channel(s) but the mask {path} has {layers}")
        return masks


def namesake(source: Path, folder: Path, volumes: bool = False) -> Path:
    """The mask in a folder that is named like the input."""
    masks = [path for path in images_in(folder, volumes) if stem_of(path) == stem_of(source)]
    if len(masks) != 1:
        raise FileError(
            source, f"needs one mask named {stem_of(source)}.* in {folder}, which has {len(masks)}"
        )
    return masks[0]


def masked(frame: Picture, missing: Mask) -> Num[np.ndarray, "height width *channels"]:
    """A masked array tells every task, not only inpainting, what is missing."""
    image = np.ma.masked_array(frame.pixels, missing) if missing.any() else frame.pixels
    return image[..., 0] if frame.channels == 1 else image

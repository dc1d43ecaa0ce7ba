"""Which channels are copies or constants, and need no solving."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.spec.axes import as_picture


def distinct_planes(missing: Bool[np.ndarray, "*S C"]) -> Bool[np.ndarray, "*S _"]:
    """A mask without the copies of itself that broadcasting over channels made."""
    return missing[..., :1] if missing.strides[-1] == 0 else missing


class Channels(NamedTuple):
    """What an image's channels are to each other."""

    originals: list[int]
    """For each channel, the first that is the same in every pixel: all 0 for gray stored as RGB."""
    constants: dict[int, np.generic]
    """The channels that have one value, such as an opaque alpha."""

    @property
    def distinct(self) -> list[int]:
        """The channels that vary and are no copies."""
        return sorted(set(self.originals) - set(self.constants))


def compare_channels(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Channels:
    """Find copies and constants. A glance at a few rows rules most of them out."""
    values, missing = as_picture(values), as_picture(missing)
    count, looks = values.shape[2], (slice(None, None, max(len(values) // 8, 1)), slice(None))

    def equal(channel: int, other: np.ndarray, rows: slice) -> bool:
        return bool(((values[rows, :, channel] == other) | missing[rows, :, channel]).all())

    def same(first: int, second: int) -> bool:
        return all(
            np.array_equal(missing[rows, :, first], missing[rows, :, second])
            and equal(first, values[rows, :, second], rows)
            for rows in looks
        )

    originals = [
        next(
            (first for first in range(channel) if count <= MAX_JOINT_CHANNELS and same(first, channel)),
            channel,
        )
        for channel in range(count)
    ]
    firsts = {}
    for channel in range(count):
        row = next(row for row in range(len(values)) if not missing[row, :, channel].all())
        firsts[channel] = values[row, missing[row, :, channel].argmin(), channel]
    return Channels(
        originals, {c: value for c, value in firsts.items() if all(equal(c, value, rows) for rows in looks)}
    )


def take(array: np.ndarray, channels: list[int]) -> np.ndarray:
    """Some channels: a view if they are evenly spaced, as they nearly always are."""
    step = channels[1] - channels[0] if len(channels) > 1 else 1
    evenly = channels == list(range(channels[0], channels[-1] + 1, step))
    return array[..., channels[0] : channels[-1] + 1 : step] if evenly else array[..., channels]

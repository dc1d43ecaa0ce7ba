"""Finding the channels that are constant or are copies of others, and so need not be restored."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.spec.axes import as_picture


def distinct_planes(missing: Bool[np.ndarray, "*S C"]) -> Bool[np.ndarray, "*S _"]:
    """A mask with one channel if its channels are a broadcast of one plane, and otherwise the mask itself."""
    return missing[..., :1] if missing.strides[-1] == 0 else missing


class Channels(NamedTuple):
    """Which of an image's channels are copies, and which are constant."""

    originals: list[int]
    """For each channel, the first channel that is equal to it. They are all 0 for gray stored as RGB."""
    constants: dict[int, np.generic]
    """The value of each constant channel, such as an opaque alpha, by the channel's index."""

    @property
    def distinct(self) -> list[int]:
        """The channels that are neither constant nor a copy of an earlier one."""
        return sorted(set(self.originals) - set(self.constants))


def compare_channels(values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"]) -> Channels:
    """Find the constant channels and, among up to `MAX_JOINT_CHANNELS` channels, the copies.

    Each test is made on a few rows first, which rules out most candidates without reading the whole image.
    """
    values, missing = as_picture(values), as_picture(missing)
    count, row_sets = values.shape[2], (slice(None, None, max(len(values) // 8, 1)), slice(None))

    def equal(channel: int, other: np.ndarray, rows: slice) -> bool:
        return bool(((values[rows, :, channel] == other) | missing[rows, :, channel]).all())

    def same(first: int, second: int) -> bool:
        return all(
            np.array_equal(missing[rows, :, first], missing[rows, :, second])
            and equal(first, values[rows, :, second], rows)
            for rows in row_sets
        )

    originals = [
        next(
            (first for first in range(channel) if count <= MAX_JOINT_CHANNELS and same(first, channel)),
            channel,
        )
        for channel in range(count)
    ]
    first_known = {}
    for channel in range(count):
        row = next(row for row in range(len(values)) if not missing[row, :, channel].all())
        first_known[channel] = values[row, missing[row, :, channel].argmin(), channel]
    return Channels(
        originals,
        {c: value for c, value in first_known.items() if all(equal(c, value, rows) for rows in row_sets)},
    )


def take(array: np.ndarray, channels: list[int]) -> np.ndarray:
    """Select channels. The result is a view if they are evenly spaced, as they nearly always are."""
    step = channels[1] - channels[0] if len(channels) > 1 else 1
    evenly = channels == list(range(channels[0], channels[-1] + 1, step))
    return array[..., channels[0] : channels[-1] + 1 : step] if evenly else array[..., channels]

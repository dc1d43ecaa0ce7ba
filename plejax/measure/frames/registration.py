"""Registering each frame to a reference: its motion, its exposure, and its weight at each pixel."""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import UInt8

from plejax.measure.frames import agreement
from plejax.measure.frames.comparison import Reference
from plejax.measure.frames.exposure import UNCHANGED, Exposure
from plejax.measure.frames.frame import Frame
from plejax.measure.frames.images import Picture
from plejax.measure.frames.motion import Motion
from plejax.spec.noise import Noise

# The weight that stands for 1 in `Registered.weights`.
FULL_WEIGHT = 255
# Under noise of variance 1 in both frames, the calm energy of their difference is about this.
_CALM_ENERGY = 1.7
# Interpolating a mosaic's missing colours leaves this share of that.
_MOSAIC_SHARE = 0.58
# A frame's calm differences count as noise up to this many times those of the calmest frame.
_MAX_CALM_RATIO = 2.0
# Nor do they count beyond this many times what the model of the noise leads one to expect.
_MAX_EXCESS = 9.0
# A frame is left out if its mean weight is below this.
_MIN_WEIGHT = 0.05
# The reference loses a spike if more than this share of the frames lack it.
_SPIKE_MAJORITY = 0.6
# To vote against a track, a frame must agree in a square of this side around it.
_TRACK_SURROUNDINGS = 11


class Registered(NamedTuple):
    """A frame, with all that relates it to the reference."""

    frame: Frame
    motion: Motion
    exposure: Exposure
    weights: UInt8[np.ndarray, "H W"]
    """How far it counts at each of the reference's pixels."""
    variance: float = 1.0
    """Its noise's variance over the reference's, once the exposure is matched."""


class Burst(NamedTuple):
    """The frames that are used, by their index. The reference comes first."""

    frames: dict[int, Registered]
    levels: Picture
    """The standard deviation that the model of the reference's noise gives each value. It broadcasts."""
    excess: float
    """The variance that the differences between frames show, over the square of those levels."""
    mismatch: float
    """How many times more the frames differ from the reference at its edges than elsewhere, on average."""

    @property
    def reference(self) -> Frame:
        return next(iter(self.frames.values())).frame


def register(
    frames: Sequence[Frame],
    index: int,
    noise: Noise,
    averaged: bool,
    report: Callable[[int, int], object],
    outvote: bool = True,
) -> Burst:
    """Register the frames to the one at `index`, which has this `noise`.

    `averaged` says that their mean is to be taken, and not their samples fitted. Without `outvote`, the
    reference keeps its spikes, which in a film may be a bird or a ball.
    """
    reference = Reference(frames[index], noise, averaged)
    aligned, digests = {}, {_digest(frames[index])}
    for other, frame in enumerate(frames):
        report(other, len(frames))
        # A copy of another frame has the same noise, and adds nothing.
        if (digest := _digest(frame)) not in digests and (found := reference.align(frame)):
            aligned[other] = found
        digests.add(digest)
    expected = _CALM_ENERGY * (1 if frames[index].pattern is None else _MOSAIC_SHARE)
    calmest = min((2 * float(one.calm[0]) / (1 + one.variance) for one in aligned.values()), default=expected)
    most_noise = min(_MAX_CALM_RATIO * calmest, _MAX_EXCESS * expected)

    used, disputed, (voters, votes) = {}, {}, np.zeros((2, *reference.sides), np.uint16)
    mismatches = []
    for other, (frame, motion, exposure, variance, calm) in aligned.items():
        difference = reference.compare_moved(frame, motion, exposure)
        allowed = most_noise * (1 + variance) / 2
        calm = calm * (allowed / calm[0] if calm[0] > allowed else 1)
        weights = agreement.weights_of(difference.energies, calm, reference.slack) * difference.seen
        if weights.mean() < _MIN_WEIGHT:
            continue
        voters += difference.seen
        mismatches.append(agreement.mismatch(difference.energies, reference.edges, difference.seen))
        # A sliver that opens beside a moving thing looks like a track, but the frames disagree around it.
        around = cv2.erode(np.where(difference.seen, weights, 1), np.ones((_TRACK_SURROUNDINGS,) * 2))
        against_specks = difference.references_specks & (weights > 1 / 2)
        votes += against_specks | (difference.references_tracks & (around > 1 / 2))
        used[other] = Registered(
            frame, motion, exposure, _packed(weights * ~difference.frames_spikes), variance
        )
        disputed[other] = np.flatnonzero(difference.references_tracks)

    # A single frame cannot outvote the reference.
    outvoted = (votes > np.maximum(_SPIKE_MAJORITY * voters, 1)) & outvote
    for other, spikes in disputed.items():
        used[other].weights.flat[spikes[~outvoted.flat[spikes]]] = 0
    itself = Registered(frames[index], Motion(reference.sides), UNCHANGED, _packed(~outvoted))
    return Burst(
        {index: itself} | used, reference.levels, calmest / expected, float(np.mean(mismatches or [1]))
    )


def _digest(frame: Frame) -> bytes:
    return hashlib.sha256(frame.values.tobytes()).digest()


def _packed(weights: np.ndarray) -> UInt8[np.ndarray, "H W"]:
    return np.rint(np.float32(FULL_WEIGHT) * weights).astype(np.uint8)

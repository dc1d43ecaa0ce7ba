"""Comparing one frame with the reference: aligning it, and finding how the two still differ."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from plejax.measure.frames import agreement, alignment
from plejax.measure.frames.detail import measure_detail
from plejax.measure.frames.exposure import Exposure, find_exposure
from plejax.measure.frames.flow import find_flow
from plejax.measure.frames.frame import Frame, guide
from plejax.measure.frames.images import Picture, Places, Plane, gray, is_inside, resized, sampled, smoothed
from plejax.measure.frames.motion import Motion
from plejax.measure.frames.spikes import find_specks, find_tracks
from plejax.measure.units import Units
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise

# Frames are compared as if they had at least this much noise, on a scale of 0 to 255.
_MIN_NOISE = 1.0
# A level that varies is computed for blocks of this side.
_LEVEL_STEP = 3
# The reference's edges are read under a blur of this width, which leaves little of its noise.
_EDGE_WIDTH = 0.7
# Frames may differ as much as a misalignment of this many pixels makes them.
_SLACK_PIXELS = 0.08
# Fine detail is what a blur of this width removes.
_DETAIL_WIDTH = 1.5
# Frames whose samples are fitted may also differ by this multiple of its energy. The fit tests them again.
_ALIASED_SHARE = 10.0
# A flow must explain more than this share of it, or it would follow the aliasing.
_ALIASED_SHARE_FOR_FLOW = 0.25
# A frame that needs less gain than this is so much brighter that its clipped values tell nothing.
_BRIGHTER_GAIN = 0.9
# The exposure is not matched in a square of this side around a clipped value, which its blur spreads.
_CLIPPED_SURROUNDINGS = 7


class Aligned(NamedTuple):
    """A frame whose weights are yet to be found."""

    frame: Frame
    motion: Motion
    exposure: Exposure
    variance: float
    calm: Float[np.ndarray, " S"]


class Comparison(NamedTuple):
    """A frame's difference from the reference."""

    energies: list[Plane]
    calm: Float[np.ndarray, " S"]
    seen: Bool[np.ndarray, "H W"]
    frames_spikes: Bool[np.ndarray, "H W"]
    references_specks: Bool[np.ndarray, "H W"]
    references_tracks: Bool[np.ndarray, "H W"]


class Reference:
    """The reference, with all that is computed once for comparing frames with it."""

    def __init__(self, frame: Frame, noise: Noise, averaged: bool) -> None:
        self.picture = frame.picture()
        self.sides, self.plane = self.picture.shape[:2], np.ascontiguousarray(gray(self.picture))
        self.known = np.True_ if frame.missing is None else ~frame.missing.any(axis=-1)
        self.levels, self.guide = _noise_levels(self.picture, noise, frame.units), guide(self.picture)
        self.detail, self.unclipped = measure_detail(self.guide), _far_from(frame.clipped())
        self.pyramid = list(map(alignment.prepared, alignment.pyramid(self.guide)))
        self.edges = cv2.dilate(
            agreement.squared_gradients(smoothed(self.guide, _EDGE_WIDTH)), np.ones((3, 3))
        )
        self.harmless, variances = _SLACK_PIXELS**2 * self.edges, gray(self.levels**2)
        self.slack = self.strict_slack = agreement.slack_of(self.harmless / variances)
        if not averaged:
            # Aliasing makes frames differ about as much as they have fine detail, and is what adds more.
            detail = gray((self.picture - smoothed(self.picture, _DETAIL_WIDTH)) ** 2)
            detail = (smoothed(detail, _DETAIL_WIDTH) - variances / 2).clip(0)
            self.slack = self.slack + _ALIASED_SHARE * agreement.slack_of(detail / variances)
            self.harmless = self.harmless + _ALIASED_SHARE_FOR_FLOW * detail

    def align(self, frame: Frame) -> Aligned | None:
        """Find a frame's motion, exposure and noise. None means that it is unrelated or blurred."""
        picture = frame.picture()
        if (homography := alignment.find_homography(self.pyramid, plane := guide(picture))) is None:
            return None
        places = (motion := Motion(self.sides, homography)).in_frame()
        warped, seen = sampled(picture, places), _is_seen(frame, places)
        clipped = frame.clipped()
        exposure = find_exposure(
            self.picture, warped, seen & self.known & self.unclipped & _far_from(clipped, places)
        )
        detail, gain = measure_detail(plane), float(exposure.gain.mean())
        if detail.is_blurred_beside(self.detail):
            return None
        if gain < _BRIGHTER_GAIN and clipped.any():
            frame = frame._replace(missing=clipped if frame.missing is None else clipped | frame.missing)
            seen = _is_seen(frame, places)
        found = self.compare(exposure(warped), seen)
        if agreement.has_motion(agreement.weights_of(found.energies, found.calm, self.strict_slack)):
            plane = sampled(plane, places) * exposure.gain.mean() + exposure.offset.mean()
            flow = find_flow(self.guide, np.where(seen & self.known, plane, self.guide), self.harmless)
            motion = motion._replace(flow=flow)
        if motion.flow is not None:
            found = self.compare_moved(frame, motion, exposure)
        # A frame that only seems calmer than the reference may be softer.
        variance = max(gain**2 * detail.variance / self.detail.variance, min(gain, 1))
        return Aligned(frame, motion, exposure, variance, found.calm)

    def compare_moved(self, frame: Frame, motion: Motion, exposure: Exposure) -> Comparison:
        """`compare` for a frame that is yet to be warped."""
        places = motion.in_frame()
        return self.compare(exposure(sampled(frame.picture(), places)), _is_seen(frame, places))

    def compare(self, warped: Picture, seen: Bool[np.ndarray, "H W"]) -> Comparison:
        """How a frame differs, once it has the reference's geometry and exposure."""
        plane, sigmas, compared = np.ascontiguousarray(gray(warped)), gray(self.levels), seen & self.known
        theirs, specks = find_specks(plane, self.plane, sigmas, self.slack)
        theirs |= find_tracks(plane, self.plane, sigmas)
        tracks = find_tracks(self.plane, plane, sigmas)
        differences = (warped - self.picture) / self.levels
        differences[theirs | specks | tracks | ~compared] = 0
        energies = agreement.energies(differences)
        calm = agreement.calm_energies(energies, compared)
        return Comparison(energies, calm, seen, theirs & compared, specks & compared, tracks & compared)


def _far_from(clipped: Bool[np.ndarray, "H W C"], places: Places | None = None) -> np.ndarray:
    """Whether each of these places, or else each pixel, has no clipped value near it."""
    if not clipped.any():
        return np.ones((), bool)
    near = cv2.dilate(np.asarray(clipped.any(axis=-1), np.float32), np.ones((_CLIPPED_SURROUNDINGS,) * 2))
    return (near if places is None else sampled(near, places, cv2.INTER_NEAREST)) == 0


def _is_seen(frame: Frame, places: Places) -> Bool[np.ndarray, "H W"]:
    """Whether the frame has measured these places."""
    inside = is_inside(places, frame.values.shape)
    if frame.missing is None:
        return inside
    gaps = np.asarray(frame.missing.any(axis=-1), np.float32)
    return inside & (sampled(gaps, places, cv2.INTER_LINEAR) < 1 / 4)


def _noise_levels(picture: Picture, noise: Noise, units: Units) -> Picture:
    """The noise's standard deviation at each value of a picture, on its scale. It broadcasts."""
    is_uniform = all(curve.is_constant for curve in noise.curves) and noise.level_map is None
    coarse = resized(
        picture, (1, 1) if is_uniform else tuple(-(-side // _LEVEL_STEP) for side in picture.shape[:2])
    )
    values = np.moveaxis(units.offset + units.step * coarse, -1, 0)
    sigmas = np.sqrt(np.dstack(list(map(Curve.at, noise.curves, values)))) / units.step
    if noise.level_map is not None:
        sides = coarse.shape[:2]
        sigmas *= noise.level_map._replace(shape=sides).at([*map(range, sides)])[..., None]
    sigmas = np.maximum(sigmas, _MIN_NOISE).astype(np.float32)
    return sigmas if is_uniform else resized(sigmas, picture.shape)

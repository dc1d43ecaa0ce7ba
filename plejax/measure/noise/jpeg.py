"""Reading a JPEG file's quantisation, and finding how it lies on an image."""

import dataclasses
import itertools
import os
from typing import IO

import numpy as np
from jaxtyping import Bool, Real
from PIL import JpegImagePlugin

from plejax.functional import presets
from plejax.spec.curve import Curve
from plejax.spec.jpeg import BLOCK, Quantisation
from plejax.spec.noise import Noise

JpegFile = str | os.PathLike[str] | IO[bytes] | JpegImagePlugin.JpegImageFile

_YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
# Decoders differ by rounding and in how they enlarge chroma: up to this share of a channel's variance.
_MISMATCH = 0.1
_SAMPLES = 20_000
_YCCK = 2


def read_quantisation(
    file: JpegFile, values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Quantisation:
    """The file's tables, for an image that is its picture: turned, mirrored, scaled, or in BGR order."""
    if not isinstance(file, JpegImagePlugin.JpegImageFile):
        try:
            # Unlike `Image.open`, this sets no limit on the size; the caller already holds as many pixels.
            opened = JpegImagePlugin.JpegImageFile(file if hasattr(file, "read") else os.fspath(file))
        except SyntaxError as error:
            raise ValueError("jpeg is not a JPEG file") from error
        with opened:
            return read_quantisation(opened, values, missing)

    if sorted(file.size) != sorted(values.shape[:2]) or len(file.layer) != values.shape[2]:
        raise ValueError(
            f"jpeg holds {file.height}x{file.width} pixels in {len(file.layer)} channel(s), which is not "
            f"the image's shape {values.shape}"
        )
    sampling = np.array([(down, across) for _, across, down, _ in file.layer])
    subsampling = sampling.max(axis=0) // sampling
    steps = np.reshape([file.quantization[table] for *_, table in file.layer], (-1, BLOCK, BLOCK)).astype(
        float
    )
    is_rgb = file.info.get("adobe_transform") == 0 or bytes(layer[0] for layer in file.layer) == b"RGB"
    colours = np.eye(len(steps))
    if (len(steps) == 3 and not is_rgb) or file.info.get("adobe_transform") == _YCCK:
        colours[:3, :3] = _YCBCR

    (transpose, *flips, order), gain = _match(np.atleast_3d(np.asarray(file)), values, missing)
    if transpose:
        steps, subsampling = steps.swapaxes(1, 2), subsampling[:, ::-1]
    # Mirrored, the grid starts from the far edge.
    down, across = (-side if flip < 0 else 0 for side, flip in zip(values.shape, flips, strict=False))
    return Quantisation(colours[:, ::order] / gain, np.maximum(steps, 1), subsampling, (down, across))


def _match(
    decoded: Real[np.ndarray, "h w C"], values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> tuple[tuple[int, ...], float]:
    """How `decoded` is turned to give `values`, and the values' units per level of the file."""
    rng = np.random.default_rng(0)
    pixels = tuple(rng.integers(side, size=_SAMPLES) for side in values.shape[:2])
    pixels = tuple(index[~missing[pixels].any(axis=1)] for index in pixels)
    seen = values[pixels].astype(float)
    seen -= seen.mean()
    fits = {}
    for turn in itertools.product((0, 1), (1, -1), (1, -1), (1, -1)):
        turned = (decoded.swapaxes(0, 1) if turn[0] else decoded)[:: turn[1], :: turn[2], :: turn[3]]
        if turned.shape == values.shape:
            stored = turned[pixels] - turned[pixels].mean()
            gain = (stored * seen).sum() / (stored**2).sum() if stored.any() else 1.0
            fits[turn] = ((seen - gain * stored) ** 2).sum(), gain
    best = min(fits, key=lambda turn: fits[turn][0])
    if fits[best][0] > _MISMATCH * (seen**2).sum():
        raise ValueError("the image is not the picture in jpeg; its tables do not fit an edited picture")
    return best, fits[best][1]


def with_quantisation(noise: Noise, tables: Quantisation) -> Noise:
    """The noise that was measured in a JPEG, without the ringing that its tables already stand for."""
    ringing = (presets.RINGING * presets.jpeg_sigma(tables.steps)[0] / np.abs(tables.colours[0]).sum()) ** 2
    curves = [Curve(curve.intensities, np.maximum(curve.variances - ringing, 0)) for curve in noise.curves]
    return dataclasses.replace(noise, curves=tuple(curves), jpeg=tables)

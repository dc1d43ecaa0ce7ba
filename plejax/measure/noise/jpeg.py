"""Reading a JPEG's quantisation tables, and aligning them with the image that was decoded from it.

The caller's array may have been rotated, mirrored, scaled in value or put in BGR order since it was decoded.
So the file is decoded again, and each orientation and channel order is compared with the array on a random
sample of pixels, with a least-squares gain. The best match says how to transform the tables, the colour
matrix and the origin of the block grid.
"""

import dataclasses
import itertools
import os
from typing import IO

import numpy as np
from jaxtyping import Bool, Real
from PIL import JpegImagePlugin

from plejax.functional import presets
from plejax.measure.noise.blocks import MAX_PIXELS
from plejax.spec.curve import Curve
from plejax.spec.jpeg import BLOCK, Quantisation
from plejax.spec.noise import Noise

JpegFile = str | os.PathLike[str] | IO[bytes] | JpegImagePlugin.JpegImageFile

# JPEG's matrix from RGB to YCbCr, without the offsets.
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])
# The image matches the file if their squared difference is at most this share of the image's variance. Some
# difference is allowed because decoders round and upsample chroma differently.
_MAX_MISMATCH = 0.1
# The value of the Adobe marker's transform flag for a CMYK file whose first three components are YCbCr.
_YCCK = 2


def read_quantisation(
    file: JpegFile, values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Quantisation:
    """The file's quantisation, in the orientation, channel order and units of the image `values`.

    Raises ValueError if the file is not a JPEG, or if the image is not its picture.
    """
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
        colours[:3, :3] = YCBCR

    (transpose, *flips, order), gain = _match_orientation(np.atleast_3d(np.asarray(file)), values, missing)
    if transpose:
        steps, subsampling = steps.swapaxes(1, 2), subsampling[:, ::-1]
    # Along a mirrored axis, the grid of blocks starts from the far edge.
    down, across = (-side if flip < 0 else 0 for side, flip in zip(values.shape, flips, strict=False))
    return Quantisation(colours[:, ::order] / gain, np.maximum(steps, 1), subsampling, (down, across))


def _match_orientation(
    decoded: Real[np.ndarray, "h w C"], values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> tuple[tuple[int, ...], float]:
    """The orientation that best maps `decoded` to `values`, and the gain from the one to the other.

    An orientation is whether to transpose, followed by a step of 1 or -1 for rows, columns and channels.
    """
    rng = np.random.default_rng(0)
    # The sample is compared in up to 16 orientations.
    pixels = tuple(rng.integers(side, size=MAX_PIXELS // 16) for side in values.shape[:2])
    pixels = tuple(index[~missing[pixels].any(axis=1)] for index in pixels)
    observed = values[pixels].astype(float)
    observed -= observed.mean()
    fits = {}
    for orientation in itertools.product((0, 1), (1, -1), (1, -1), (1, -1)):
        oriented = (decoded.swapaxes(0, 1) if orientation[0] else decoded)[
            :: orientation[1], :: orientation[2], :: orientation[3]
        ]
        if oriented.shape == values.shape:
            stored = oriented[pixels] - oriented[pixels].mean()
            gain = (stored * observed).sum() / (stored**2).sum() if stored.any() else 1.0
            fits[orientation] = ((observed - gain * stored) ** 2).sum(), gain
    best = min(fits, key=lambda orientation: fits[orientation][0])
    if fits[best][0] > _MAX_MISMATCH * (observed**2).sum():
        raise ValueError("the image is not the picture in jpeg; its tables do not fit an edited picture")
    return best, fits[best][1]


def with_quantisation(noise: Noise, tables: Quantisation) -> Noise:
    """Attach a JPEG's tables to the noise that was measured in its picture.

    The measurement includes some of a coarse compression's ringing. The tables now account for that, so its
    variance is subtracted from the curves.
    """
    excess = max(presets.jpeg_sigma(tables.steps)[0] - presets.FINE_JPEG_SIGMA, 0)
    ringing = (excess / np.abs(tables.colours[0]).sum()) ** 2
    curves = [Curve(curve.intensities, np.maximum(curve.variances - ringing, 0)) for curve in noise.curves]
    return dataclasses.replace(noise, curves=tuple(curves), jpeg=tables)

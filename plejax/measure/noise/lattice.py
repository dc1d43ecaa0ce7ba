"""Finding a JPEG's quantisation in its pixels, after it was saved again as a PNG or as a finer JPEG.

On the file's grid of blocks, each DCT coefficient lies near a multiple of its quantisation step. The grid is
found as the one on which the most coefficients are near zero, and the steps of the lowest frequencies as the
periods of the coefficients' histograms (compare Fan and de Queiroz 2003). Higher frequencies are mostly zero
and show no period, so they are taken from the standard table, scaled to the steps that were found.
"""

import functools
import io

import numpy as np
from jaxtyping import Bool, Float, Real
from PIL import Image

from plejax.core.bases import dct_matrix
from plejax.measure.noise.blocks import block_dct, cells_of
from plejax.measure.noise.jpeg import YCBCR
from plejax.spec.jpeg import BLOCK, Quantisation

# The side of the part of the picture that is examined. It bounds the time.
_MAX_SIDE = 384
# Smaller steps than this are hidden by the rounding of the pixels, and do no visible harm.
_MIN_STEP = 3
# A period counts as found if it stands this many standard deviations above chance.
_MIN_SIGNIFICANCE = 4.0
# A picture counts as compressed if at least this many of its 15 lowest frequencies have a period.
_MIN_PERIODIC_FREQUENCIES = 4


def find_quantisation(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Quantisation | None:
    """The coarsest quantisation that a gray or RGB picture of 256 levels shows; None if it shows none."""
    if values.shape[2] not in (1, 3) or min(values.shape[:2]) < 4 * BLOCK:
        return None
    corner = np.maximum(np.subtract(values.shape[:2], _MAX_SIDE) // 2, 0)
    box = tuple(map(slice, corner, corner + _MAX_SIDE))
    if (levels := _as_bytes(values[box], missing[box])) is None:
        return None
    part, gain = levels
    colours = YCBCR if values.shape[2] == 3 else np.eye(1)
    luma = part @ colours[0].astype(np.float32)
    # The straight edges of a drawing can mislead the search, so an uncropped picture's grid competes too.
    starts = _grid_start(luma), tuple(-corner % BLOCK)
    start = min(starts, key=lambda start: _energy(luma[start[0] :, start[1] :]))
    blocks = cells_of(luma[start[0] :, start[1] :], BLOCK)
    # Clipping to 0 or 255 moves coefficients off their lattice.
    clipped = cells_of(((part == 0) | (part == 255)).any(axis=2)[start[0] :, start[1] :], BLOCK).mean(
        axis=(1, 2)
    )
    varied = np.ptp(blocks, axis=(1, 2)) > 0
    if not varied.any():
        return None
    coefficients = block_dct(blocks[varied & (clipped <= np.median(clipped[varied]))])
    luma_table, chroma_table = _standard_tables()
    lowest = [*np.ndindex(4, 4)][1:]
    scales = [step / luma_table[f] for f in lowest if (step := _period(coefficients[:, f[0], f[1]]))]
    # The blocks of a barcode or a checkerboard have periods too, but not in the proportions of a table.
    agreeing = np.sum(np.abs(np.log(scales) - np.log(np.median(scales or [1]))) < 1 / 4)
    if agreeing < max(_MIN_PERIODIC_FREQUENCIES, len(scales) / 2):
        return None
    count = len(colours)
    steps = np.rint(np.median(scales) * np.stack([luma_table, chroma_table, chroma_table])).clip(1, 255)
    down, across = (-(corner + start) % BLOCK).tolist()
    # Nearly all encoders halve the resolution of the colour differences.
    subsampling = np.array([(1, 1), (2, 2), (2, 2)])
    return Quantisation(gain * colours, steps[:count], subsampling[:count], (down, across))


def _as_bytes(
    values: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> tuple[Float[np.ndarray, "H W C"], float] | None:
    """The values as whole numbers up to 255, and the gain that makes them so; None if no usual gain does.

    Missing values become 0, and so count as clipped.
    """
    known = np.where(missing, 0, values).astype(float)
    for gain in (1.0, 255.0, 255 / 65535):
        levels = gain * known
        if levels.min() >= 0 and levels.max() <= 255 and np.abs(levels - np.rint(levels)).max() < 1e-3:
            return np.rint(levels).astype(np.float32), gain
    return None


@functools.cache
def _standard_tables() -> Float[np.ndarray, "2 8 8"]:
    """The standard's tables for luma and chroma, which an encoder uses unscaled at a quality of 50."""
    Image.new("RGB", (1, 1)).save(file := io.BytesIO(), "JPEG", quality=50)
    tables = Image.open(file).quantization  # type: ignore[attr-defined]
    return np.reshape([tables[0], tables[1]], (2, BLOCK, BLOCK)).astype(float)


def _grid_start(luma: Float[np.ndarray, "H W"]) -> tuple[int, int]:
    """The first pixel of the first whole block.

    Along each axis, it is where runs of eight pixels most often lack the highest frequencies.
    """

    def start(lines: Float[np.ndarray, "L W"]) -> int:
        runs = np.lib.stride_tricks.sliding_window_view(lines[::2], BLOCK, axis=1)
        costs = np.log1p((runs @ dct_matrix(BLOCK)[-2:].T.astype(np.float32)) ** 2).mean(axis=(0, 2))
        return int(np.argmin([costs[phase::BLOCK].mean() for phase in range(BLOCK)]))

    return start(luma.T), start(luma)


def _energy(luma: Float[np.ndarray, "H W"]) -> float:
    """The mean log energy of the DCT coefficients of the blocks that are not constant."""
    blocks = cells_of(luma, BLOCK)[::3]
    logs = np.log1p(block_dct(blocks[np.ptp(blocks, axis=(1, 2)) > 0]) ** 2)
    return float(logs.mean()) if logs.size else np.inf


def _period(coefficients: Float[np.ndarray, " B"]) -> int | None:
    """The largest step of which the coefficients that are not near zero are multiples; None if there is none.

    Without a period, the cosines of their phases have a mean of about 0 and a variance of 1/2. Repeated
    blocks, as in a drawing, would repeat one phase, so equal coefficients count once.
    """
    sizes, steps = np.unique(np.abs(coefficients).round(2)), np.arange(_MIN_STEP, 256)[:, None]
    used = sizes > steps / 2
    cosines = np.where(used, np.cos(2 * np.pi / steps.astype(np.float32) * sizes), 0).sum(axis=1)
    counts = np.maximum(used.sum(axis=1), 1)
    # The mean cosine is near 1 for the true step and for its divisors, and well below 1/2 for all others.
    found = (cosines > _MIN_SIGNIFICANCE * np.sqrt(counts / 2)) & (2 * cosines > counts)
    return int(steps[found, 0][(cosines / counts)[found].argmax()]) if found.any() else None

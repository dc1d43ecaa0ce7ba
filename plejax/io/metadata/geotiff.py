"""The GeoTIFF tags that place an image on the ground, and how they change in a zoom.

The tags are rewritten as the standard (OGC 19-008r4) defines them, and the tests check the result against
GDAL's reading of it. GDAL's writer is not used: it moves the control points of a PixelIsPoint raster by one
pixel.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from plejax.io.grid import Zoom

# ModelPixelScaleTag: the size of a pixel on the ground.
PIXEL_SCALE = 33550
# ModelTiepointTag: pairs of a position in the image and its position on the ground.
TIE_POINTS = 33922
# ModelTransformationTag: a 4 x 4 matrix from positions in the image to positions on the ground.
TRANSFORMATION = 34264
# RPCCoefficientTag: the rational polynomial camera model of a satellite image.
RPC_COEFFICIENTS = 50844
# The tags that relate pixels to the ground, which a zoom has to rewrite.
PLACEMENT = (PIXEL_SCALE, TIE_POINTS, TRANSFORMATION, RPC_COEFFICIENTS)
# GeoKeyDirectoryTag: the coordinate system, as a header and entries of four numbers each.
GEO_KEYS = 34735
# Every tag that is carried to the output. The last two hold the geo keys' numbers and strings.
TAGS = (*PLACEMENT, GEO_KEYS, 34736, 34737)

# The geo key which says that coordinates refer to the centres of pixels, and not to their corners.
_PIXEL_IS_POINT = (1025, 0, 1, 2)
# For rows and for columns, the indices of their offset and their scale within the RPC tag.
_RPC_FIELDS = {"Y": (2, 7), "X": (3, 8)}


def differ(first: Sequence[tuple], second: Sequence[tuple]) -> bool:
    """Whether two pages, given by their tags, are both georeferenced but at different places."""
    one, other = ({tag[0]: tag[3] for tag in tags if tag[0] in PLACEMENT} for tags in (first, second))
    if not (one and other):
        return False
    return one.keys() != other.keys() or not all(
        len(one[tag]) == len(other[tag]) and np.allclose(one[tag], other[tag], rtol=1e-9) for tag in one
    )


def zoomed(values: Mapping[int, Sequence[float]], zoom: Zoom) -> dict[int, tuple[float, ...]]:
    """The new values of the placement tags among `values`. Heights are left as they are."""
    keys = tuple(values.get(GEO_KEYS, ()))
    is_point = any(keys[start : start + 4] == _PIXEL_IS_POINT for start in range(4, len(keys), 4))
    moved = zoom.from_centre if is_point else zoom.from_corner
    factors, shifts = np.array([zoom.factor("X"), zoom.factor("Y")]), np.array([moved("X"), moved("Y")])
    new = {tag: np.array(values[tag], float, ndmin=1) for tag in PLACEMENT if tag in values}
    if TIE_POINTS in new:
        points = new[TIE_POINTS].reshape(-1, 6)  # Each is a column, a row and a value, and then x, y and z.
        points[:, :2] = factors * points[:, :2] + shifts
    if PIXEL_SCALE in new:
        new[PIXEL_SCALE][:2] /= factors
    if TRANSFORMATION in new:
        matrix = new[TRANSFORMATION].reshape(4, 4)
        matrix[:, :2] /= factors
        matrix[:, 3] -= matrix[:, :2] @ shifts
    if (rpc := new.get(RPC_COEFFICIENTS)) is not None:
        for axis, (offset, scale) in _RPC_FIELDS.items():
            rpc[offset], rpc[scale] = zoom.from_centre(axis, rpc[offset]), zoom.factor(axis) * rpc[scale]
    return {tag: tuple(array.tolist()) for tag, array in new.items()}

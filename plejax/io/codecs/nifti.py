"""NIfTI-1 and NIfTI-2 in one file, through nibabel."""

import gzip
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.lib import recfunctions

from plejax.io.document import Document
from plejax.io.errors import Refusal, check_size
from plejax.io.grid import METRES, Grid
from plejax.io.metadata.nifti import STORED_AXES, Header
from plejax.io.samples import as_pixels, rearranged, significant_axes, split_alpha

# The intent codes of label maps, which are not restored: NIFTI_INTENT_LABEL and NIFTI_INTENT_NEURONAME.
_LABEL_INTENTS = (1002, 1003)
# NIfTI-1 stores an axis's length as a signed 16-bit integer. An image with a longer axis is written as
# NIfTI-2.
_MAX_NIFTI1_AXIS_LENGTH = 2**15 - 1


def read(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    with path.open("rb") as file:
        return [_read(file, max_megapixels)]


def read_gzip(path: Path, max_megapixels: float, volume: bool) -> list[Document]:
    with gzip.open(path) as file:
        return [_read(file, max_megapixels)]


def _read(file: Any, max_megapixels: float) -> Document:
    """The image in an open NIfTI file, with the header's slope and intercept applied to its values."""
    image_class = (
        nibabel.Nifti2Image
        if nibabel.Nifti2Header.may_contain_header(file.read(540))
        else nibabel.Nifti1Image
    )
    file.seek(0)
    image: Any = image_class.from_file_map(image_class.make_file_map({"image": file}), mmap=False)
    stored, dtype = image.dataobj, image.get_data_dtype()
    if not 2 <= image.ndim <= 5:
        raise Refusal(f"holds an array of shape {image.shape}, which is no picture or volume")
    check_size(image.shape if image.ndim == 5 else (*image.shape, 1), max_megapixels)
    # nibabel would allocate all that the header claims before it found the end.
    if file.seek(0, io.SEEK_END) < stored.offset + math.prod(image.shape) * dtype.itemsize:
        raise EOFError
    values, stored_axes = np.asarray(stored), STORED_AXES[: image.ndim]
    if dtype.names:  # RGB24 or RGBA32
        if image.ndim == 5:
            raise Refusal("holds vectors of colours, which have more axes than an image")
        values, stored_axes = recfunctions.structured_to_unstructured(values), stored_axes + "C"
    elif (stored.slope, stored.inter) != (1, 0) and dtype.itemsize <= 4:
        values = values.astype(np.float32)
    axes, header = significant_axes(stored_axes, values.shape), Header(image.header)
    pixels = as_pixels(rearranged(values, stored_axes, axes))
    return Document(
        *split_alpha(pixels) if dtype.names else (pixels, None),
        nifti=header,
        axes=axes,
        grid=header.grid(),
        label_map=int(image.header["intent_code"]) in _LABEL_INTENTS,
    )


def write(file: Any, documents: Sequence[Document]) -> None:
    """Write one document, under the input's NIfTI header if it has one and otherwise under a new one."""
    (document,) = documents
    fields, samples = document.nifti and document.nifti.fields, document.samples()
    values = rearranged(samples, document.axes[: samples.ndim], STORED_AXES)
    was_colour = fields is not None and fields.get_data_dtype().names
    if values.dtype == np.uint8 and document.channels == 3 and (was_colour or not document.is_volume):
        colours = [(name, np.uint8) for name in "RGBA"[: values.shape[-1]]]
        values = np.ascontiguousarray(values).view(colours)
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    # Trailing axes of length 1 are dropped, unless the input had them.
    min_ndim = len(fields.get_data_shape()) if fields else 2 + document.is_volume
    ndim = max([min_ndim, *(index + 1 for index, length in enumerate(values.shape) if length > 1)])
    values = values.reshape(values.shape[:ndim])
    needs_nifti2 = isinstance(fields, nibabel.Nifti2Header) or max(values.shape) > _MAX_NIFTI1_AXIS_LENGTH
    image_class = nibabel.Nifti2Image if needs_nifti2 else nibabel.Nifti1Image
    image = image_class(values, None if fields else _affine(document.grid), fields, dtype=values.dtype)
    if not fields:
        image.header.set_xyzt_units("mm" if document.grid and document.grid.unit else "unknown")
    image.to_file_map(image_class.make_file_map({"image": file}))


def _affine(grid: Grid | None) -> np.ndarray:
    """The 4 x 4 matrix from voxel indices to positions, for a new header.

    It is in millimetres, which most programs assume whatever the header says.
    """
    sides, origin, unit, _ = grid or Grid({}, {})
    scale = METRES[unit] / METRES["millimeter"] if unit else 1.0
    steps = [scale * sides[axis] if axis in sides else 1.0 for axis in "XYZ"]
    return nibabel.affines.from_matvec(np.diag(steps), [scale * origin.get(axis, 0.0) for axis in "XYZ"])

"""NIfTI, whose axes are x, y, z, time and components."""

import gzip
import math
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np

from plejax.io.atomic import write_bytes
from plejax.io.formats import damaged, format_of
from plejax.io.picture import Refusal, check_size
from plejax.io.volumes.stack import METRES, Stack, in_order, unit_named, valid_spacing, with_axes

_AXES = "XYZTC"


class _Header(NamedTuple):
    image: Any

    def names(self) -> list[str]:
        return ["NIfTI header and orientation"]


def read(path: Path, limit: float) -> Stack:
    format_of(path)  # It names what is wrong with anything but a regular file.
    with damaged("NIfTI"):
        image: Any = nibabel.load(path, mmap=False)
        if not 3 <= image.ndim <= 5:
            raise Refusal(f"holds an array of shape {image.shape}, which is no volume")
        check_size(math.prod(image.shape), limit)
        values = in_order(np.asarray(image.dataobj), _AXES[: image.ndim])
        if (image.dataobj.slope, image.dataobj.inter) != (1, 0) and image.get_data_dtype().itemsize <= 4:
            values = values.astype(np.float32)
        spacing, unit = image.header.get_zooms()[2::-1], image.header.get_xyzt_units()[0]
    return Stack(values, valid_spacing(spacing), unit_named(unit), _Header(image))


def check(path: Path, stack: Stack) -> list[str]:
    return stack.beyond(_Header) + stack.marks()


def write(path: Path, stack: Stack, overwrite: bool) -> None:
    times, *_, channels = stack.values.shape
    data = np.asarray(with_axes(stack.filled(), _AXES[: 5 if channels > 1 else 4 if times > 1 else 3]))
    data = data.astype(np.float32) if data.dtype == np.float16 else data
    if isinstance(stack.source, _Header):
        old = stack.source.image
        image = type(old)(data.reshape(*data.shape[:3], *old.shape[3:]), None, old.header, dtype=data.dtype)
        # From the new voxel numbers to the old.
        grid = nibabel.affines.from_matvec(
            np.diag(1 / np.array(stack.factor[::-1])), -np.divide(stack.origin, stack.factor)[::-1]
        )
        if max(stack.factor) > 1:
            image.header.set_qform(old.get_qform() @ grid, int(old.header["qform_code"]))
            image.header.set_sform(old.get_sform() @ grid, int(old.header["sform_code"]))
    else:
        millimetres = METRES[stack.unit] / METRES["millimeter"] if stack.unit else 1.0
        sides = millimetres * np.array(stack.spacing or (1.0, 1.0, 1.0))[::-1]
        image = nibabel.Nifti1Image(data, np.diag([*sides, 1]), dtype=data.dtype)
        image.header.set_xyzt_units("mm" if stack.unit else "unknown")
    content = image.to_bytes()
    write_bytes(
        path,
        gzip.compress(content, 6, mtime=0) if path.suffix.lower() == ".gz" else content,
        overwrite=overwrite,
    )

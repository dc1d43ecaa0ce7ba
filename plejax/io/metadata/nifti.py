"""A NIfTI header, which places voxels in the scanner's space."""

from typing import Any, NamedTuple

import nibabel
import numpy as np
from jaxtyping import Float, Shaped
from nibabel import orientations

from plejax.io.grid import METRES, Grid, Zoom, unit_named
from plejax.io.samples import rearranged

# The order in which NIfTI stores its axes, in a document's letters.
STORED_AXES = "XYZTC"
# Two images count as on the same grid if corresponding voxels lie at most this far apart, in voxels.
_MAX_GRID_OFFSET = 0.25


class Header(NamedTuple):
    """A `Nifti1Header` or `Nifti2Header`, with its extensions."""

    fields: Any

    def names(self) -> list[str]:
        return ["NIfTI header and orientation"]

    def zoomed(self, zoom: Zoom) -> "Header":
        """The header with its shape, both affine matrices (qform and sform) and its time step rescaled."""
        new, shape = self.fields.copy(), self.fields.get_data_shape()
        steps = 1 / np.array([zoom.factor(axis) for axis in "XYZ"])
        new_to_old = nibabel.affines.from_matvec(np.diag(steps), -steps * [*map(zoom.from_centre, "XYZ")])
        new.set_data_shape(zoom.shape(STORED_AXES, shape))
        new.set_qform(self.fields.get_qform() @ new_to_old, int(self.fields["qform_code"]))
        new.set_sform(self.fields.get_sform() @ new_to_old, int(self.fields["sform_code"]))
        new["pixdim"][4] /= zoom.factor("T")
        if (slices := self.fields.get_dim_info()[2]) is not None and zoom.factor(STORED_AXES[slices]) > 1:
            for field in ("slice_code", "slice_start", "slice_end", "slice_duration"):
                new[field] = 0  # The new slices were never acquired, so they have no timing.
        return Header(new)

    def place_only(self) -> "Header":
        new = self.fields.copy()
        new["cal_min"] = new["cal_max"] = 0
        new.set_intent("none")
        return Header(new)

    @property
    def _unit(self) -> str | None:
        """The unit of length, as a key of `METRES`. It is in the lowest three bits of `xyzt_units`."""
        return unit_named(nibabel.nifti1.unit_codes.label.get(int(self.fields["xyzt_units"]) % 8))

    def grid(self) -> Grid | None:
        """The voxel size and the origin; None if the header gives no usable size along X or Y.

        A `Grid` cannot express a rotation or a flip, so the origin is 0 unless the voxel axes are the
        scanner's own.
        """
        affine = self.fields.get_best_affine()
        sides = nibabel.affines.voxel_sizes(affine)
        origin = affine[:3, 3] * np.allclose(affine[:3, :3], np.diag(sides))
        axes = "XYZ"[: len(self.fields.get_data_shape())]
        side_by_axis, origin_by_axis = (dict(zip(axes, field, strict=False)) for field in (sides, origin))
        return Grid.stated(side_by_axis, dict.fromkeys(axes, self._unit), origin_by_axis)

    def _affine_in_metres(self) -> Float[np.ndarray, "4 4"]:
        """The matrix from voxel indices to metres. A header without a unit is taken to be in millimetres."""
        return np.diag([*[METRES[self._unit or "millimeter"]] * 3, 1]) @ self.fields.get_best_affine()

    def reoriented(self, values: Shaped[np.ndarray, "T Z Y X C"], other: "Header") -> np.ndarray | None:
        """This file's values, flipped and transposed to the voxel order of `other`.

        Returns None if no flips and transposes put the two images on the same grid.
        """
        shape, wanted = (np.array((*header.fields.get_data_shape(), 1)[:3]) for header in (self, other))
        try:
            to_other = np.linalg.solve(other._affine_in_metres(), self._affine_in_metres())
            orientation = orientations.io_orientation(to_other)
        except np.linalg.LinAlgError:
            return None
        if np.isnan(orientation).any() or (wanted[orientation[:, 0].astype(int)] != shape).any():
            return None
        error = np.abs(to_other @ orientations.inv_ornt_aff(orientation, shape) - np.eye(4))
        if (error @ [*wanted - 1, 1]).max() > _MAX_GRID_OFFSET:
            return None
        return rearranged(
            orientations.apply_orientation(rearranged(values, "TZYXC", STORED_AXES), orientation),
            STORED_AXES,
            "TZYXC",
        )

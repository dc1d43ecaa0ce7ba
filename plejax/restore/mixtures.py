"""Mixtures as callers hold them: NumPy arrays in the image's units, to be saved and started from again."""

import math
import os
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from plejax.core import Mixture
from plejax.restore.units import Units

FORMAT_VERSION = 1
_FORMAT = "plejax-mixture"
_LARGEST_PATCH = 20

File = str | os.PathLike[str] | IO[bytes]


def save_mixture(file: File, mixture: Mixture) -> None:
    """Write a mixture to a path or a binary file, as a versioned NumPy `.npz` archive with no pickle."""
    fields: dict[str, Any] = read_mixture(mixture)._asdict()
    if isinstance(file, str | os.PathLike):
        with open(file, "wb") as stream:  # Given a name, NumPy would add a suffix of its own.
            return save_mixture(stream, mixture)
    np.savez(file, format=_FORMAT, version=FORMAT_VERSION, **fields)


def load_mixture(file: File) -> Mixture:
    """Read what `save_mixture` wrote. Raises ValueError for anything else."""
    try:
        with zipfile.ZipFile(file) as archive:
            fields = {
                name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
                for name in ("format", "version", *Mixture._fields)
                if f"{name}.npy" in archive.namelist()
            }
        if str(fields["format"]) != _FORMAT:
            raise KeyError("format")
        if (version := int(fields["version"])) == FORMAT_VERSION:
            return read_mixture(Mixture._make(fields[name] for name in Mixture._fields))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError("not a mixture saved by plejax, or a damaged one") from error
    raise ValueError(
        f"the mixture has format version {version}, and this plejax reads {FORMAT_VERSION}; upgrade it"
    )


def read_mixture(mixture: Any) -> Mixture:
    """Check a caller's mixture."""
    if not isinstance(mixture, Mixture):
        raise TypeError(
            f"mixture must be a plejax.Mixture, such as load_mixture returns, not {type(mixture).__name__}"
        )
    means, covariances, weights = fields = [np.asarray(field, np.float64) for field in mixture]
    if (
        means.ndim != 2
        or covariances.shape != (*means.shape, means.shape[1])
        or weights.shape != means.shape[:1]
    ):
        raise ValueError(
            f"a mixture's shapes must be (K, N), (K, N, N) and (K,), not {[f.shape for f in fields]}"
        )
    if not (means.size and all(np.isfinite(field).all() for field in fields) and (weights > 0).all()):
        raise ValueError("a mixture needs at least one Gaussian, finite values and positive weights")
    return Mixture._make(fields)


def patch_side(mixture: Mixture, channels: int) -> int:
    """The side of the mixture's patches in an image with this many channels."""
    values = mixture.means.shape[1]
    side = math.isqrt(values // channels)
    if side * side * channels != values or not 2 <= side <= _LARGEST_PATCH:
        raise ValueError(
            f"the mixture is over {values} values, which is no patch of an image with {channels} channel(s)"
        )
    return side


def mapped(mixture: Mixture, matrix: Float[np.ndarray, "M N"]) -> Mixture:
    """The Gaussians of patches that this matrix has been applied to."""
    means, covariances, weights = (np.asarray(field) for field in mixture)
    fields = means @ matrix.T, matrix @ covariances @ matrix.T, weights
    return Mixture._make(field.astype(means.dtype) for field in fields)


def recombined(mixture: Mixture, matrix: Float[np.ndarray, "D C"]) -> Mixture:
    """The Gaussians of an image whose channels are these combinations of the old ones."""
    return mapped(mixture, np.kron(np.eye(patch_side(mixture, matrix.shape[1]) ** 2), matrix))


def to_caller(mixture: Mixture, units: Units, centred: bool) -> Mixture:
    """From the solvers' scale. Gaussians over mean-removed (`centred`) patches take no offset."""
    means, covariances, weights = (np.asarray(field, np.float64) for field in mixture)
    offsets = 0 if centred else np.resize(units.offset, means.shape[1])
    return Mixture._make((offsets + units.step * means, np.square(units.step) * covariances, weights))


def to_solver(mixture: Mixture, units: Units, centred: bool) -> Mixture:
    """To the solvers' scale, and to mean-removed patches if `centred` or whole ones if not."""
    means, covariances, weights = (np.asarray(field) for field in mixture)
    channels = len(units.offset)
    side = patch_side(mixture, channels)
    flat = np.kron(np.full((side**2, side**2), side**-2), np.eye(channels))
    covariances = covariances / units.step / units.step
    if means.any():
        means = (means - np.resize(units.offset, means.shape[1])) / units.step
    elif not centred:
        covariances = covariances + (128 * side) ** 2 * flat
    if centred:
        centre = np.eye(len(flat)) - flat
        means, covariances = (
            0 * means,
            centre @ (covariances + means[:, :, None] * means[:, None, :]) @ centre,
        )
    return Mixture._make(field.astype(np.float32) for field in (means, covariances, weights / weights.sum()))

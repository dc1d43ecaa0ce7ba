"""Mixtures as callers hold them: NumPy arrays in the image's units, to be saved and started from again."""

import io
import os
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from plejax.core import Mixture
from plejax.io.atomic import write_bytes
from plejax.io.picture import FileError

FORMAT_VERSION = 1
_FORMAT = "plejax-mixture"

File = str | os.PathLike[str] | IO[bytes]


def save_mixture(file: File, mixture: Mixture) -> None:
    """Write a mixture to a path or a binary file, as a versioned NumPy `.npz` archive with no pickle."""
    fields: dict[str, Any] = read_mixture(mixture)._asdict()
    np.savez(buffer := io.BytesIO(), format=_FORMAT, version=FORMAT_VERSION, **fields)
    if not isinstance(file, str | os.PathLike):
        file.write(buffer.getvalue())
        return
    try:
        write_bytes(file, buffer.getvalue(), overwrite=True)
    except FileError as error:
        raise error.__cause__ if isinstance(error.__cause__, OSError) else OSError(str(error)) from None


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

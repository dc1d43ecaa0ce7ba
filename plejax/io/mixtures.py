"""Mixtures as callers hold them: NumPy arrays in the image's units, to be saved and started from again."""

import contextlib
import io
import math
import os
import zipfile
from typing import IO, Any

import numpy as np

from plejax.core import Mixture
from plejax.io.atomic import write_bytes
from plejax.io.errors import FileError

FORMAT_VERSION = 1
_FORMAT = "plejax-mixture"
# Room for a hundred Gaussians over the largest patches in four channels.
_MOST_BYTES = 2**31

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
    with open(file, "rb") if isinstance(file, str | os.PathLike) else contextlib.nullcontext(file) as stream:
        return _load(stream)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """The size that the header claims is held against the archive's before anything is allocated."""
    with archive.open(f"{name}.npy") as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )(member)
    if not math.prod(shape) * dtype.itemsize <= archive.getinfo(f"{name}.npy").file_size <= _MOST_BYTES:
        raise ValueError(name)
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _load(file: IO[bytes]) -> Mixture:
    try:
        with zipfile.ZipFile(file) as archive:
            fields = {name: _array(archive, name) for name in ("format", "version")}
            if str(fields["format"]) != _FORMAT:
                raise KeyError("format")
            if (version := int(fields["version"])) == FORMAT_VERSION:
                return read_mixture(Mixture._make(_array(archive, name) for name in Mixture._fields))
    except Exception as error:  # Parsers of archives and headers raise anything at all on damaged data.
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

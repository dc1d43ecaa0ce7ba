"""Checking, saving and loading the mixtures that callers hold: NumPy arrays in the image's units."""

import contextlib
import io
import math
import os
import zipfile
from typing import IO, Any

import numpy as np

from plejax.core import Mixture
from plejax.io.atomic import write_bytes
from plejax.io.codecs.npy import read_header
from plejax.io.errors import FileError

# The version of the archive's layout. Each file states it, so that another layout gets a clear error.
FORMAT_VERSION = 1
# The archive's `format` entry, which tells a saved mixture from any other `.npz` file.
_FORMAT_NAME = "plejax-mixture"
# The largest array that is loaded, so that a damaged archive cannot exhaust the memory. It is enough for a
# hundred Gaussians over the largest patches in four channels.
_MAX_ARRAY_BYTES = 2**31

File = str | os.PathLike[str] | IO[bytes]


def save_mixture(file: File, mixture: Mixture) -> None:
    """Write a mixture to a path or a binary file, as a versioned NumPy `.npz` archive with no pickle.

    The archive holds `format`, `version` (1), `means`, `covariances` and `weights`. A path is written
    atomically.

    Examples:
        >>> import io
        >>> import numpy as np
        >>> import plejax
        >>> plejax.save_mixture(file := io.BytesIO(), plejax.core.edge_mixture(4, directions=2))
        >>> sorted(np.load(io.BytesIO(file.getvalue())))
        ['covariances', 'format', 'means', 'version', 'weights']
    """
    fields: dict[str, Any] = read_mixture(mixture)._asdict()
    np.savez(buffer := io.BytesIO(), format=_FORMAT_NAME, version=FORMAT_VERSION, **fields)
    if not isinstance(file, str | os.PathLike):
        file.write(buffer.getvalue())
        return
    try:
        write_bytes(file, buffer.getvalue(), overwrite=True)
    except FileError as error:
        raise error.__cause__ if isinstance(error.__cause__, OSError) else OSError(str(error)) from None


def load_mixture(file: File) -> Mixture:
    """Read what `save_mixture` wrote. Raises ValueError for anything else.

    Examples:
        >>> import io
        >>> import plejax
        >>> plejax.save_mixture(file := io.BytesIO(), plejax.core.edge_mixture(4, directions=2))
        >>> plejax.load_mixture(io.BytesIO(file.getvalue())).covariances.shape
        (3, 16, 16)
    """
    with open(file, "rb") if isinstance(file, str | os.PathLike) else contextlib.nullcontext(file) as stream:
        return _load(stream)


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read one array of an `.npz` archive, after checking that the size in its header is plausible."""
    with archive.open(f"{name}.npy") as member:
        shape, dtype = read_header(member)
    if not math.prod(shape) * dtype.itemsize <= archive.getinfo(f"{name}.npy").file_size <= _MAX_ARRAY_BYTES:
        raise ValueError(name)
    with archive.open(f"{name}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _load(file: IO[bytes]) -> Mixture:
    """The mixture in an open archive, after its format and version have been checked."""
    try:
        with zipfile.ZipFile(file) as archive:
            fields = {name: _read_array(archive, name) for name in ("format", "version")}
            if str(fields["format"]) != _FORMAT_NAME:
                raise KeyError("format")
            if (version := int(fields["version"])) == FORMAT_VERSION:
                return read_mixture(Mixture._make(_read_array(archive, name) for name in Mixture._fields))
    except Exception as error:  # Parsers of archives and headers raise anything at all on damaged data.
        raise ValueError("not a mixture saved by plejax, or a damaged one") from error
    raise ValueError(
        f"the mixture has format version {version}, and this plejax reads {FORMAT_VERSION}; upgrade it"
    )


def read_mixture(mixture: Any) -> Mixture:
    """A caller's mixture as float64 NumPy arrays. Raises TypeError or ValueError if it is not valid."""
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

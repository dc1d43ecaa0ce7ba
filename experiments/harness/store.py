"""Results on disk: one file per finished cell, and the table made from them.

A cell is an `.npz` archive without pickles. Its entry `record` is JSON with the keys `version` (of this
format), `settings`, `measures` and `provenance`; every other entry is an array kept for a figure.
The provenance may hold `source`, the digests of the code that computed the cell.
"""

import csv
import hashlib
import io
import json
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

import plejax

FORMAT_VERSION = 1
Row = dict[str, Any]


class Cell(NamedTuple):
    """What one computation found."""

    measures: Row
    arrays: Mapping[str, np.ndarray] = {}


class StoredCell(NamedTuple):
    """A cell as it is found on disk."""

    measures: Row
    arrays: Mapping[str, np.ndarray]
    source: Row | None
    """The `source_digest` of each package that computed it, if that was recorded."""


def source_digest(package: ModuleType) -> str:
    """A hash of the package's Python and TOML files, which ignores its location and its line endings."""
    root, digest = Path(package.__path__[0]), hashlib.sha256()
    # Editors leave files such as `.#run.py`, which are no modules.
    modules = (
        path for path in root.rglob("*") if path.suffix in (".py", ".toml") and path.stem.isidentifier()
    )
    for name in sorted(path.relative_to(root).as_posix() for path in modules):
        content = (root / name).read_bytes().replace(b"\r\n", b"\n")
        digest.update(f"{name}:{len(content)}:".encode() + content)
    return digest.hexdigest()[:16]


def cell_key(settings: Row, inputs: Iterable[np.ndarray]) -> str:
    """A name that changes with any setting, any input value and the release of plejax."""
    digest = hashlib.sha256(json.dumps([settings, plejax.__version__], sort_keys=True).encode())
    for array in inputs:
        digest.update(f"{array.dtype.str}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()[:32]


def write_file(path: Path, content: bytes) -> None:
    """A reader, or a run that resumes after a kill, sees the whole file or none of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    plejax.io.write_bytes(path, content, overwrite=True)


def save_cell(path: Path, settings: Row, cell: Cell, provenance: Row) -> None:
    """Store a cell."""
    record = {
        "version": FORMAT_VERSION,
        "settings": settings,
        "measures": cell.measures,
        "provenance": provenance,
    }
    entries: dict[str, Any] = {"record": json.dumps(record), **cell.arrays}
    np.savez_compressed(buffer := io.BytesIO(), **entries)
    write_file(path, buffer.getvalue())


def load_cell(path: Path) -> StoredCell | None:
    """A stored cell; None if it is absent or damaged, and so has to be computed."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
        record = json.loads(str(arrays.pop("record")))
        version, measures = record["version"], record["measures"]
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade plejax or use another output folder")
    return StoredCell(measures, arrays, record.get("provenance", {}).get("source"))


def write_table(path: Path, rows: list[Row]) -> None:
    """A CSV file with every column that any row has."""
    writer = csv.DictWriter(text := io.StringIO(), list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _text(key, value) for key, value in row.items()} for row in rows)
    write_file(path, text.getvalue().encode(errors="backslashreplace"))


def _text(column: str, value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.4f}" if column in ("psnr", "isnr", "ssim", "seconds") else f"{value:.8g}"
    # A spreadsheet would run text that starts like a formula; the apostrophe keeps it text.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value

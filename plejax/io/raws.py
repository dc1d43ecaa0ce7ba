"""Recognising a camera's raw file without LibRaw. Many begin like a TIFF, and would be misread as one."""

import re
from contextlib import suppress
from pathlib import Path

from plejax.io.errors import quiet_codecs

# The extensions that only raw files have.
EXTENSIONS = frozenset(
    (".3fr", ".ari", ".arw", ".bay", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".gpr", ".iiq")
).union(
    (".k25", ".kdc", ".mdc", ".mef", ".mos", ".mrw", ".nef", ".nrw", ".orf", ".ori", ".pef", ".raf", ".rw2"),
    (".rwl", ".sr2", ".srf", ".srw", ".x3f"),
)
# The first bytes of the files of Canon, Fujifilm, Olympus, Panasonic, Minolta and Sigma.
_SIGNATURE = rb"II\*\0.{4}CR|II.{4}HEAPCCDR|.{4}ftypcrx |FUJIFILMCCD|IIR[OS]|MMOR|IIU\0|\0MRM|FOVb"
# The photometric interpretations of a mosaic and of demosaiced sensor values, from TIFF/EP and DNG.
RAW_PHOTOMETRICS = (32803, 34892)


def is_raw(path: Path, start: bytes, looks_like_tiff: bool) -> bool:
    """Whether a file that begins with `start`, and is of no other known format than TIFF, is a raw file."""
    if re.match(_SIGNATURE, start, re.DOTALL) or path.suffix.lower() in EXTENSIONS:
        return True
    if looks_like_tiff:
        import tifffile

        # Whatever is wrong with a TIFF is reported by its reader.
        with suppress(Exception), quiet_codecs(), tifffile.TiffFile(path) as file:
            first = file.pages.first
            inner = first.pages or () if "Make" in first.tags else ()
            return first.is_dng or any(page.aspage().photometric in RAW_PHOTOMETRICS for page in inner)
    return False

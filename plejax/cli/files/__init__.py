"""Reading and writing pictures, masks and kernels. Nothing here prints."""

from plejax.cli.files.atomic import check_writable, write_atomically
from plejax.cli.files.convert import check_holds, encode
from plejax.cli.files.formats import EXTENSIONS, format_for, format_of, read
from plejax.cli.files.kernel import read_kernel
from plejax.cli.files.mask import read_mask
from plejax.cli.files.picture import MAX_MEGAPIXELS, FileError, FileWarning, Picture

__all__ = [
    "EXTENSIONS",
    "MAX_MEGAPIXELS",
    "FileError",
    "FileWarning",
    "Picture",
    "check_holds",
    "check_writable",
    "encode",
    "format_for",
    "format_of",
    "read",
    "read_kernel",
    "read_mask",
    "write_atomically",
]

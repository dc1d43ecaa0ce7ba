"""Reading and writing pictures with their metadata, masks and kernels. Nothing here prints.

A problem with a file raises `FileError`; whatever a format cannot keep is named by a `FileWarning`.
"""

from plejax.io.atomic import write_bytes
from plejax.io.files import read, read_frames, write
from plejax.io.kernel import read_kernel
from plejax.io.mask import read_mask
from plejax.io.picture import FileError, FileWarning, Picture

__all__ = [
    "FileError",
    "FileWarning",
    "Picture",
    "read",
    "read_frames",
    "read_kernel",
    "read_mask",
    "write",
    "write_bytes",
]

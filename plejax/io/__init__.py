"""Reading and writing pictures and volumes with their metadata, masks and kernels. Nothing here prints.

A problem with a file raises `FileError`; whatever a format cannot keep is named by a `FileWarning`.
"""

from plejax.io.atomic import write_bytes
from plejax.io.document import Document
from plejax.io.errors import FileError, FileWarning
from plejax.io.files import read, read_frames, write
from plejax.io.kernel import read_kernel
from plejax.io.mask import read_mask

Picture = Document
"""Another name for `Document`, kept because it is part of the released interface."""

__all__ = [
    "Document",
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

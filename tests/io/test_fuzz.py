"""Any bytes give a result or a one-line error, in bounded memory."""

import io as streams
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, PngImagePlugin

import plejax
from plejax import io


def saved(format, **options):
    Image.new("L", (3, 2)).save(file := streams.BytesIO(), format, **options)
    return file.getvalue()


def with_exif():
    tags = Image.Exif()
    tags.update({274: 6, 282: 300, 271: "Maker", 34665: {37500: b"note", 33434: 0.01}})
    return tags


def png():
    (text := PngImagePlugin.PngInfo()).add_itxt("Title", "größe", zip=True)
    return saved("PNG", pnginfo=text, dpi=(72, 72), icc_profile=b"profile" * 9, exif=with_exif())


def mixture():
    plejax.save_mixture(
        file := streams.BytesIO(), plejax.Mixture(np.zeros((1, 4)), np.eye(4)[None], np.ones(1))
    )
    return file.getvalue()


def copied(path):
    """Metadata is parsed again for writing."""
    for name in ("out.png", "out.jpg"):
        io.write(path.with_name(name), io.read_frames(path, max_megapixels=1)[0], overwrite=True)


SEEDS = {
    "table": (io.read_kernel, b'title;x\n0,1;2e-1\n"3";40 %\n'),
    "netpbm": (copied, b"P5 # c\n2 1 4095\n\0\1\2\3P2 1 2 9 1 2 P4 9 1 \xff\x80P1 2 1 01"),
    "exif": (copied, saved("JPEG", exif=with_exif())),
    "png": (copied, png()),
    "mixture": (plejax.load_mixture, mixture()),
}
PIECES = st.binary(max_size=4) | st.sampled_from(
    [b"9" * 10, b"\xff" * 4, b"\0" * 4, b"\n", b"#", b",", b"-", b"P6"]
)


@pytest.mark.parametrize("name", SEEDS)
@settings(max_examples=80)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 4), PIECES), max_size=4))
def test_damaged_files(tmp_path_factory, name, edits):
    (read, data), path = SEEDS[name], tmp_path_factory.getbasetemp() / name
    for place, length, piece in edits:
        start = int(place * len(data))
        data = data[:start] + piece + data[start + (length or len(piece)) :]
    path.write_bytes(data)
    message, refusal = "", ValueError if name == "mixture" else io.FileError
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            read(path)
    except refusal as error:
        message = str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert edits or not message
    assert "\n" not in message
    assert peak < 100e6


def test_a_header_cannot_claim_more_than_its_archive_holds():
    np.lib.format.write_array_header_1_0(
        header := streams.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    )
    with zipfile.ZipFile(file := streams.BytesIO(), "w") as archive:
        archive.writestr("format.npy", header.getvalue())
    with pytest.raises(ValueError, match="not a mixture") as caught:
        plejax.load_mixture(file)
    assert str(caught.value.__cause__) == "format"

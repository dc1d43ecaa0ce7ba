"""`plejax.io` as a library. The formats themselves are tested through the command."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from plejax import io

PIXELS = np.arange(48, dtype=np.uint8).reshape(3, 4, 4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_array_comes_back_and_is_not_overwritten_unasked():
    io.write("a.png", PIXELS)
    picture = io.read("a.png")
    assert_array_equal(np.dstack([picture.image, picture.alpha]), PIXELS)
    with pytest.raises(io.FileError, match=r"a\.png: already exists; replace it with overwrite=True"):
        io.write("a.png", PIXELS[..., 0])
    io.write("a.png", PIXELS[..., 0], overwrite=True)
    assert_array_equal(io.read("a.png").image, PIXELS[..., 0])


def test_metadata_follows_new_pixels_and_a_zoom():
    Image.fromarray(PIXELS).save("a.png", dpi=(100, 100))
    picture = io.read("a.png")
    io.write("b.png", picture.with_image(picture.image.repeat(2, 0).repeat(2, 1)))
    with Image.open("b.png") as written:
        assert (written.size, written.mode, round(written.info["dpi"][0])) == ((8, 6), "RGBA", 200)
    with pytest.raises(ValueError, match="nor a zoom"):
        picture.with_image(np.zeros((5, 5)))
    with pytest.warns(io.FileWarning, match="alpha"):
        io.write("c.jpg", picture)


def test_frames_masks_and_kernels():
    io.write("stack.tif", [io.Picture.of(plane) for plane in PIXELS])
    assert_array_equal([frame.image for frame in io.read_frames("stack.tif")], PIXELS)
    with pytest.raises(io.FileError, match="3 frames"):
        io.read("stack.tif")
    io.write("mask.png", np.eye(3, dtype=bool))
    assert_array_equal(io.read_mask("mask.png", invert=True), 1 - np.eye(3))
    io.write_bytes("kernel.csv", b"1,2\n3,4\n")
    assert_array_equal(io.read_kernel("kernel.csv"), [[1, 2], [3, 4]])

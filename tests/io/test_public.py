"""`plejax.io` as a library. The formats themselves are tested through the command."""

import ast
import graphlib
from pathlib import Path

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
        picture.with_image(np.zeros((2, 5)))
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


VOLUME = np.arange(5 * 6 * 7, dtype=np.uint16).reshape(5, 6, 7)


@pytest.mark.parametrize("name", ["a.tif", "a.nii.gz", "a.zarr"])
def test_a_volume_comes_back_with_its_spacing_and_follows_a_zoom(name):
    io.write(name, io.Document.of(VOLUME, volume=True, spacing=(3, 1, 0.5)))
    volume = io.read(name, volume=True)
    assert (volume.axes, volume.spacing) == ("ZYXC", (3, 1, 0.5))
    assert_array_equal(volume.image, VOLUME)
    io.write(name, volume.with_image(VOLUME.repeat(3, 0).repeat(2, 1)), overwrite=True)
    assert io.read(name, volume=True).spacing == (1, 0.5, 0.5)
    assert len(io.read_frames(name)) == 15


def test_a_volumes_mask_and_kernel():
    io.write("volume.nii", VOLUME)
    io.write("mask.png", VOLUME[0] > 20)
    assert_array_equal(io.read_mask("mask.png", like=io.read("volume.nii")), [VOLUME[0] > 20] * 5)
    with pytest.raises(io.FileError, match="has the shape"):
        io.read_mask("mask.png", like=io.Document.of(VOLUME.T, volume=True))
    io.write("kernel.tif", io.Document.of(VOLUME, volume=True))
    assert_array_equal(io.read_kernel("kernel.tif", volume=True), VOLUME)


def test_no_module_of_the_file_layer_imports_another_in_a_circle():
    root, graph = Path(io.__file__).parents[2], {}
    for path in Path(io.__file__).parent.rglob("*.py"):
        imports = [
            node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        ]
        names = [f"{node.module}.{name.name}" for node in imports for name in node.names]
        modules = {
            name if (root / f"{name.replace('.', '/')}.py").exists() else name.rpartition(".")[0]
            for name in names
        }
        graph[".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")] = modules
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("plejax.io.document") < order.index("plejax.io.files") < order.index("plejax.io")


@pytest.mark.parametrize("name", ["a.tif", "a.zarr", "a.nii"])
@pytest.mark.parametrize(
    "image", [VOLUME / 7, np.stack([VOLUME, VOLUME + 1], -1)], ids=["floats", "channels"]
)
@pytest.mark.filterwarnings("ignore::plejax.io.FileWarning")
def test_another_type_or_other_channels_get_metadata_that_fits(name, image):
    io.write(name, io.Document.of(VOLUME, volume=True, spacing=(3, 1, 1)))
    io.write(name, io.read(name, volume=True).with_image(image), overwrite=True)
    assert_array_equal(np.asarray(io.read(name, volume=True).image), image, strict=True)
    assert io.read(name, volume=True).spacing == (3, 1, 1)


@pytest.mark.parametrize("name", ["a.tif", "a.fits"])
@pytest.mark.filterwarnings("ignore::plejax.io.FileWarning")
def test_some_of_a_files_frames_can_be_written(name):
    io.write(name, io.Document.of(VOLUME, volume=True))
    io.write(name, io.read_frames(name)[:2], overwrite=True)
    assert_array_equal(io.read(name, volume=True).image, VOLUME[:2])


def test_a_masked_array_keeps_its_mask():
    io.write("a.tif", np.ma.masked_greater(VOLUME[0], 20))
    assert_array_equal(io.read("a.tif").missing[..., 0], VOLUME[0] > 20)

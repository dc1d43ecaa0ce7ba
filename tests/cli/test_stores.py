"""Zarr stores mean what OME-Zarr says, and lose nothing but their image when it is replaced."""

import json
import os
from pathlib import Path

import nibabel
import numpy as np
import pytest
import yaozarrs
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from plejax import io
from plejax.pipeline import tasks

pytestmark = pytest.mark.usefixtures("calls")
VOLUME = np.arange(4 * 6 * 8, dtype=np.uint16).reshape(4, 6, 8)


def ome_zarr(
    path, data=VOLUME, axes="zyx", scale=None, units=None, version=2, levels=("0",), more=None, **image
):
    units = units or dict.fromkeys("zyx", "micrometer")
    steps = [{"type": "scale", "scale": scale or [1] * len(axes)}]
    kinds = {"t": "time", "c": "channel"}
    image |= {
        "axes": [
            {"name": a, "type": kinds.get(a, "space")} | ({"unit": units[a]} if a in units else {})
            for a in axes
        ],
        "datasets": [{"path": level, "coordinateTransformations": steps} for level in levels],
    }
    own = {"multiscales": [image], **(more or {})}
    group = zarr.create_group(
        path, zarr_format=version, attributes=own if version == 2 else {"ome": own | {"version": "0.5"}}
    )
    for level in levels:
        group.create_array(level, data=data)
    return group


def contents(folder):
    return {str(path): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("version", [2, 3])
def test_shared_transformations_and_mixed_units_place_the_voxels(run, calls, version):
    shared = [{"type": "scale", "scale": [2, 250, 0.5]}, {"type": "translation", "translation": [5, 1000, 7]}]
    units = {"z": "micrometer", "y": "nanometer", "x": "micrometer"}
    ome_zarr("in.zarr", scale=[1, 2, 1], units=units, version=version, coordinateTransformations=shared)
    run("zoom in.zarr --align center --sigma 1 -o large.zarr")
    assert_allclose(calls[0].arguments["spacing"], (2, 0.5, 0.5))
    run("denoise large.zarr --sigma 1 -o large.nii")
    # The first eight new voxels have the centre that the first old one had.
    assert_allclose(
        nibabel.load("large.nii").affine @ [0.5, 0.5, 0.5, 1], [0.007, 0.001, 0.005, 1], rtol=1e-6
    )
    assert_allclose(nibabel.load("large.nii").header.get_zooms(), (0.00025, 0.00025, 0.001))


def test_a_new_store_is_valid(run):
    np.save("in.npy", np.stack([VOLUME] * 2, -1))
    run("denoise in.npy --spacing 3,1,1 --sigma 1 -o out.zarr")
    image = yaozarrs.validate_ome_object(json.loads(Path("out.zarr/zarr.json").read_text())).attributes.ome
    assert [axis.name for axis in image.multiscales[0].axes] == list("czyx")
    assert image.multiscales[0].datasets[0].coordinateTransformations[0].scale == [1, 3, 1, 1]


@pytest.mark.parametrize(
    ("axes", "leading"),
    [("yx", ()), ("cyx", (3,)), ("tczyx", (1, 1, 1)), ("tczyx", (1, 2, 1)), ("tczyx", (5, 1, 1))],
)
def test_a_zoom_invents_neither_planes_nor_time_points(run, axes, leading):
    data = np.broadcast_to(VOLUME[0], (*leading, 6, 8))
    ome_zarr("in.zarr", data, axes)
    run("zoom in.zarr -o out.zarr")
    run("zoom in.zarr --factor 1,2,2 -o same.zarr")
    for name in ("out.zarr", "same.zarr"):
        assert_array_equal(zarr.open(name)["0"], data.repeat(2, -1).repeat(2, -2))


def test_a_flat_store_is_a_picture_with_a_pixel_size(run, calls):
    ome_zarr("in.zarr", VOLUME[None, 0], scale=[1, 0.5, 0.25])
    assert "single plane" in run("zoom in.zarr --factor 2,2,2 -o out.zarr", 1)
    run("deblur in.zarr --gaussian 1 --sigma 1 -o out.tif")
    assert calls[0].arguments["psf"].ndim == 2
    assert io.read("out.tif").grid.sides == {"Z": 1, "Y": 0.5, "X": 0.25}
    assert "voxel size" in run("denoise in.zarr --sigma 1 -o out.png")


def test_a_collection_names_its_images_and_each_can_be_restored(run):
    zarr.create_group("plate.zarr", zarr_format=2).create_group("A").create_group("1")
    ome_zarr("plate.zarr/A/1/0")
    run("denoise plate.zarr --sigma 1 -o only.zarr")
    ome_zarr("plate.zarr/A/1/1", VOLUME + 1)
    assert str(Path("plate.zarr/A/1/1")) in run("denoise plate.zarr --sigma 1 -o out.zarr", 1)
    run("denoise plate.zarr/A/1/0 plate.zarr/A/1/1 --sigma 1 -o out")
    assert_array_equal(zarr.open("out/plate_A_1_1.zarr")["0"], VOLUME + 1)
    run("zoom plate.zarr/A/1/0 -o plate.zarr/A/1/0 --overwrite")
    assert [zarr.open("plate.zarr")[f"A/1/{field}/0"].shape for field in "01"] == [(8, 12, 16), (4, 6, 8)]


@pytest.mark.parametrize("version", [2, 3])
def test_a_plain_array_stays_one_with_its_attributes(run, calls, version):
    names = {"dimension_names": list("cyx")} if version == 3 else {}
    attributes = {"resolution": [4, 4]} | ({} if names else {"_ARRAY_DIMENSIONS": list("cyx")})
    zarr.create_array(
        "in.zarr", data=VOLUME, attributes=attributes, zarr_format=version, fill_value=9, **names
    )
    assert run("denoise in.zarr --sigma 1 -o in.zarr --overwrite") == "Wrote in.zarr\n"
    assert calls[0].image.shape == (6, 8, 4)
    assert (dict(zarr.open_array("in.zarr").attrs), zarr.open_array("in.zarr").fill_value) == (attributes, 9)
    assert_array_equal(zarr.open_array("in.zarr"), VOLUME)
    assert "(resolution) are copied, and not rescaled" in run("zoom in.zarr -o large.zarr")
    assert "Zarr attributes" in run("denoise in.zarr --sigma 1 -o out.tif")


def test_a_store_that_breaks_the_specification_is_read_by_its_axes_names(run, calls):
    ome_zarr("in.zarr", np.stack([VOLUME] * 2, -1), "zyxc")
    assert "not valid OME-Zarr" in run("denoise in.zarr --sigma 1 -o out.zarr")
    assert_array_equal(zarr.open("out.zarr")["0"], [VOLUME] * 2)


def test_a_label_image_is_a_mask_and_no_input(run, calls):
    ome_zarr("in.zarr").create_group("labels")
    ome_zarr("in.zarr/labels/dust", 5 * (VOLUME % 9 == 0), more={"image-label": {}})
    for name in ("dust", "dust/0"):
        assert "label map" in run(f"zoom in.zarr/labels/{name} -o out.zarr", 1)
    assert "without the input's labels" in run("inpaint in.zarr --mask in.zarr/labels/dust -o out.npy")
    assert_array_equal(calls[0].missing, VOLUME % 9 == 0)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("levels", [("0", "1"), ("full/image",)])
def test_overwriting_replaces_the_image_alone(run, version, levels):
    group = ome_zarr("in.zarr", version=version, levels=levels)
    group.attrs["notes"] = "by hand"
    group.create_group("labels").create_array("nuclei", data=VOLUME)
    Path("in.zarr/readme.txt").write_text("precious")
    kept = contents("in.zarr/labels")
    np.save("other.npy", VOLUME)
    assert "labels" not in run("zoom in.zarr -o in.zarr --overwrite")
    assert zarr.open("in.zarr")["0"].shape == (8, 12, 16)
    assert not Path("in.zarr", levels[-1]).exists()
    assert "labels" in run("denoise other.npy --sigma 1 -o in.zarr --overwrite")
    assert_array_equal(zarr.open("in.zarr")["labels/nuclei"], VOLUME)
    assert (contents("in.zarr/labels"), Path("in.zarr/readme.txt").read_text()) == (kept, "precious")
    assert zarr.open("in.zarr").attrs["notes"] == "by hand"
    assert sorted(os.listdir()) == ["in.zarr", "other.npy"]


@pytest.mark.parametrize("trouble", ["collection", "inside the array", "needed", "second image", "elsewhere"])
def test_what_cannot_be_spared_is_refused_before_computing(run, calls, trouble):
    ome_zarr("in.zarr")
    ome_zarr("mask.zarr", VOLUME % 2)
    mask, group = "mask.zarr", ome_zarr("out.zarr", levels=("0", "1"))
    images = group.attrs["multiscales"]
    if trouble == "collection":
        group.attrs.pop("multiscales")
    elif trouble == "inside the array":
        Path("out.zarr/0/notes.txt").write_text("precious")
    elif trouble == "needed":
        mask = "out.zarr/1"
    elif trouble == "second image":
        group.attrs["multiscales"] = [*images, images[0] | {"name": "other"}]
    else:
        group.attrs["multiscales"] = [images[0] | {"datasets": [{"path": "../in.zarr/0"}]}]
    before = contents(".")
    assert "write a new store" in run(f"inpaint in.zarr --mask {mask} -o out.zarr --overwrite", 1)
    assert (contents("."), calls) == (before, [])


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_permissions_stay(run):
    ome_zarr("in.zarr")
    for path in [Path("in.zarr"), *Path("in.zarr").rglob("*")]:
        path.chmod(0o2770 if path.is_dir() else 0o660)
    run("zoom in.zarr -o in.zarr --overwrite")
    modes = {
        (path.is_dir(), path.stat().st_mode & 0o7777)
        for path in [Path("in.zarr"), *Path("in.zarr").rglob("*")]
    }
    assert modes == {(True, 0o2770), (False, 0o660)}


@pytest.mark.parametrize("moves", range(1, 7))
@pytest.mark.parametrize("killed", [False, True])
def test_an_exchange_that_is_cut_short_is_undone(run, monkeypatch, moves, killed):
    ome_zarr("in.zarr").create_group("tables")
    before, rename, count = contents("."), Path.rename, iter(range(99))

    def interrupted(source, target):
        if next(count) == moves:
            raise KeyboardInterrupt
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", interrupted)
        if killed:
            patch.setattr("plejax.io.atomic._discard", lambda scratch: scratch.is_file() and scratch.unlink())
        run("zoom in.zarr -o in.zarr --overwrite", 130)
    assert (contents(".") != before) == killed
    assert "already exists" in run("zoom in.zarr -o in.zarr", 1)
    assert contents(".") == before


@pytest.mark.parametrize(("side", "output"), [(40_000, "out.zarr"), (40_000, "out.npy"), (4000, "out.npy")])
def test_a_huge_store_is_refused_before_its_graph_is_built(run, monkeypatch, side, output):
    zarr.create_array("in.zarr", shape=(side,) * 3, chunks=(16,) * 3, dtype="u2")
    monkeypatch.delattr("dask.array.from_zarr")
    assert "megapixels and the limit is" in run(f"denoise in.zarr -o {output}", 1)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_consolidated_metadata_and_the_arrays_attributes_stay_true(run, version):
    zarr.create_group("all.zarr", zarr_format=version)
    ome_zarr("all.zarr/cells", version=version)["0"].attrs["stain"] = "DAPI"
    zarr.consolidate_metadata("all.zarr")
    run("zoom all.zarr/cells -o all.zarr/cells --overwrite")
    array = zarr.open_consolidated("all.zarr")["cells/0"]
    assert (array.shape, dict(array.attrs)) == ((8, 12, 16), {"stain": "DAPI"})


def test_an_output_inside_a_store_fits_in_or_is_refused(run):
    ome_zarr("in.zarr")
    ome_zarr("new.zarr", version=3)
    np.save("in.npy", VOLUME)
    before = contents(".")
    for source in ("in.npy", "in.zarr/0"):
        assert "one resolution of the image" in run(f"zoom {source} -o in.zarr/0 --overwrite", 1)
    assert "is in Zarr 3, unlike" in run("zoom new.zarr -o in.zarr/large", 1)
    assert contents(".") == before
    run("denoise in.npy --sigma 1 -o in.zarr/clean")
    assert_array_equal(zarr.open("in.zarr")["clean/0"], VOLUME)


def test_a_stream_treats_missing_voxels_as_any_other_run_does(run):
    series = np.stack([np.where(VOLUME == 5, np.nan, VOLUME), np.nan * VOLUME])
    ome_zarr("in.zarr", series, "tzyx")
    ome_zarr("whole.zarr")
    said = run("denoise in.zarr --sigma 1 -o out.zarr")
    assert "nothing is known in 1 volume" in said
    assert "1 missing voxel(s) are filled in" in said
    assert np.isnan(zarr.open("out.zarr")["0"][1]).all()
    assert "nothing is missing" in run("inpaint whole.zarr -o other.zarr", 1)
    assert "mask holds NaN" in run("inpaint whole.zarr --mask in.zarr -o other.zarr", 1)


def test_python_does_not_zoom_a_film_along_time_either():
    ome_zarr("in.zarr", axes="tyx")
    assert tasks.zoom(io.read("in.zarr")).image.shape == (4, 12, 16)

"""Files of volumes: their axes, their spacing and their metadata, judged by each format's own library."""

from pathlib import Path

import nibabel
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy import wcs
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

import plejax

# Time, depth, channels, height and width.
STACK = np.random.default_rng(0).integers(1, 4000, (2, 5, 3, 6, 7)).astype(np.uint16)
VOLUME = STACK[0, :, 0]


def deeper(array, axis, factor=(3, 2, 2)):
    return array.repeat(factor[0], axis).repeat(factor[1], -2).repeat(factor[2], -1)


def test_an_imagej_hyperstack_keeps_its_axes_and_is_rescaled(run, calls):
    metadata = {"axes": "TZCYX", "spacing": 0.6, "unit": "um"}
    tifffile.imwrite("in.tif", STACK, imagej=True, resolution=(5, 5), metadata=metadata)
    assert run("zoom in.tif --volume --factor 3,2,2 -o out.tif") == "Wrote out.tif\n"
    assert_array_equal(calls[1].image, np.moveaxis(STACK[1], 1, -1))
    assert_allclose(calls[0].arguments["spacing"], (0.6, 0.2, 0.2))
    with tifffile.TiffFile("out.tif") as file:
        assert_array_equal(file.asarray(), deeper(STACK, 1))
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution[0]) == pytest.approx((0.2, 10))


def test_an_ome_stack_keeps_its_order_and_is_rescaled(run, calls):
    metadata = {
        "axes": "CZYX",
        "PhysicalSizeZ": 600,
        "PhysicalSizeZUnit": "nm",
        "PhysicalSizeY": 0.2,
        "PhysicalSizeX": 0.2,
        "Channel": {"Name": ["a", "b", "c"]},
    }
    tifffile.imwrite("in.ome.tif", STACK[0].swapaxes(0, 1), photometric="minisblack", metadata=metadata)
    run("zoom in.ome.tif --volume --factor 3,2,2 -o out.ome.tif")
    assert_allclose(calls[0].arguments["spacing"], (0.6, 0.2, 0.2))
    assert_array_equal(tifffile.imread("out.ome.tif"), deeper(STACK[0].swapaxes(0, 1), 1))
    pixels = ome_types.from_tiff("out.ome.tif").images[0].pixels
    assert (pixels.size_z, pixels.physical_size_z, pixels.physical_size_x, pixels.channels[1].name) == (
        15,
        200,
        0.1,
        "b",
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"metadata": None},
        {"imagej": True, "metadata": {"axes": "TYX"}},
        {"ome": True, "metadata": {"axes": "TYX"}},
    ],
)
def test_plain_pages_and_time_points_are_a_volume(run, calls, keywords):
    tifffile.imwrite("in.tif", VOLUME, **keywords)
    run("zoom in.tif --volume --factor 2,1,1 -o out.tif")
    assert_array_equal(tifffile.imread("out.tif"), VOLUME.repeat(2, 0))


def test_a_fits_cube_keeps_its_world_coordinates(run, calls):
    world = wcs.WCS(naxis=3)
    world.wcs.ctype, world.wcs.crval = ["RA---TAN", "DEC--TAN", "FREQ"], [10, 20, 1e9]
    world.wcs.cdelt, world.wcs.crpix = [-0.01, 0.01, 1e6], [3, 4, 2]
    fits.writeto("in.fits", VOLUME, world.to_header())
    run("zoom in.fits --volume --factor 3,2,2 --align center --sigma 1 -o out.fits")
    assert_array_equal(fits.getdata("out.fits"), deeper(VOLUME, 0))
    assert_allclose(
        wcs.WCS(fits.getheader("out.fits")).all_pix2world([[2.5, 4.5, 13]], 0),
        world.all_pix2world([[1, 2, 4]], 0),
    )


def test_nifti_keeps_its_place_in_the_scanner(run, calls):
    affine = np.array([[0, -1, 0, 5], [1.5, 0, 0, -3], [0, 0, 4, 9], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(STACK[:, :, 0].T, affine), "in.nii.gz")
    run("zoom in.nii.gz --factor 4,1,2 -o out.nii.gz")
    assert (len(calls), calls[0].arguments["spacing"]) == (2, (4, 1, 1.5))
    image = nibabel.load("out.nii.gz")
    assert_array_equal(np.asarray(image.dataobj).T, deeper(STACK[:, :, 0], 1, (4, 1, 2)))
    assert_allclose(image.affine @ [2, 3, 8, 1], affine @ [1, 3, 2, 1])
    assert image.header.get_zooms()[:3] == (0.75, 1, 1)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_streams_and_keeps_its_metadata(run, calls, version):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    scale = [{"type": "scale", "scale": [1, 0.6, 0.2, 0.2]}]
    image = {
        "axes": [{"name": "c", "type": "channel"}, *axes],
        "datasets": [{"path": p, "coordinateTransformations": scale} for p in "sl"],
    }
    attributes = {"multiscales": [image], "omero": {"name": "cells"}}
    group = zarr.create_group(
        "in.zarr", zarr_format=version, attributes=attributes if version == 2 else {"ome": attributes}
    )
    group.create_array("s", data=STACK[0].swapaxes(0, 1))
    assert "smaller resolutions" in run("zoom in.zarr --factor 3,2,2 --compare -o out.zarr")
    assert not isinstance(calls[0].image, np.ndarray)
    result = zarr.open_group("out.zarr")
    assert_array_equal(result["0"], deeper(STACK[0].swapaxes(0, 1), 1))
    written = result.attrs.get("ome", result.attrs)
    assert written["omero"] == {"name": "cells"}
    assert_allclose(
        written["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"], [1, 0.2, 0.1, 0.1]
    )
    assert Image.open("out.compare.png").width > 3 * 256


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.zarr", "a.npy", "a.fits"])
def test_values_survive_any_format_and_a_lost_spacing_is_named(run, calls, name):
    np.save("in.npy", VOLUME)
    said = run(f"denoise in.npy --volume --spacing 3,1,1 --sigma 1 -o {name}")
    run(f"denoise {name} --volume --sigma 1 -o out.npy")
    assert_array_equal(np.load("out.npy"), VOLUME)
    assert calls[1].arguments["spacing"] == (None if "voxel size" in said else (3, 1, 1))
    assert ("voxel size" in said) == (name in ("a.npy", "a.fits"))


@pytest.mark.parametrize("mask", ["flat.png", "pages.tif", "deep.npy", "deep.nii"])
def test_a_mask_is_one_picture_or_a_volume(run, calls, mask):
    lost = np.broadcast_to(VOLUME[0] > 3000, VOLUME.shape) if mask == "flat.png" else VOLUME > 3000
    np.save("in.npy", VOLUME)
    np.save("deep.npy", lost)
    Image.fromarray(lost[0]).save("flat.png")
    tifffile.imwrite("pages.tif", np.uint8(255) * lost)
    nibabel.save(nibabel.Nifti1Image(lost.T.astype(np.uint8), np.eye(4)), "deep.nii")
    run(f"inpaint in.npy --volume --mask {mask} -o out.npy")
    assert_array_equal(np.load("out.npy"), np.where(lost, 7, VOLUME))


def test_missing_voxels_are_counted_or_kept(run, calls):
    tifffile.imwrite("in.tif", np.where(VOLUME > 3000, 0, VOLUME))
    line = "denoise in.tif --volume --sigma 1 --nodata 0"
    assert f"{(VOLUME > 3000).sum()} missing voxel(s)" in run(f"{line} -o filled.tif")
    assert "marks of missing voxels" in run(f"{line} --keep-missing -o kept.npy")
    assert run(f"{line} --keep-missing -o kept.tif") == "Wrote kept.tif\n"
    assert_array_equal([frame.missing[..., 0] for frame in plejax.io.read_frames("kept.tif")], VOLUME > 3000)


def test_a_kernel_is_a_stack_or_has_three_widths(run, calls):
    np.save("in.npy", VOLUME)
    tifffile.imwrite("psf.tif", STACK[1, :2, 0])
    run("deblur in.npy --volume --sigma 1 --psf psf.tif -o a.npy")
    run("deblur in.npy --volume --sigma 1 --gaussian 2,1,1 -o b.npy")
    assert_allclose(calls[0].arguments["psf"], STACK[1, :2, 0] / STACK[1, :2, 0].sum())
    assert calls[1].arguments["psf"].shape == (13, 7, 7)


def test_only_a_zarr_store_is_replaced_and_only_whole(run, calls, monkeypatch):
    np.save("in.npy", VOLUME)
    Path("notes.zarr").mkdir()
    line = "denoise in.npy --volume --sigma 1 -o"
    assert "not a Zarr store" in run(f"{line} notes.zarr --overwrite", 1)
    run(f"{line} out.zarr")
    assert "already exists" in run(f"{line} out.zarr", 1)
    run("zoom out.zarr --factor 2,1,1 -o out.zarr --overwrite")

    def full(*_, **__):
        raise OSError(28, "No space left")

    monkeypatch.setattr("dask.array.store", full)
    assert "No space" in run(f"{line} out.zarr --overwrite", 1)
    assert_array_equal(zarr.open_group("out.zarr")["0"], VOLUME.repeat(2, 0))
    assert sorted(path.name for path in Path().iterdir()) == ["in.npy", "notes.zarr", "out.zarr"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("denoise flat.png --volume -o out.tif", "no volume"),
        ("denoise in.npy --volume -o out.png", "cannot hold a volume"),
        ("zoom flat.png --factor 2,1,1 -o out.png", "give --volume"),
        ("denoise bad.nii -o out.nii", "damaged NIfTI"),
        ("denoise bad.zarr -o out.zarr", "damaged Zarr"),
        ("denoise absent.zarr -o out.zarr", "No such file"),
        ("inpaint in.npy --volume --mask flat.png -o out.npy", "but the mask"),
        ("inpaint in.npy --volume -o out.npy", "nothing is missing"),
    ],
)
def test_what_cannot_be_done_gets_one_line(run, calls, line, cause):
    np.save("in.npy", VOLUME)
    Image.new("L", (4, 4)).save("flat.png")
    Path("bad.nii").write_text("no")
    Path("bad.zarr").mkdir()
    (said,) = run(line, 1).splitlines()
    assert cause in said


@pytest.mark.slow
def test_a_store_is_really_restored(run, rng):
    clean = np.fromfunction(lambda z, y, x: 100.0 * (z + y > 15), (12, 20, 20))
    noisy = clean + rng.normal(0, 10, clean.shape)
    noisy[3, 4, 5] = -999
    zarr.create_array("in.zarr", data=noisy, chunks=(1, 20, 20))
    assert "white noise" in run("denoise in.zarr --nodata -999 --preset fast -o out.zarr")
    assert np.std(zarr.open_array("out.zarr")[:] - clean) < 3.5


def test_the_noise_of_another_volume_is_measured_without_its_nodata(run, calls, rng):
    noisy = rng.normal(100, 5, (6, 48, 48))
    np.save("in.npy", np.where(rng.random(noisy.shape) < 0.01, 0, noisy))
    run("denoise in.npy --volume --nodata 0 --noise in.npy -o out.npy")
    assert calls[0].arguments["noise"].sigma(100) == pytest.approx(5, rel=0.1)


def test_frames_bound_for_nifti_are_a_volume_for_every_option(run, calls):
    tifffile.imwrite("in.tif", VOLUME)
    tifffile.imwrite("psf.tif", STACK[1, :2, 0])
    run("deblur in.tif --gaussian 1 --sigma 1 -o a.nii")
    run("deblur in.tif --psf psf.tif --sigma 1 -o b.nii")
    assert [call.arguments["psf"].shape for call in calls] == [(7, 7, 7), (2, 6, 7)]


def test_a_folder_may_mix_pictures_and_volumes(run, calls):
    Path("in").mkdir()
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, np.eye(4)), "in/a.nii.gz")
    Image.fromarray(VOLUME[0]).save("in/b.png")
    zarr.create_array("in/c.zarr", data=VOLUME)
    assert "3 of 3" in run("deblur in --gaussian 1 --sigma 1 -o out")
    assert [call.arguments["psf"].ndim for call in calls] == [3, 2, 3]


def test_a_time_point_with_nothing_known_stays_missing(run, calls):
    series = np.stack([VOLUME, np.nan * VOLUME]).astype("f4")
    nibabel.save(nibabel.Nifti1Image(series.T, np.eye(4)), "in.nii")
    assert "nothing is known in 1 volume" in run("denoise in.nii --sigma 1 -o out.nii")
    assert_array_equal(nibabel.load("out.nii").get_fdata().T, series)


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.zarr", "a.npy"])
def test_time_and_channels_survive_another_format(run, calls, name):
    tifffile.imwrite("in.tif", STACK, imagej=True, metadata={"axes": "TZCYX"})
    run("denoise in.tif --volume --sigma 1 -o mid.zarr")
    run(f"denoise mid.zarr --sigma 1 -o {name}")
    found = np.load(name) if name == "a.npy" else plejax.io.read(name, volume=True).pixels
    assert_array_equal(found, np.moveaxis(STACK, 2, -1))


RAMP = np.fromfunction(lambda z, y, x: 100 + 60 * np.tanh((2 * z + y - 24) / 4), (16, 24, 24), dtype="f4")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "source", "output"),
    [
        ("inpaint", "in.nii.gz", "out.tif"),
        ("inpaint", "in.zarr", "out.zarr"),
        ("zoom --factor 2,1,1", "in.tif", "out.nii"),
        ("zoom --factor 2,1,1", "in.zarr", "out.zarr"),
        ("deblur --gaussian 1 --sigma 0.5", "in.fits", "out.fits"),
        ("denoise --sigma 10", "in.tif", "out.zarr"),
    ],
)
def test_each_task_really_restores_a_volume(run, rng, task, source, output):
    damaged, most = {
        "inpaint": (np.where(rng.random(RAMP.shape) < 0.5, np.nan, RAMP), 1),
        "zoom": (RAMP[::2], np.std(RAMP[::2].repeat(2, 0) - RAMP) / 3),
        "deblur": (blurred := ndimage.gaussian_filter(RAMP, 1), np.std(blurred - RAMP) / 2),
        "denoise": (RAMP + rng.normal(0, 10, RAMP.shape), 3),
    }[task.split()[0]]
    plejax.io.write(source, plejax.io.Document.of(damaged.astype("f4"), volume=True))
    run(f"{task} {source} --volume --preset fast -o {output}")
    assert np.std(np.asarray(plejax.io.read(output, volume=True).image) - RAMP) < most


def test_the_noise_file_is_a_volume_whenever_the_input_is(run, calls, rng):
    noisy = rng.normal(100, [2, 20], (6, 48, 48, 2))
    for name in ("in.zarr", "noise.tif"):
        plejax.io.write(name, plejax.io.Document.of(noisy, volume=True))
    run("denoise in.zarr --noise noise.tif -o out.npy")
    assert_allclose(calls[0].arguments["noise"].sigma(100), [2, 20], rtol=0.1)

"""Formats mean what their specifications say, as each format's own library reads them."""

import gzip
import itertools
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import ExifTags, Image
from rasterio.rpc import RPC

from plejax import io

pytestmark = pytest.mark.usefixtures("calls")
VOLUME = np.arange(5 * 6 * 8, dtype=np.uint16).reshape(5, 6, 8)
GROUND = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}


def test_ome_planes_are_where_their_tiff_data_puts_them(run, calls, rng):
    data = np.stack([VOLUME, VOLUME + 1000])
    places = [tuple(place) for place in rng.permutation(list(np.ndindex(2, 5)))]
    planes = "".join(
        f'<TiffData IFD="{page}" FirstC="{c}" FirstZ="{z}"/>' for page, (c, z) in enumerate(places)
    )
    channels = "".join(f'<Channel ID="Channel:0:{c}" SamplesPerPixel="1"/>' for c in range(2))
    text = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="8" SizeY="6" '
        f'SizeZ="5" SizeC="2" SizeT="1">{channels}{planes}</Pixels></Image></OME>'
    )
    pages = np.stack([data[place] for place in places])
    tifffile.imwrite("in.ome.tif", pages, description=text, metadata=None, photometric="minisblack")
    for depth, side in ((1, 2), (2, 1)):
        run(f"zoom in.ome.tif --volume --factor {depth},{side},1 -o out.ome.tif --overwrite")
        assert_array_equal(calls[-1].image, np.moveaxis(data, 0, -1))
        assert_array_equal(tifffile.imread("out.ome.tif"), data.repeat(depth, 1).repeat(side, 2))


def test_imagej_defaults_and_origins_follow_a_zoom(run, calls):
    metadata = {"axes": "ZYX", "unit": "micron", "xorigin": 3, "zorigin": 2}
    tifffile.imwrite("in.tif", VOLUME, imagej=True, resolution=(4, 4), metadata=metadata)
    run("zoom in.tif --volume --factor 4,3,2 -o out.tif")
    assert calls[0].arguments["spacing"] == (1, 0.25, 0.25)
    with tifffile.TiffFile("out.tif") as file:
        found = [file.imagej_metadata[key] for key in ("spacing", "zorigin", "yorigin", "xorigin")]
        assert (found, file.pages[0].resolution) == ([0.25, 8, -1, 5.5], (8, 12))
    for name in ("in", "out"):
        run(f"denoise {name}.tif --sigma 1 -o {name}.zarr")
        steps = zarr.open(f"{name}.zarr").attrs["ome"]["multiscales"][0]["datasets"][0][
            "coordinateTransformations"
        ]
        assert_allclose(steps[1]["translation"], [-2, 0.125, -0.625])


def nifti(name, values, affine=None, unit="mm", kind=nibabel.Nifti1Image):
    image = kind(values, np.diag([1.0, 2, 3, 1]) if affine is None else affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, name)
    return image


@pytest.mark.parametrize(
    "turn", [[[0, -1], [1, 1], [2, 1]], [[2, 1], [0, -1], [1, 1]], [[1, -1], [0, -1], [2, -1]]]
)
@pytest.mark.parametrize(("unit", "scale"), [("mm", 1), ("meter", 1e-3), ("micron", 1e3)])
def test_a_nifti_mask_in_any_orientation_and_unit_marks_the_same_voxels(run, calls, turn, unit, scale):
    oblique = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.3, 0.2) * [1, 2, 3], [4, 5, 6])
    nifti("in.nii", VOLUME.T, oblique)
    mask = nibabel.Nifti1Image((VOLUME % 7 == 0).T.astype("u1"), oblique).as_reoriented(turn)
    nifti("mask.nii", np.asarray(mask.dataobj), np.diag([scale] * 3 + [1]) @ mask.affine, unit)
    assert run("inpaint in.nii --mask mask.nii -o out.nii") == "Wrote out.nii\n"
    assert_array_equal(calls[0].missing, VOLUME % 7 == 0)


def test_a_mask_that_lies_elsewhere_is_named(run, calls):
    nifti("in.nii", VOLUME.T)
    nifti("mask.nii", (VOLUME % 7 == 0).T.astype("u1"), unit="meter")
    assert "elsewhere than the image" in run("inpaint in.nii --mask mask.nii -o out.nii")
    assert_array_equal(calls[0].missing, VOLUME % 7 == 0)
    for name, step in (("in.tif", -10), ("mask.tif", 10)):
        with geotiff(name, transform=rasterio.Affine(10, 0, 5e5, 0, step, 4e6)) as file:
            file.write(VOLUME[:1] % 2)
    assert "elsewhere than the image" in run("inpaint in.tif --mask mask.tif -o out.tif")


def test_a_label_map_is_refused(run):
    image = nibabel.Nifti1Image(VOLUME.T % 3, np.eye(4))
    image.header.set_intent("label")
    nibabel.save(image, "in.nii")
    assert "label map" in run("zoom in.nii -o out.nii", 1)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(
    ("shape", "colours"),
    [((8, 6, 1, 1, 2), ""), *itertools.product([(8, 6), (8, 6, 1), (8, 6, 5)], ["", "RGB", "RGBA"])],
)
def test_flat_and_colour_nifti_keep_their_form_and_place(run, calls, noise, kind, shape, colours):
    samples = noise((*shape, len(colours) or 1)) | 1  # A transparent pixel's colour would be filled in.
    values = samples.view([(name, "u1") for name in colours] or "u1")[..., 0]
    old = nifti("in.nii.gz", values, kind=kind)
    assert run("zoom in.nii.gz -o out.nii") == "Wrote out.nii\n"
    new, deep = nibabel.load("out.nii"), shape[2:] == (5,)
    assert (type(new), new.get_data_dtype()) == (kind, values.dtype)
    assert_array_equal(np.asarray(new.dataobj)[(slice(None, None, 2),) * (2 + deep)], values)
    assert_allclose(new.affine @ [2, 4, 2 * deep, 1], old.affine @ [1, 2, deep, 1])
    assert calls[0].image.ndim == 2 + deep + bool(colours or len(shape) == 5)


@pytest.mark.parametrize("name", ["cut.nii", "cut.nii.gz", "cut.fits", "cut.fits.gz"])
def test_a_truncated_volume_is_refused_without_allocating_it(run, name):
    header = nibabel.Nifti1Header()
    header.set_data_shape((640, 640, 640))
    cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 3} | {f"NAXIS{axis}": 640 for axis in "123"}
    content = (header.binaryblock if "nii" in name else fits.Header(cards).tostring().encode()) + bytes(4004)
    Path(name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    tracemalloc.start()
    said = run(f"denoise {name} -o out.nii", 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "truncated" in said
    assert peak < 200e6


@pytest.mark.parametrize(
    "cards",
    [
        {"PC1_1": 0.5, "PC2_2": 0.5, "PC3_3": 2.0},
        {"CD1_1": 0.3, "CD1_2": -0.4, "CD2_1": 0.4, "CD2_2": 0.3, "CD3_3": 2.0},
        {"CDELT1": -0.5, "CDELT2": 0.5, "CDELT3": 2000.0, "CUNIT3": "um"},
    ],
)
def test_a_cubes_spacing_is_what_its_world_coordinates_say(run, calls, cards):
    fits.writeto(
        "in.fits", VOLUME, fits.Header({f"CUNIT{axis}": "mm" for axis in "123"} | {"CRPIX1": 1} | cards)
    )
    run("zoom in.fits --volume --factor 4,2,3 -o out.fits")
    assert_allclose(calls[0].arguments["spacing"], (2, 0.5, 0.5))
    assert_allclose(io.read("out.fits", volume=True).spacing, (0.5, 0.25, 0.5 / 3))
    old, new = (WCS(fits.getheader(name)) for name in ("in.fits", "out.fits"))
    assert_allclose(new.all_pix2world([[3, 4, 12]], 0), old.all_pix2world([[1, 2, 3]], 0))


def geotiff(name="in.tif", count=1, **profile):
    return rasterio.open(name, "w", "GTiff", 8, 6, count, dtype="uint16", **GROUND | profile)


def geo_keys(raster_type):
    return 34735, 3, 16, (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, raster_type, 3072, 0, 1, 32633), False


def test_a_zoom_keeps_the_scale_and_offset_of_heights(run):
    with geotiff(crs="EPSG:32633+5773") as file:
        file.scales, file.offsets = [0.1], [100.0]
        file.write(VOLUME[:1])
    run("zoom in.tif -o out.tif")
    with rasterio.open("out.tif") as new:
        assert (new.scales, new.offsets) == ((0.1,), (100.0,))


@pytest.mark.parametrize("raster_type", [1, 2])
@pytest.mark.parametrize(("align", "first"), [("corner", 0), ("center", 1)])
def test_control_points_stay_on_their_pixels(run, raster_type, align, first):
    points = (0, 0, 0, 5e5, 4e6, 3, 7, 0, 0, 5e5 + 70, 4e6, 4, 0, 5, 0, 5e5, 4e6 - 50, 5)
    tifffile.imwrite("in.tif", VOLUME[0], extratags=[geo_keys(raster_type), (33922, 12, 18, points, False)])
    run(f"zoom in.tif --factor 3 --align {align} --sigma 1 -o out.tif")
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        before, after = ([(p.row, p.col, p.x, p.y, p.z) for p in file.gcps[0]] for file in (old, new))
        assert_allclose(np.array(after)[:, :2] - 0.5, 3 * (np.array(before)[:, :2] - 0.5) + first)
        assert_array_equal(np.array(after)[:, 2:], np.array(before)[:, 2:])


def test_rational_polynomials_follow_a_zoom(run):
    terms = np.eye(20).tolist()
    rpcs = RPC(0, 1, 45, 0.1, terms[0], terms[2], 3, 2.5, 10, 0.1, terms[0], terms[1], 4, 3.5)
    geotiff(transform=None, rpcs=rpcs).close()
    run("zoom in.tif --factor 3 -o out.tif")
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        before, after = (rasterio.transform.RPCTransformer(file.rpcs) for file in (old, new))
        assert_allclose(after.xy(6, 15), before.xy(2, 5), atol=1e-6)


@pytest.mark.parametrize("orientation", [3, 4, 6])
@pytest.mark.parametrize("placed_by", ["tags", "world file"])
def test_an_orientation_does_not_move_an_image_over_its_ground(run, orientation, placed_by):
    placement = [
        geo_keys(1),
        (33550, 12, 3, (10, 10, 0), False),
        (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0), False),
    ]
    if placed_by == "world file":
        Path("in.tfw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    tags = [(274, 3, 1, orientation, False), *placement * (placed_by == "tags")]
    tifffile.imwrite("in.tif", VOLUME[0], extratags=tags)
    run("denoise in.tif --sigma 1 -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert_array_equal(file.asarray(), VOLUME[0])
        assert file.pages[0].tags["Orientation"].value == orientation


def test_a_side_car_mask_may_differ_between_bands_and_turns_with_the_picture(run, calls):
    bands, lost = np.moveaxis(VOLUME[:2], 0, -1), np.moveaxis(VOLUME[:2] % 5 == 0, 0, -1)
    layout = {"photometric": "minisblack", "planarconfig": "contig"}
    tifffile.imwrite("in.tif", bands, extratags=[(274, 3, 1, 6, False)], **layout)
    tifffile.imwrite("in.tif.msk", np.uint8(255) * ~lost, **layout)
    assert "in.tif.msk will still describe" in run("inpaint in.tif -o in.tif --overwrite")
    assert_array_equal(calls[0].missing, np.rot90(lost, -1))


def test_exif_sizes_and_places_follow_a_turn_and_a_zoom(run):
    tag, exif = ExifTags.Base, Image.Exif()
    exif[tag.Orientation] = 6
    details = {tag.ExifImageWidth: 8, tag.ExifImageHeight: 6, 0x9214: (1, 2, 3, 4), 0xA214: (1, 2)}
    exif[ExifTags.IFD.Exif] = details | {tag.FocalPlaneXResolution: 100.0, tag.FocalPlaneYResolution: 300.0}
    Image.new("L", (8, 6)).save("in.jpg", exif=exif)
    run("zoom in.jpg --sigma 1 -o out.jpg")
    with Image.open("out.jpg") as image:
        found = image.getexif().get_ifd(ExifTags.IFD.Exif)
    assert (found[tag.ExifImageWidth], found[tag.ExifImageHeight]) == (12, 16)
    assert (found[tag.FocalPlaneXResolution], found[tag.FocalPlaneYResolution]) == (600, 200)
    assert (found[0x9214], found[0xA214]) == ((6, 2, 8, 6), (6, 2))


def test_xmp_does_not_repeat_a_size_that_has_changed(run):
    xmp = b'<d tiff:ImageWidth="8" dc:rights="mine"><exif:PixelYDimension>6</exif:PixelYDimension></d>'
    tifffile.imwrite("in.tif", VOLUME[0], extratags=[(700, 1, len(xmp), xmp, False)])
    run("zoom in.tif -o out.tif")
    assert tifffile.TiffFile("out.tif").pages[0].tags[700].value == b'<d dc:rights="mine"></d>'


@pytest.mark.parametrize(
    ("start", "name", "remedy"),
    [
        (bytes(128) + b"DICM", "DICOM", "dcm2niix"),
        (b"II*\0\xff\xff\0\0".ljust(128, b"\0") + b"DICM", "DICOM", "dcm2niix"),
        (b"GIF89a", "GIF", "magick"),
        (b"\0\0\0\x18ftypheic", "HEIF", "magick"),
        (b"\0\0\0\x18ftypisom", "video", "ffmpeg"),
        (b"\x89HDF\r\n", "HDF5", "h5py"),
        (b"ZISRAWFILE", "CZI", "bfconvert"),
        (b"NRRD0004", "NRRD", "NIfTI"),
        (nibabel.Nifti1Pair.header_class().binaryblock, "NIfTI pair", "nib-convert"),
    ],
)
@pytest.mark.parametrize("path", ["in.tif", "in.nii"])
def test_a_refusal_names_the_real_format_and_a_remedy(run, start, name, remedy, path):
    Path(path).write_bytes(start + bytes(400))
    (said,) = run(f"denoise {path} -o out.tif", 1).splitlines()
    assert name in said
    assert remedy in said


@pytest.mark.parametrize("kind", [{"ome": True}, {"imagej": True}, {}])
def test_a_blank_plane_of_integers_adds_no_page_to_a_described_stack(run, kind):
    tifffile.imwrite("in.tif", VOLUME, metadata={"axes": "ZYX"}, **kind)
    lost = np.broadcast_to(np.arange(5)[:, None, None] == 1, VOLUME.shape)
    tifffile.imwrite("mask.tif", np.uint8(255) * lost)
    run("inpaint in.tif --mask mask.tif -o out.tif")
    assert_array_equal(tifffile.imread("out.tif")[~lost], VOLUME[~lost])
    assert_array_equal(io.read("out.tif", volume=True).missing[..., 0], lost)


def test_a_blank_band_leaves_the_others_valid(run):
    with geotiff(count=3) as file:
        file.write(VOLUME[:3])
    np.save("mask.npy", np.broadcast_to([0, 1, 0], (6, 8, 3)))
    run("inpaint in.tif --mask mask.npy -o out.tif")
    with rasterio.open("out.tif") as file:
        assert file.read_masks().mean(axis=(1, 2)).tolist() == [255, 0, 255]
        assert_array_equal(file.read()[::2], VOLUME[:3:2])


def test_a_kept_no_data_value_spares_pure_red(run):
    io.write("in.png", pixels := np.array([[[0, 0, 0], [188, 0, 0]]], np.uint8))
    run("denoise in.png --sigma 1 --nodata 0 --keep-missing -o out.tif")
    assert_array_equal(io.read("out.tif").pixels, pixels)
    assert io.read("out.tif").missing.tolist() == [[[True] * 3, [False] * 3]]


def test_what_a_tiff_does_not_get_is_named(run):
    with geotiff() as file:
        file.write(VOLUME[:1])
        file.build_overviews([2])
    assert "smaller resolutions" in run("denoise in.tif --sigma 1 -o a.tif")
    np.save("wide.npy", VOLUME.astype(np.int64))
    assert "written as floats" in run("denoise wide.npy --volume --sigma 1 -o b.tif")
    assert "does not get the spacing" in run("denoise b.tif --volume --spacing 3,1,1 --sigma 1 -o c.tif")


def test_pages_with_a_shape_of_their_own_can_be_zoomed_in_depth(run):
    with tifffile.TiffWriter("in.tif") as file:
        for plane in VOLUME:
            file.write(plane)
    run("zoom in.tif --volume --factor 2,1,1 -o out.tif")
    assert_array_equal(tifffile.imread("out.tif"), VOLUME.repeat(2, 0))

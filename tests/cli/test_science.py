"""Missing pixels and metadata, judged by rasterio, ome-types and astropy."""

import gzip
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import ome_types
import pytest
import rasterio
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin
from rasterio.control import GroundControlPoint

from plejax import io

pytestmark = pytest.mark.usefixtures("calls")
BANDS = np.arange(10, 10 + 2 * 32 * 32, dtype=np.int16).reshape(2, 32, 32)
HOLE = np.pad(np.ones((16, 16), bool), (0, 16))
TURNED = rasterio.Affine(30, 2, 5e5, 1, -30, 4e6)


def geotiff(bands=BANDS, **options):
    options = {"crs": "EPSG:32618", "transform": TURNED} | options
    file = rasterio.open("in.tif", "w", "GTiff", 32, 32, len(bands), dtype=bands.dtype, **options)
    if not options.get("sparse_ok"):
        file.write(bands)
    return file


@pytest.mark.parametrize("align", ["corner", "center"])
@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize("transform", [TURNED, rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)])
def test_a_zoomed_geotiff_keeps_its_place_and_its_units(run, align, kind, transform):
    with geotiff(transform=transform, nodata=-9999, endianness="big") as file:
        file.scales, file.offsets, file.descriptions = (0.5, 2), (-1, 3), ("Réflectance", "NIR")
        file.update_tags(AREA_OR_POINT=kind)
    assert "Warning" not in run(f"zoom in.tif --factor 3 --align {align} -o out.tif")
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        for name in ("crs", "scales", "offsets", "descriptions", "nodata"):
            assert getattr(new, name) == getattr(old, name)
        first = int(align == "center")
        assert_allclose(new.xy(15 + first, 21 + first), old.xy(5, 7), rtol=0, atol=1e-6)


def test_control_points_follow_a_zoom(run):
    points = [GroundControlPoint(row, 2 * row, 10.0 + row, 50.0) for row in (0, 4, 9)]
    geotiff(transform=None, gcps=points).close()
    run("zoom in.tif --align center -o out.tif")
    with rasterio.open("out.tif") as new:
        assert [(point.row, point.col, point.x) for point in new.gcps[0]] == [
            (0, 0, 10),
            (8, 16, 14),
            (18, 36, 19),
        ]


def marked(way):
    """Write a file that marks HOLE as missing in its first band."""
    if way == "value":
        geotiff(np.where([HOLE, 0 * HOLE], -9999, BANDS).astype("i2"), nodata=-9999).close()
    elif way in ("band", "sidecar"):
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=way == "band"), geotiff() as file:
            file.write_mask(~HOLE)
    elif way == "absent tile":
        with geotiff(sparse_ok=True, tiled=True, blockxsize=16, blockysize=16) as file:
            file.write(BANDS[:, 16:], window=((16, 32), (0, 32)))
            file.write(BANDS[:, :16, 16:], window=((0, 16), (16, 32)))
    else:
        geotiff(np.where(HOLE, np.nan, BANDS[:1]).astype("f4"), compress="lerc", nodata=np.nan).close()


@pytest.mark.parametrize("way", ["value", "band", "sidecar", "absent tile", "codec"])
def test_missing_pixels_are_counted_or_kept(run, calls, way):
    marked(way)
    assert "256 missing pixel(s) are filled in" in run("denoise in.tif --sigma 1 -o filled.tif")
    assert_array_equal(np.atleast_3d(calls[0].missing)[..., 0], HOLE)
    assert "Warning" not in run("zoom in.tif --keep-missing -o kept.tif")
    with rasterio.open("filled.tif") as filled, rasterio.open("kept.tif") as kept:
        assert filled.read_masks().all()
        assert_array_equal(kept.read_masks(1) == 0, np.kron(HOLE, np.ones((2, 2))))
        assert way != "value" or kept.read_masks(2).all()


def test_a_restored_value_never_reads_as_missing(run):
    geotiff(np.where(HOLE, 7, BANDS).astype("i2"), nodata=7).close()
    run("inpaint in.tif -o out.tif")
    assert tifffile.imread("out.tif")[0, 0, 0] == 6


@pytest.mark.parametrize("output", ["out.fits", "out.fits.gz", "out.fits.fz"])
def test_fits_gets_blank_and_history_and_may_be_compressed(run, output):
    fits.writeto("in.fits.gz", np.where(HOLE, 0, BANDS[0]).astype("u2"))
    run(f"denoise in.fits.gz --nodata 0 --keep-missing --sigma 1 -o {output}")
    assert_array_equal(io.read(output).missing[..., 0], HOLE)
    data, header = fits.getdata(output, header=True)
    assert_array_equal(data[~HOLE], BANDS[0][~HOLE])
    assert "plejax" in str(header["HISTORY"])


def test_other_gzip_files_are_refused(run):
    Path("in.fits.gz").write_bytes(gzip.compress(b"some text"))
    assert "holds no FITS file" in run("denoise in.fits.gz -o out.fits", 1)


def test_a_blank_plane_stays_blank(run):
    cube = np.where([HOLE, HOLE | True], np.nan, BANDS)
    fits.writeto("in.fits", cube)
    assert "nothing is known in 1 plane" in run("inpaint in.fits -o out.fits")
    assert_array_equal(np.isnan(fits.getdata("out.fits")).mean(axis=(1, 2)), [0, 1])


@pytest.mark.parametrize("first", [True, False])
def test_other_hdus_survive_byte_for_byte(run, rng, first):
    ragged = fits.BinTableHDU.from_columns([fits.Column("v", "PJ()", array=np.array([[1], [1, 2]], object))])
    hdus = [fits.PrimaryHDU(BANDS[0])] if first else [fits.PrimaryHDU(), fits.ImageHDU(BANDS[0])]
    fits.HDUList([*hdus, fits.CompImageHDU(rng.normal(size=(9, 9))), ragged]).writeto("in.fits")
    run("denoise in.fits -o out.fits")
    with fits.open("in.fits") as old, fits.open("out.fits") as new:
        starts = [file[len(hdus)].fileinfo()["hdrLoc"] for file in (old, new)]
        new.verify("exception")
    assert Path("in.fits").read_bytes()[starts[0] :] == Path("out.fits").read_bytes()[starts[1] :]


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("keys", ["CD001001 CD002002", "CD1_1 CD2_2 PC1_1 PC2_2", "PC001001 PC002002"])
def test_old_and_doubled_matrices_follow_a_zoom(run, keys):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 10.0, "CRVAL2": 20.0}
    fits.writeto("in.fits", BANDS[0], fits.Header(sky | dict.fromkeys(keys.split(), 1e-3)))
    assert "Warning" not in run("zoom in.fits -o out.fits")
    old, new = (WCS(fits.getheader(name)) for name in ("in.fits", "out.fits"))
    assert_allclose(new.all_pix2world([[60, 40]], 0), old.all_pix2world([[30, 20]], 0), rtol=1e-12)


def test_bayerpat_is_used_and_checked(run, calls):
    fits.writeto("in.fits", BANDS[0, :31], fits.Header({"BAYERPAT": "RGGB", "XBAYROFF": 1}))
    run("demosaic in.fits -o rgb.fits")
    assert calls[0].arguments["pattern"] == "GRBG"
    assert "contradicts" in run("demosaic in.fits --pattern BGGR -o other.fits")
    run("denoise in.fits --sigma 1 -o raw.fits")
    assert calls[2].image.shape == (16, 16, 4)
    assert_array_equal(fits.getdata("raw.fits"), BANDS[0, :31])
    run("denoise rgb.fits -o rgb.png")
    assert io.read("rgb.png").channels == 3


def ome_stack():
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.13, "Channel": {"Name": ["DAPI", "α-tubulin"]}}  # noqa: RUF001
    tifffile.imwrite("in.ome.tif", np.stack([BANDS] * 3), photometric="minisblack", metadata=metadata)


def test_ome_axes_names_and_pixel_size(run):
    ome_stack()
    assert "Warning" not in run("zoom in.ome.tif -o out.ome.tif")
    pixels = ome_types.from_tiff("out.ome.tif").images[0].pixels
    assert (pixels.size_x, pixels.physical_size_x, pixels.channels[1].name[1:]) == (64, 0.065, "-tubulin")
    assert tifffile.imread("out.ome.tif").shape == (3, 2, 64, 64)


def test_without_the_extras_only_a_zoom_loses_anything_and_says_so(run, monkeypatch):
    ome_stack()
    geotiff().close()
    for name in ("rasterio", "ome_types"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "Warning" not in run("denoise in.tif in.ome.tif --sigma 1 -o same/")
    assert tifffile.imread("same/in.ome.tif").shape == (3, 2, 32, 32)
    said = run("zoom in.tif in.ome.tif -o large/")
    assert "plejax[ome]" in said
    assert tifffile.TiffFile("large/in.tif").geotiff_metadata["ModelTransformation"][0][:2] == [15, 1]


def test_imagej_keeps_its_unit_palette_and_labels(run):
    palette = np.arange(768, dtype=np.uint16).reshape(3, 256)
    metadata = {"unit": "cm", "Labels": ["größe"]}
    options = {
        "resolution": (100, 100),
        "resolutionunit": "centimeter",
        "colormap": palette,
        "byteorder": ">",
    }
    tifffile.imwrite("in.tif", BANDS[0].astype("u1"), imagej=True, metadata=metadata, **options)
    run("denoise in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["Labels"], file.pages[0].resolution) == ("größe", (100, 100))
        assert_array_equal(file.pages[0].colormap, palette)
    assert "ImageJ metadata" in run("denoise in.tif -o out.png")


def test_twelve_bit_white_stays_white(run):
    tifffile.imwrite("in.tif", np.array([[0, 4095]], "u2"), bitspersample=12)
    Path("in.pgm").write_bytes(b"P2 2 1 4095 0 4095")
    for source, target in (
        ("in.tif", "a.png"),
        ("in.pgm", "a.tif"),
        ("in.tif", "b.tif"),
        ("in.tif", "a.pgm"),
    ):
        said, picture = run(f"denoise {source} -o {target}"), io.read(target)
        assert picture.pixels.max() == (picture.maxval or 65535)
        assert ("scaled" in said) == (picture.maxval is None)


def test_options_are_in_the_files_own_values(run, calls):
    Path("in.pgm").write_bytes(b"P2 2 1 15 3 15\nP2 2 1 15 15 3")
    run("denoise in.pgm --sigma 2 --nodata 3 -o out.pgm")
    assert [call.missing.tolist() for call in calls] == [[[True, False]], [[False, True]]]
    assert calls[0].arguments["sigma"] == 34
    assert len(io.read_frames("out.pgm")) == 2


def test_band_interleaved_jpeg():
    jpeg = bytes(imagecodecs.jpeg8_encode(np.full((32, 32), 90, np.uint8)))
    layout = {"shape": (3, 32, 32), "dtype": "u1", "tile": (32, 32), "planarconfig": "separate"}
    tifffile.imwrite(
        "in.tif", iter([jpeg[:2] + jpeg[20:]] * 3), photometric="rgb", compression="jpeg", **layout
    )
    assert_array_equal(io.read("in.tif").pixels, np.full((32, 32, 3), 90))


def test_transparent_pixels_are_unknown_to_a_zoom(run, calls):
    Image.fromarray(np.dstack([BANDS[0], 255 * ~HOLE]).astype(np.uint8)).save("in.png")
    assert "Warning" not in run("zoom in.png -o out.png")
    assert_array_equal(calls[0].missing, HOLE)


def test_text_is_carried_and_a_maker_note_is_named(run):
    (text := PngImagePlugin.PngInfo()).add_itxt("Title", "写真")
    (tags := Image.Exif()).update({271: "Maker", 34665: {37500: b"offsets"}})
    Image.new("L", (8, 8)).save("in.png", pnginfo=text, exif=tags)
    assert "maker note" in run("denoise in.png -o out.png")
    with Image.open("out.png") as written:
        assert (written.text, written.getexif()[271]) == ({"Title": "写真"}, "Maker")
    assert b"offsets" not in Path("out.png").read_bytes()
    assert "cannot hold the input's PNG text" in run("denoise in.png -o out.tif")
    assert "EXIF or PNG text" in run("denoise in.png -o out.bmp")


COVER = np.zeros((40, 40), np.uint8)
COVER[5:35, 10:15] = [3, 128, 255, 128, 40]
SPECKS = np.random.default_rng(0).integers(0, 3, COVER.shape, np.uint8)
PHOTO = np.random.default_rng(0).integers(0, 256, COVER.shape, np.uint8)


@pytest.mark.parametrize(
    ("drawn", "invert"),
    [
        (COVER, False),
        (255 - COVER, True),
        (np.dstack([0 * COVER + 255, 255 - COVER, 255 - COVER]), True),
        (np.maximum(COVER, SPECKS), False),
        (255 - np.maximum(COVER, SPECKS), True),
        (np.dstack([COVER, np.where((PHOTO < 2) & (COVER == 0), 0, 255)]), False),
        (np.dstack([0 * COVER, np.maximum(COVER, SPECKS)]), False),
        (np.dstack([PHOTO, 255 - COVER]), False),
    ],
    ids=["soft", "ink", "red ink", "noise", "noisy ink", "stray alpha", "noisy layer", "erased copy"],
)
@pytest.mark.filterwarnings("ignore:.*parts erased")
def test_masks_as_editors_save_them(drawn, invert):
    Image.fromarray(drawn.astype(np.uint8)).save("mask.png")
    assert_array_equal(io.read_mask("mask.png", invert=invert), COVER > 0)


def test_a_mask_of_nearly_everything_warns():
    Image.fromarray(255 - COVER).save("mask.png")
    with pytest.warns(io.FileWarning, match="wrong way round"):
        io.read_mask("mask.png")

"""Each format is read to the right values, and what goes through the command comes out unchanged."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms
from PIL.PngImagePlugin import putchunk

from plejax.io import read_frames as read

pytestmark = pytest.mark.usefixtures("calls")
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def samples(name):
    (picture,) = read(Path(name))
    return picture.samples()


def pillow(name):
    with Image.open(name) as image:
        image.load()
    return image


def write_png(name, width, depth, colour_type, row, *chunks):
    """A one-row PNG, put together without the libraries under test."""
    with open(name, "wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        header = (b"IHDR", struct.pack(">IIBBBBB", width, 1, depth, colour_type, 0, 0, 0))
        for chunk in (header, *chunks, (b"IDAT", zlib.compress(b"\0" + row)), (b"IEND", b"")):
            putchunk(file, *chunk)


PALETTE = (b"PLTE", bytes([1, 2, 3, 4, 5, 6]))
DEEP = struct.pack(">4H", 1, 258, 40001, 65534)


@pytest.mark.parametrize(
    ("depth", "colour_type", "row", "chunks", "expected"),
    [
        (1, 0, b"\x40", [], [0, 255]),
        (2, 0, b"\x1b", [], [0, 85, 170, 255]),
        (4, 0, b"\x1f", [], [17, 255]),
        (8, 0, b"\x05\x06", [(b"tRNS", b"\0\x05")], [[5, 0], [6, 255]]),
        (16, 0, DEEP, [], [1, 258, 40001, 65534]),
        (8, 2, b"\1\2\3", [], [[1, 2, 3]]),
        (16, 2, DEEP[:6], [], [[1, 258, 40001]]),
        (1, 3, b"\x80", [PALETTE], [[4, 5, 6], [1, 2, 3]]),
        (8, 3, b"\0\1", [PALETTE, (b"tRNS", b"\x09")], [[1, 2, 3, 9], [4, 5, 6, 255]]),
        (8, 4, b"\1\2", [], [[1, 2]]),
        (16, 4, DEEP, [], [[1, 258], [40001, 65534]]),
        (8, 6, b"\1\2\3\4", [], [[1, 2, 3, 4]]),
        (16, 6, DEEP, [], [[1, 258, 40001, 65534]]),
    ],
)
def test_png_of_every_colour_type_and_depth(run, depth, colour_type, row, chunks, expected):
    write_png("in.png", len(expected), depth, colour_type, row, *chunks)
    assert run("denoise --sigma 1 in.png -o out.png") == "Wrote out.png\n"
    for name in ("in.png", "out.png"):
        assert samples(name).tolist() == [expected]
        assert samples(name).itemsize == (2 if depth == 16 else 1)


def test_png_gamma_and_pixel_aspect_survive(run):
    gamma, aspect = (b"gAMA", struct.pack(">I", 35000)), (b"pHYs", struct.pack(">IIB", 1, 4, 0))
    write_png("in.png", 1, 8, 0, b"\1", gamma, aspect)
    run("denoise in.png -o out.png")
    assert pillow("out.png").info == {"gamma": 0.35, "aspect": (1, 4)}


@pytest.mark.parametrize(
    ("extension", "dtype", "shape"),
    [
        ("png", "u2", (5, 7, 3)),
        ("bmp", "u1", (5, 7)),
        ("bmp", "u1", (5, 7, 3)),
        ("webp", "u1", (5, 7, 3)),
        ("pgm", "u1", (5, 7)),
        ("pgm", "u2", (5, 7)),
        ("ppm", "u2", (5, 7, 3)),
        ("tif", "u1", (1, 1)),
        ("tif", "u1", (5, 3)),
        ("tif", "f2", (5, 7)),
        ("tif", "f8", (5, 7, 2)),
        ("tif", "i2", (5, 7, 4)),
        ("tif", "u4", (8, 7, 5)),
        ("fits", "u2", (5, 7)),
        ("fits", "i1", (5, 7)),
        ("fits", "f4", (5, 7)),
    ],
)
def test_lossless_formats_keep_every_bit(run, noise, extension, dtype, shape):
    image = noise(shape, dtype)
    np.save("in.npy", image.astype(image.dtype.newbyteorder(">")))
    assert "Warning" not in run(f"denoise in.npy -o mid.{extension}")
    run(f"denoise mid.{extension} -o out.npy")
    assert_array_equal(np.load("out.npy"), image, strict=True)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u2", {"compression": "lzw", "predictor": True}),
        ("u2", {"byteorder": ">", "bigtiff": True}),
        ("f4", {"compression": "zstd", "predictor": True}),
        ("u1", {"compression": "packbits", "tile": (16, 16)}),
        ("u2", {"planarconfig": "separate"}),
    ],
)
def test_tiff_layouts(noise, dtype, options):
    image = noise((20, 18, 3), dtype)
    stored = np.moveaxis(image, 2, 0) if "planarconfig" in options else image
    tifffile.imwrite("in.tif", stored, photometric="rgb", **options)
    assert_array_equal(samples("in.tif"), image, strict=True)


def test_tiff_colour_models():
    values = np.array([[0, 1, 200]], np.uint8)
    tifffile.imwrite("white.tif", values, photometric="miniswhite")
    assert samples("white.tif").tolist() == [[255, 254, 55]]
    tifffile.imwrite("fax.tif", values > 0, photometric="miniswhite", software="scanner")
    assert samples("fax.tif").tolist() == [[255, 0, 0]]
    indexed = Image.frombytes("P", (2, 1), b"\1\0")
    indexed.putpalette([10, 20, 30, 40, 50, 60])
    indexed.save("palette.tif")
    assert samples("palette.tif").tolist() == [[[40, 50, 60], [10, 20, 30]]]
    tifffile.imwrite("jpeg.tif", np.full((16, 16, 3), (200, 30, 90), np.uint8), compression="jpeg")
    assert_allclose(samples("jpeg.tif")[8, 8], (200, 30, 90), atol=2)
    tifffile.imwrite("multiplied.tif", np.array([[[10, 20, 0, 51]]], np.uint8), extrasamples=["assocalpha"])
    assert samples("multiplied.tif").tolist() == [[[50, 100, 0, 51]]]


def test_tiff_pages_are_frames_and_thumbnails_are_not(run, calls, noise):
    pages = [noise((6, 8), "u2"), noise((5, 4, 3))]
    with tifffile.TiffWriter("in.tif") as file:
        file.write(pages[0], metadata=None)
        file.write(noise((2, 2)), subfiletype=1, metadata=None)
        file.write(pages[1], metadata=None)
    run("denoise in.tif -o out.tif")
    assert len(calls) == 2
    with tifffile.TiffFile("out.tif") as file:
        for page, expected in zip(file.pages, pages, strict=True):
            assert_array_equal(page.asarray(), expected, strict=True)


def test_imagej_stack_keeps_its_axes_and_scale(run, noise):
    metadata = {"axes": "ZCYX", "unit": "um"}
    tifffile.imwrite("in.tif", noise((3, 2, 4, 5), "u2"), imagej=True, resolution=(4, 4), metadata=metadata)
    run("zoom in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.series[0].shape) == ("ZCYX", (3, 2, 8, 10))
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", (8, 8))


def test_geotiff_keeps_its_place_and_declares_no_data(run):
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (34737, "s", 0, "WGS 84|"), (42113, "s", 0, "-9999")]
    tifffile.imwrite("in.tif", np.array([[1, -9999]], np.int16), extratags=tags)
    run("inpaint in.tif -o out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert file.asarray().tolist() == [[1, 7]]
        assert [file.pages[0].tags[code].value for code in (33550, 34737)] == [(30, 30, 0), "WGS 84|"]
    run("zoom in.tif -o large.tif")
    with tifffile.TiffFile("large.tif") as file:
        assert file.pages[0].tags[33550].value[:2] == (15, 15)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"P5\n# scanner\n2 1\n4095\n\x00\x0a\x0f\xff", [[10, 4095]]),
        (b"P5 2 1 255\n\n ", [[10, 32]]),
        (b"P2\r\n2 1\r\n15\r\n1 # note\r\n15\r\n", [[17, 255]]),
        (b"P3 1 1 65535 1 258 40001", [[[1, 258, 40001]]]),
        (b"P1 2 1 1 0", [[0, 255]]),
    ],
)
def test_netpbm(data, expected):
    Path("in.pnm").write_bytes(data)
    assert samples("in.pnm").tolist() == expected


def test_twelve_bit_pgm_keeps_its_white(run):
    data = b"P5\n2 1\n4095\n\x00\x00\x0f\xff"
    Path("in.pgm").write_bytes(data)
    run("denoise in.pgm -o out.pgm")
    assert Path("out.pgm").read_bytes() == data
    run("denoise in.pgm -o out.bmp")
    assert samples("out.bmp").tolist() == [[0, 255]]


# How a camera stores an upright picture under each orientation.
STORED = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_90,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_270,
}


@pytest.mark.parametrize("extension", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", range(10))
def test_mask_drawn_on_the_upright_picture(run, extension, orientation):
    upright = np.kron([[40, 80, 120], [160, 200, 240]], np.ones((8, 8))).astype(np.uint8)
    image = Image.fromarray(upright)
    exif = Image.Exif()
    exif[0x0112] = orientation
    stored = image.transpose(STORED[orientation]) if orientation in STORED else image
    stored.save(f"in.{extension}", exif=exif, **({"lossless": True} if extension == "webp" else {}))
    Image.fromarray(upright == 80).save("mask.png")
    run(f"inpaint in.{extension} --mask mask.png -o out.png")
    assert_allclose(pillow("out.png").convert("L"), np.where(upright == 80, 7, upright), atol=1)
    assert 0x0112 not in pillow("out.png").getexif()


@pytest.mark.parametrize(
    "block",
    [
        b"Exif\0\0garbage",
        b"Exif\0\0II*\0\xff\xff\xff\x7f",
        b"Exif\0\0II*\0\x08\0\0\0\x05\0\x12\x01\x03",
        b"Exif\0\0II*\0\x08\0\0\0\x01\0\x12\x01\x02\0\x02\0\0\0x\0\0\0\0\0\0\0",
    ],
    ids=["no header", "wild offset", "cut short", "text for a number"],
)
def test_broken_exif_is_tolerated(run, block):
    Image.new("L", (8, 4), 100).save("in.jpg", exif=block)
    assert run("denoise --sigma 1 in.jpg -o out.jpg") == "Wrote out.jpg\n"
    assert_array_equal(pillow("out.jpg"), np.full((4, 8), 100))


def test_exif_survives_and_resolution_turns_with_the_picture(run):
    exif = Image.Exif()
    exif[0x0112], exif[0x0110] = 6, "Model 5"
    exif.get_ifd(0x8769)[0x9003] = "2020:01:02 03:04:05"
    Image.new("RGB", (8, 4)).save("in.jpg", exif=exif, dpi=(100, 200))
    run("denoise in.jpg -o out.jpg")
    result = pillow("out.jpg")
    assert (result.size, result.info["dpi"], result.getexif()[0x0110]) == ((4, 8), (200, 100), "Model 5")
    assert result.getexif().get_ifd(0x8769)[0x9003] == "2020:01:02 03:04:05"


@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
@pytest.mark.parametrize("target", ["png", "jpg", "tif", "webp"])
def test_profile_and_resolution_survive(run, source, target):
    Image.new("RGB", (8, 4)).save(f"in.{source}", icc_profile=SRGB, dpi=(300, 150))
    assert "Warning" not in run(f"zoom in.{source} -o out.{target}")
    assert pillow(f"out.{target}").info["icc_profile"] == SRGB
    assert read(Path(f"out.{target}"))[0].resolution == pytest.approx((600, 300, True), rel=1e-3)


@pytest.mark.parametrize("extension", ["png", "jpg", "tif", "bmp"])
def test_no_resolution_is_invented(run, extension):
    Image.new("L", (8, 4)).save("in.png")
    run(f"denoise in.png -o out.{extension}")
    assert read(Path(f"out.{extension}"))[0].resolution is None


def test_gray_profile_is_not_put_on_a_colour_result(run):
    Image.new("L", (4, 4)).save("in.png", icc_profile=SRGB[:16] + b"GRAY" + SRGB[20:])
    run("demosaic in.png --pattern RGGB -o out.png")
    assert "icc_profile" not in pillow("out.png").info


@pytest.mark.parametrize("extension", ["png", "tif", "webp"])
def test_alpha_is_carried_and_not_restored(run, calls, noise, extension):
    image = noise((6, 8, 4))
    image[0, 0, 3] = 0
    Image.fromarray(image).save("in.png")
    run(f"denoise in.png -o out.{extension}")
    assert_array_equal(calls[0].image, image[..., :3])
    assert_array_equal(pillow(f"out.{extension}"), image)
    assert_array_equal(read(Path(f"out.{extension}"))[0].alpha, image[..., 3])


@pytest.mark.parametrize("source", ["jpg", "tif"])
def test_cmyk_stays_cmyk_where_it_can(run, source):
    inks = (255, 0, 100, 0)
    Image.new("CMYK", (8, 8), inks).save(f"in.{source}")
    for name in ("out.jpg", "out.tif"):
        assert "Warning" not in run(f"denoise in.{source} -o {name}")
        assert pillow(name).mode == "CMYK"
        assert_allclose(pillow(name).getpixel((4, 4)), inks, atol=2)
    assert "converted to 8-bit RGB" in run(f"denoise in.{source} -o out.png")
    assert_allclose(pillow("out.png").getpixel((4, 4)), (0, 255, 155), atol=2)


@pytest.mark.parametrize(
    ("values", "dtype", "output", "expected"),
    [
        ([0, 257, 65535], "u2", "out.bmp", [0, 1, 255]),
        ([-0.02, 0.2, 1.03], "f4", "out.png", [0, 13107, 65535]),
        ([-3e-9, -1e-9, 7e-9], "f8", "out.bmp", [0, 51, 255]),
        ([3, 400, 30000], "i2", "out.png", [3, 400, 30000]),
        ([-30000, -18000, 30000], "i2", "out.png", [0, 13107, 65535]),
    ],
)
def test_losing_depth_warns(run, values, dtype, output, expected):
    np.save("in.npy", np.array([values], dtype))
    warning, _ = run(f"denoise --sigma 1 in.npy -o {output}").splitlines()
    assert warning.startswith(f"Warning: {output}:")
    assert f"reduces {np.dtype(dtype)} samples" in warning
    assert samples(output).tolist() == [expected]


def test_losing_alpha_or_a_profile_warns(run):
    Image.new("RGBA", (4, 4), (1, 2, 3, 4)).save("in.png", icc_profile=SRGB)
    assert "BMP cannot hold the input's alpha or ICC profile" in run("denoise in.png -o out.bmp")
    assert pillow("out.bmp").getpixel((0, 0)) == (1, 2, 3)


@pytest.mark.parametrize(
    ("shape", "output", "reason"),
    [
        ((2, 6, 6, 1), "out.png", "2 frames"),
        ((1, 6, 6, 2), "out.png", "2 channels"),
        ((1, 6, 6, 3), "out.pgm", "3 channels"),
        ((1, 1, 9000, 1), "out.webp", "more than 16383 pixels a side"),
    ],
)
def test_what_an_output_cannot_hold_is_refused_before_computing(run, calls, shape, output, reason):
    with tifffile.TiffWriter("in.tif") as file:
        for page in np.zeros(shape, np.uint8):
            layout = {"planarconfig": "contig"} if shape[3] > 1 else {}
            file.write(page if layout else page[..., 0], metadata=None, **layout)
    assert f"cannot hold {reason}" in run(f"zoom in.tif -o {output}", 1)
    assert not calls


def test_upper_case_non_ascii_and_lying_names(run, noise):
    image = noise((4, 5))
    Image.fromarray(image).save("größe 写真.JPG", "PNG")
    run(["denoise", "größe 写真.JPG", "-o", "réparé 写真.TIF"])
    assert_array_equal(tifffile.imread("réparé 写真.TIF"), image)


@pytest.mark.parametrize("extension", ["png", "tif", "jpg", "webp", "bmp", "ppm", "npy", "fits"])
@pytest.mark.parametrize("kept", [0.005, 0.3, 0.8])
def test_truncated_file_gets_one_line(run, noise, extension, kept):
    np.save("whole.npy", noise((64, 64, 3)))
    run(f"denoise whole.npy -o cut.{extension}")
    path = Path(f"cut.{extension}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    (line,) = run(f"denoise {path} -o out.tif", 1).splitlines()
    assert line.startswith(f"Error: {path}: truncated or damaged")
    assert not Path("out.tif").exists()


def test_tiff_cut_between_pages_loses_none_silently(run, noise):
    tifffile.imwrite("in.tif", noise((5, 8, 8)), compression="zlib", metadata=None)
    with tifffile.TiffFile("in.tif") as file:
        end = file.pages[3].offset
    Path("in.tif").write_bytes(Path("in.tif").read_bytes()[:end])
    assert "truncated" in run("denoise in.tif -o out.tif", 1)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (None, "No such file"),
        (b"", "empty"),
        (b"<html>404</html>", "not an image"),
        (b"BMW;3\n" * 9, "not an"),
    ],
)
def test_missing_or_non_image_file_gets_one_line(run, content, reason):
    if content is not None:
        Path("in.png").write_bytes(content)
    (line,) = run("denoise in.png -o out.png", 1).splitlines()
    assert line.startswith("Error: in.png: ")
    assert reason in line


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_npy_is_never_unpickled(run):
    np.save("in.npy", np.array([[Trap()]]), allow_pickle=True)
    assert "pickled" in run("denoise in.npy -o out.npy", 1)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("shape", "dtype", "reason"),
    [
        ((8, 8, 8), "f4", "volume"),
        ((3, 16, 16), "f4", "(height, width, channels)"),
        ((2, 8, 8, 3), "u1", "not an image"),
        ((0, 8), "u1", "no pixels"),
        ((8, 8), "c8", "complex64"),
    ],
)
def test_arrays_that_are_not_images_are_refused(run, shape, dtype, reason):
    np.save("in.npy", np.zeros(shape, dtype))
    assert reason in run("denoise in.npy -o out.npy", 1)


@pytest.mark.parametrize("extension", ["png", "webp"])
def test_animations_are_refused(run, extension):
    first, second = (Image.new("RGB", (4, 4), colour) for colour in ("red", "blue"))
    first.save(f"in.{extension}", save_all=True, append_images=[second])
    assert "animations" in run(f"denoise in.{extension} -o out.tif", 1)


@pytest.mark.parametrize("extension", ["png", "tif", "jpg", "webp", "bmp", "pgm", "npy", "fits"])
def test_size_limit_and_its_override(run, extension):
    np.save("source.npy", np.zeros((100, 100), np.uint8))
    run(f"denoise source.npy -o in.{extension}")
    line = f"denoise in.{extension} -o out.tif --max-megapixels"
    assert "has 0.01 megapixels and the limit is 0.009" in run(f"{line} 0.009", 1)
    run(f"{line} 0.01")


def test_huge_images_are_refused_from_the_header_alone(run):
    side = 30_000
    write_png("in.png", side * side, 8, 0, b"")
    Path("in.pgm").write_bytes(b"P5 %d %d 255\n" % (side, side))
    with open("in.npy", "wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
    Image.new("L", (8, 8)).save(jpeg := io.BytesIO(), "JPEG")
    small, huge = (b"\xff\xc0\0\x0b\x08" + struct.pack(">HH", n, n) for n in (8, side))
    Path("in.jpg").write_bytes(jpeg.getvalue().replace(small, huge))
    for name in ("in.png", "in.pgm", "in.npy", "in.jpg"):
        assert "900 megapixels and the limit is 500" in run(f"denoise {name} -o out.png", 1)


def test_size_limit_covers_the_zoomed_result(run, calls):
    np.save("in.npy", np.zeros((100, 100)))
    assert "the zoomed image has 10000 megapixels" in run("zoom in.npy --factor 1000 -o out.npy", 1)
    assert not calls


@pytest.mark.parametrize(
    ("align", "expected"), [("corner", [0, 100, 200, 200]), ("center", [0, 50, 150, 200])]
)
def test_zoom_resamples_alpha_with_the_same_alignment(run, align, expected):
    Path("in.png").write_bytes(imagecodecs.png_encode(np.array([[[9, 0], [9, 200]]], np.uint16)))
    run(f"zoom in.png --align {align} -o out.png")
    assert samples("out.png")[..., 1].tolist() == [expected, expected]

"""Kernels as images, arrays and the tables that spreadsheets save."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from plejax.io import FileError, FileWarning, read_kernel

KERNEL = [[0, 0.25, 1.5], [2, 0.125, -0.5]]
CSV = "0,0.25,1.5\n2,0.125,-0.5\n"


def table(text, encoding="utf-8"):
    Path("kernel.csv").write_bytes(text.encode(encoding))
    return read_kernel(Path("kernel.csv"))


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace("\n", "\r"),
        CSV.replace(",", ", "),
        CSV.replace(",", "\t"),
        CSV.replace(",", "   "),
        CSV.replace(",", "|"),
        CSV.replace("-", "\N{MINUS SIGN}"),
        "0;0,25;1,5\r\n2;0,125;-0,5\r\n",
        "0 0,25 1,5\n2 0,125 -0,5",
        "0\t0,25\t1,5\n2\t0,125\t-0,5",
        '0,"0,25","1,5"\n2,"0,125","-0,5"',
        "sep=;\nPSF, measured 2024;;\n;;\n0;2,5E-01;1,5;\n2;,125;-0,5;\n;;\n",
        "Kernel 2 x 3\n0 .25 1.5\n2 .125 -.5",
        "left,middle,right\n" + CSV,
        "# from a bead\n" + CSV + "# 2 rows; 3 columns\n",
        ",,,\n,0,0.25,1.5\n,2,0.125,-0.5",
        ",0,1,2\n0,0,0.25,1.5\n1,2,0.125,-0.5",
        "0%,25%,150%\n200%,12.5%,-50%",
    ],
)
def test_table_layouts(text):
    assert table(text).tolist() == KERNEL


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("title", ["", "Unschärfe\n"])
def test_table_encodings(encoding, title):
    assert table(title + CSV, encoding).tolist() == KERNEL


def test_single_rows_and_columns_keep_their_direction():
    assert table("1,2,3").tolist() == [[1, 2, 3]]
    assert table("0.25\n0.75").tolist() == [[0.25], [0.75]]
    assert table('"0,25"\n"0,75"').tolist() == [[0.25], [0.75]]


def test_column_numbers_above_a_square_kernel_are_left_out_aloud():
    with pytest.warns(FileWarning, match="column numbers"):
        assert table("0,1,2\n1,2,1\n2,4,2\n1,2,1").tolist() == [[1, 2, 1], [2, 4, 2], [1, 2, 1]]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1,2,3\n4,5", "line 2 has 2 values but line 1 has 3"),
        ("1,,3\n4,5,6", "line 1 has an empty cell"),
        ("O.1,2,3\n4,5,6", "line 1: 'O.1' is not a finite number"),
        ("#DIV/0!,2,3\n4,5,6", "line 1: '#DIV/0!' is not a finite number"),
        ("1,2\n3,nan", "line 2: 'nan' is not a finite number"),
        ("0,25\n0,5\n0,25", "line 1: '0,25' could be one number or two"),
        ("500;1,200;500", "line 1: the ',' in '1,200' could mark decimals or thousands"),
        ("500;1.200;500", "line 1: the '.' in '1.200' could mark decimals or thousands"),
        ("1.200;0,5", "decimals or thousands"),
        ("just words", "not an image, an array or a table"),
        ("PK\3\4\0\0", "save a spreadsheet as CSV"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place(text, reason):
    with pytest.raises(FileError, match=r"^kernel\.csv: ") as refusal:
        table(text)
    assert reason in str(refusal.value)


@pytest.mark.parametrize("name", ["k.npy", "gray.png", "colour.bmp", "layer.png", "k.txt"])
def test_kernel_reaches_the_library_unflipped(run, calls, name):
    kernel = np.array([[0, 10, 200], [30, 0, 0]], np.uint8)
    np.save("k.npy", kernel)
    np.savetxt("k.txt", kernel)
    Image.fromarray(kernel).save("gray.png")
    Image.fromarray(kernel).convert("RGB").save("colour.bmp")
    Image.fromarray(np.dstack([0 * kernel, kernel])).save("layer.png")
    np.save("in.npy", np.ones((8, 8)))
    run(f"deblur in.npy --psf {name} -o out.npy")
    assert_allclose(calls[0].arguments["psf"], kernel / kernel.sum(), rtol=1e-12)


def test_gaussian_width_is_the_standard_deviation(run, calls):
    np.save("in.npy", np.ones((8, 8)))
    run("deblur in.npy --gaussian 1.5 -o out.npy")
    profile = calls[0].arguments["psf"].sum(axis=0)
    offsets = np.arange(profile.size) - profile.size // 2
    assert_allclose(np.sqrt(profile @ offsets**2), 1.5, rtol=0.02)

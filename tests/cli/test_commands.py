"""Options, folders, and the promise that nothing is lost."""

import errno
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from PIL import Image

import plejax
from plejax.cli import main
from plejax.io import FileError, write_bytes

pytestmark = pytest.mark.usefixtures("calls")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def gray(name, value=100):
    Path(name).parent.mkdir(exist_ok=True)
    Image.new("L", (8, 6), value).save(name)


def dot(name):
    """A mask of the first pixel."""
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(np.pad(np.uint8([[255]]), ((0, 5), (0, 7)))).save(name)


def pixels(name):
    with Image.open(name) as image:
        return np.asarray(image)


def listing(folder="."):
    return sorted(os.listdir(folder))


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture(autouse=True)
def photo(isolated):
    gray("in.png")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("denoise --strength 0", {"strength": 0}),
        ("denoise --sigma 2.5 --preset fast", {"sigma": 2.5, "preset": "fast"}),
        ("zoom", {"factor": 2, "align": None}),
        (
            "zoom --factor 3 --align center --blur 0 --sigma 1",
            {"factor": 3, "align": "center", "blur": 0, "sigma": 1},
        ),
        ("demosaic --pattern grbg", {"pattern": "GRBG"}),
    ],
)
def test_options_reach_the_library(run, calls, line, expected):
    run(f"{line} in.png -o out.png")
    defaults = {"sigma": None, "noise": None, "strength": 1, "preset": "balanced", "progress": False}
    assert calls[0].arguments == defaults | expected


def test_a_mosaic_needs_its_pattern(run):
    assert "give --pattern" in run("demosaic in.png -o out.png", 1)


def test_channels_are_declared_to_be_last(run, calls):
    Image.new("RGB", (3, 3)).save("in.png")
    run("denoise in.png -o out.png")
    assert calls[0].arguments["channel_axis"] == -1
    assert "already in colour" in run("demosaic in.png --pattern RGGB -o other.png", 1)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("deblur in.png", "either --psf or --gaussian"),
        ("deblur in.png --psf in.png --gaussian 1", "either --psf or --gaussian"),
        ("deblur in.png --gaussian 0", "--gaussian"),
        ("denoise in.png --sigma -1", "--sigma"),
        ("denoise in.png --sigma nan", "not a finite number"),
        ("zoom in.png --factor 0.5", "--factor"),
        ("zoom in.png --factor 2 --width 90", "one or the other"),
        ("demosaic in.png --pattern RGGX", "--pattern"),
        ("inpaint in.png --invert-mask", "needs --mask"),
        ("denoise in.png in.png", "need a folder"),
        ("denoise in.png --format tif", "--format is for an output folder"),
    ],
)
def test_usage_errors(run, line, reason):
    assert reason in run(f"{line} -o out.png", 2)
    assert listing() == ["in.png"]


@pytest.mark.parametrize("name", ["inpaint", "zoom", "deblur", "denoise", "demosaic"])
def test_help_explains_every_option_and_gives_an_example(name):
    assert f"  plejax {name} " in CliRunner().invoke(main, [name, "--help"]).output
    assert all(option.help for option in main.commands[name].params if option.name != "inputs")


@pytest.mark.parametrize("error", [ValueError, TypeError, FloatingPointError])
def test_library_errors_become_one_line(run, monkeypatch, error):
    monkeypatch.setattr(plejax, "denoise", failing(error("the cause,\nat length")))
    assert run("denoise in.png --sigma 1 -o out.png", 1) == "Error: in.png: the cause, at length\n"
    assert listing() == ["in.png"]


def test_progress_bar_on_a_terminal(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def denoise(image, progress, **_):
        progress(1, 4)
        return image

    monkeypatch.setattr(plejax, "denoise", denoise)
    monkeypatch.setattr(sys, "stderr", Terminal())
    main(["denoise", "in.png", "-o", "out.png"], standalone_mode=False)
    assert "in.png   0%|" in sys.stderr.getvalue()


def test_one_bad_file_does_not_stop_a_folder(run):
    gray("scans/a.png", 10)
    gray("scans/c.TIF", 30)
    for name in ("b.png", "notes.txt", "._a.png"):
        Path("scans", name).write_text("not a picture")
    said = run("denoise scans gone.png in.png -o new/out", 1)
    assert listing("new/out") == ["a.png", "c.TIF", "in.png"]
    assert [pixels(f"new/out/{name}")[0, 0] for name in listing("new/out")] == [10, 30, 100]
    assert f"Error: {Path('scans/b.png')}: not an image" in said
    assert "Error: gone.png: No such file" in said
    assert said.endswith("3 of 5 files restored, 2 failed\n")


def test_trailing_slash_makes_a_folder_and_format_converts(run):
    run("denoise in.png --format TIF -o out/")
    with Image.open("out/in.tif") as image:
        assert image.format == "TIFF"


def test_empty_folder_is_an_error(run):
    Path("empty").mkdir()
    assert run("denoise empty -o out", 1) == "Error: empty: the folder holds no images\n"
    assert listing() == ["empty", "in.png"]


def test_masks_are_matched_by_name(run):
    for name, value in [("scans/a.bmp", 9), ("scans/b.png", 9), ("masks/b.png", 0)]:
        gray(name, value)
    dot("masks/a.png")
    assert "in.png: needs one mask named in.*" in run("inpaint scans in.png --mask masks -o out", 1)
    assert [pixels(f"out/{name}")[0, 0] for name in listing("out")] == [7, 9]


def test_mask_inside_the_input_folder_is_not_an_input(run):
    dot("mask.png")
    run("inpaint . --mask mask.png -o out")
    assert listing("out") == ["in.png"]


def test_outputs_never_replace_each_other_or_what_is_still_needed(run):
    gray("other/in.png")
    gray("b.png")
    assert "another input would also be written" in run("denoise in.png other b.png --overwrite -o out", 1)
    assert listing("out") == ["b.png"]
    assert "would replace b.png" in run("inpaint in.png --mask b.png --overwrite -o b.png", 1)


def test_compare_shows_before_and_after(run):
    np.save("in.npy", np.pad(np.full((6, 6), 200, np.uint8), 1))
    run("inpaint in.npy --nodata 200 --compare -o out.npy")
    sheet = pixels("out.compare.png")
    height, width, _ = sheet.shape
    assert sheet[height // 2, [width // 4, 3 * width // 4], 0].tolist() == [200, 7]


@pytest.mark.parametrize("shape", [(1, 2), (6, 8, 5), (2, 2000)])
def test_compare_copes_with_any_array(run, noise, shape):
    image = noise(shape, "f4")
    image[0, 0] = np.nan
    np.save("in.npy", image)
    assert run("zoom in.npy --compare -o out.npy").splitlines() == [
        "Warning: in.npy: 1 missing pixel(s) are filled in; --keep-missing leaves them missing",
        "Wrote out.npy",
        "Wrote out.compare.png",
    ]
    assert 256 < pixels("out.compare.png").shape[1] < 3300


def test_compare_copes_with_nothing_known(run):
    np.save("in.npy", np.full((1, 1), np.nan))
    assert "nothing is known" in run("zoom in.npy --compare -o out.npy", 1)
    assert run("zoom in.npy --keep-missing --compare -o out.npy") == "Wrote out.npy\nWrote out.compare.png\n"


@pytest.mark.parametrize("existing", ["out.png", "out.compare.png"])
def test_existing_files_need_overwrite(run, calls, existing):
    Path(existing).write_text("precious")
    said = run("denoise in.png --compare -o out.png", 1)
    assert said == f"Error: {existing}: already exists; replace it with --overwrite\n"
    assert (Path(existing).read_text(), calls) == ("precious", [])
    run("denoise in.png --compare -o out.png --overwrite")
    assert_array_equal(pixels("out.png"), pixels("in.png"))
    assert listing() == ["in.png", "out.compare.png", "out.png"]


@posix
def test_overwriting_keeps_links_and_permissions(run):
    Path("link.png").symlink_to("in.png")
    Path("in.png").chmod(0o600)
    run("zoom in.png -o link.png --overwrite")
    assert Path("link.png").is_symlink()
    assert (pixels("in.png").shape, Path("in.png").stat().st_mode & 0o777) == ((12, 16), 0o600)


@pytest.mark.parametrize(
    ("output", "reason"),
    [
        ("out.xyz", "unknown output format"),
        ("out", "unknown output format"),
        ("nowhere/out.png", "does not exist"),
        ("in.png/out.png", "does not exist"),
        pytest.param("x" * 300 + ".png", "too long", marks=posix, id="long"),
    ],
)
def test_bad_outputs_are_found_before_computing(run, calls, output, reason):
    assert reason in run(f"denoise in.png -o {output}", 1)
    assert (calls, listing()) == ([], ["in.png"])


def test_unwritable_folder_is_found_before_computing(run, calls, monkeypatch):
    # Permission bits would not stop a test that runs as root.
    monkeypatch.setattr(Path, "touch", failing(OSError(errno.EROFS, "Read-only file system")))
    assert run("denoise in.png -o out.png", 1) == "Error: out.png: Read-only file system\n"
    assert not calls


@pytest.mark.parametrize(
    ("where", "error", "code", "said"),
    [
        ("plejax.denoise", KeyboardInterrupt(), 130, "Interrupted\n"),
        ("os.fsync", KeyboardInterrupt(), 130, "Interrupted\n"),
        ("os.fsync", OSError(errno.ENOSPC, "No space left"), 1, "Error: out.png: No space left\n"),
    ],
)
def test_ctrl_c_and_a_full_disk_leave_the_old_file(run, monkeypatch, where, error, code, said):
    Path("out.png").write_text("precious")
    monkeypatch.setattr(where, failing(error))
    assert run("denoise in.png --sigma 1 -o out.png --overwrite", code) == said
    assert (Path("out.png").read_text(), listing()) == ("precious", ["in.png", "out.png"])


def test_ctrl_c_is_abrupt_while_computing_and_orderly_while_writing(run, monkeypatch):
    handlers = []

    def note(value, **_):
        handlers.append(signal.getsignal(signal.SIGINT))
        return value

    monkeypatch.setattr(plejax, "denoise", note)
    monkeypatch.setattr(os, "fsync", note)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        run("denoise in.png -o out.png")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert handlers == [signal.SIG_DFL, signal.default_int_handler]


def test_file_that_appears_during_the_writing_is_kept(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: Path("out.png").write_text("precious"))
    with pytest.raises(FileError, match="already exists"):
        write_bytes(Path("out.png"), b"new", overwrite=False)
    assert Path("out.png").read_text() == "precious"


def test_file_systems_without_links(monkeypatch):
    monkeypatch.setattr(os, "link", failing(PermissionError()))
    write_bytes(Path("out.png"), b"new", overwrite=False)
    assert (Path("out.png").read_bytes(), listing()) == (b"new", ["in.png", "out.png"])


def test_start_up_loads_no_heavy_module_and_turns_on_no_cache():
    script = (
        "import sys, jax, plejax.cli;"
        "print({'matplotlib', 'astropy', 'imagecodecs', 'tifffile'} & set(sys.modules),"
        " jax.config.jax_compilation_cache_dir)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["set()", "None"]


@pytest.mark.parametrize(
    "line",
    [
        "--help",
        "zoom --help",
        "denoise a.png --noise gain=2",
        "deblur a.png b.png --gaussian 1 -o c.png",
        "inpaint",
    ],
)
def test_help_and_usage_errors_do_not_import_jax(line):
    script = (
        "import atexit, sys, plejax.cli;"
        "atexit.register(lambda: print('jax' in sys.modules)); plejax.cli.main()"
    )
    result = subprocess.run([sys.executable, "-c", script, *line.split()], capture_output=True, text=True)
    assert (result.returncode, result.stdout.split()[-1]) == (0 if "help" in line else 2, "False")


def test_demo_sheet_and_its_scores(run):
    result = CliRunner().invoke(main, ["demo"], catch_exceptions=False)
    lines = result.stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["inpaint", "zoom", "deblur", "denoise"]
    # Sigma 30 is 18.6 dB; clipping to 8 bits removes some of the noise.
    assert 18.6 < float(lines[3].split()[-2]) < 20.5
    assert pixels("plejax-demo.png").shape[:2] == (608, 1084)
    assert "--overwrite" in run("demo", 1)
    assert "end the name with .png" in run("demo -o sheet.jpg", 1)

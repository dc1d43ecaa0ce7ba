"""The commands, their options and their help."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import plejax
from plejax import io
from plejax.cli import batch, merging
from plejax.cli.cache import compilation_cache
from plejax.cli.microscope import microscope_options, take_optics
from plejax.cli.options import CommandLine
from plejax.cli.parameters import Finite, NoiseOption, Pattern, Several
from plejax.cli.report import save, say
from plejax.cli.signals import orderly_termination
from plejax.io import atomic, formats
from plejax.io.errors import MAX_MEGAPIXELS, blaming
from plejax.io.marks import Marks
from plejax.spec.damage import KINDS, read_kinds

# The exit code after Ctrl-C: 128 + SIGINT, as shells report it.
_INTERRUPTED_EXIT_CODE = 130
# The type of path arguments. click does not check that they are readable, so that one unreadable file fails
# alone and does not stop the whole run.
_PATH = click.Path(path_type=Path, readable=False)


class _Group(click.Group):
    """The top-level command. It lists commands in definition order, and turns errors into exit codes."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with orderly_termination():
                return super().invoke(ctx)
        except io.FileError as error:
            say(f"Error: {error}")
            ctx.exit(1)
        except ModuleNotFoundError as error:
            if error.name != "cv2":
                raise
            say(f"Error: {error}")
            ctx.exit(1)
        except KeyboardInterrupt:
            say("Interrupted")
            ctx.exit(_INTERRUPTED_EXIT_CODE)


_preset = click.option(
    "--preset",
    type=click.Choice(plejax.PRESETS),
    default="balanced",
    show_default=True,
    help="Trade time for quality.",
)
_keep_missing = click.option(
    "--keep-missing", is_flag=True, help="Leave missing pixels missing, and mark them so in the output."
)
_volume = click.option(
    "--volume", is_flag=True, help="The frames of a file, or an array's first axis, form a volume."
)
_pattern = click.option(
    "--pattern",
    type=Pattern(),
    metavar="RGGB|...",
    help="The colours of the top left period, row by row: four letters for a Bayer sensor, and 36 for "
    "X-Trans. Raw files and FITS headers state their own.",
)
_motion = click.option(
    "--motion", is_flag=True, help="The frames of a file are a film, whose motion is followed."
)
_spacing = click.option(
    "--spacing",
    type=Several(Finite(min=0, min_open=True), (3,)),
    metavar="Z,Y,X",
    help="The sides of a volume's voxels, in place of those that its file states.",
)
_nodata = click.option("--nodata", type=float, metavar="VALUE", help="Pixels with this value are missing.")
_max_megapixels = click.option(
    "--max-megapixels",
    type=Finite(min=0, min_open=True),
    default=MAX_MEGAPIXELS,
    show_default=True,
    metavar="N",
    help="Refuse larger images.",
)
_save_mask = click.option(
    "--save-mask", type=_PATH, help="Save the defects found in the first picture, as a mask for inpaint."
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace existing files.")


def _shared_options(
    without_noise: str,
    output: str = "The file to write, in the format that its extension names; for several inputs, a folder.",
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """A decorator that adds the arguments and options that every restoring command has.

    `without_noise` completes the help of --noise, by saying what the command does if no noise is given.
    `output` is the help of --output.
    """
    decorators = [
        click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_PATH),
        click.option(
            "-o",
            "--output",
            required=True,
            type=click.Path(readable=False),
            help=output,
        ),
        click.option(
            "--sigma",
            type=Several(Finite(min=0), range(1, 2**31)),
            metavar="S[,S...]",
            help="Standard deviation of white noise in the file's own values: one, or one for each channel.",
        ),
        click.option(
            "--noise",
            type=NoiseOption(),
            metavar="auto|FIGURES|FILE",
            help="auto estimates the noise of each picture; gain=2,read=1.5,offset=100 describes a sensor; "
            "rician=12 is that of a magnitude MR image; "
            f"a FILE is another picture with the same noise. Without this or --sigma, {without_noise}.",
        ),
        click.option(
            "--strength",
            type=Finite(min=0),
            default=1.0,
            show_default=True,
            metavar="X",
            help="Scales the noise that is removed: below 1 leaves grain, and 0 leaves all of it. "
            "Where defects are sought, more also takes more of the doubtful specks.",
        ),
        _nodata,
        click.option(
            "--linear",
            is_flag=True,
            help="Develop a raw file without its white balance, its colour matrix and the sRGB curve.",
        ),
        _preset,
        click.option("--mixture", type=_PATH, help="Start from a mixture saved from a similar picture."),
        click.option("--save-mixture", type=_PATH, help="Save the mixture learned from the first picture."),
        click.option(
            "--uncertainty",
            type=_PATH,
            metavar="FILE",
            help="Also write the standard deviation of each value's error; for several inputs, a folder.",
        ),
        click.option("--compare", is_flag=True, help="Also write a before/after picture, NAME.compare.png."),
        click.option(
            "--format",
            "extension",
            type=click.Choice([extension[1:] for extension in formats.EXTENSIONS], case_sensitive=False),
            metavar="EXT",
            help="The format for an output folder, such as png or tif. Without it, that of each input.",
        ),
        _overwrite,
        click.option(
            "--skip-existing", is_flag=True, help="Leave out inputs whose output exists, to resume a folder."
        ),
        _max_megapixels,
    ]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _run(task: str, marks: Marks, **options: Any) -> None:
    """Check the shared options and run the task on every input. Exits with code 1 if any input fails."""
    if options["sigma"] is not None and options["noise"] is not None:
        raise click.UsageError("--sigma and --noise both describe the noise; give one or the other")
    if options["overwrite"] and options["skip_existing"]:
        raise click.UsageError("--overwrite and --skip-existing contradict each other; give one or the other")
    if options.pop("motion", False):
        if task == "restore":
            raise click.UsageError("--motion needs a mask that is given, and not --mask auto")
        options |= {"volume": True, "keywords": options.get("keywords", {}) | {"motion": True}}
    command_line = CommandLine(task, marks=marks, **options)
    # A missing mask, kernel or noise sample is reported once here, and not again for each input.
    for path in command_line.side_inputs:
        if not path.is_dir():
            formats.format_of(path)
    if not (merging.run if task == "merge" else batch.run)(command_line):
        raise click.exceptions.Exit(1)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="plejax", message="plejax %(version)s")
def main() -> None:
    """Restore images with a model learned from each image itself.

    Reads and writes PNG, TIFF, JPEG, WebP, BMP, PGM, PPM, NPY, FITS, NIfTI and
    OME-Zarr, and reads cameras' raw files. An INPUT is a file or a folder. To see
    what it does, run `plejax demo`.
    """


@main.command()
@click.option(
    "--only", type=click.Choice(KINDS), multiple=True, help="Undo only this kind of damage; may be repeated."
)
@click.option("--skip", type=click.Choice(KINDS), multiple=True, help="Leave this kind; may be repeated.")
@_save_mask
@_keep_missing
@_volume
@_spacing
@_shared_options("it is estimated")
def restore(only: tuple[str, ...], skip: tuple[str, ...], nodata: float | None, **options: Any) -> None:
    """Find out what is wrong, and undo all of it.

    \b
    Examples:
      plejax restore photo.jpg -o fixed.jpg
      plejax restore frame.fits --only defects -o cleaned.fits
    """
    if not read_kinds(only or None, skip):
        raise click.UsageError("--only and --skip leave nothing to undo")
    _run("restore", Marks(nodata=nodata), keywords={"only": only or None, "skip": skip}, **options)


@main.command()
@click.option(
    "--mask",
    type=_PATH,
    metavar="PATH|auto",
    help="An image that is white (non-zero) where pixels are missing, or a folder of masks named like the "
    "inputs. On a transparent layer, whatever is drawn is missing. auto finds impulses and hot pixels.",
)
@_save_mask
@click.option("--invert-mask", is_flag=True, help="The mask marks the pixels to keep.")
@click.option("--mask-from-alpha", is_flag=True, help="Transparent pixels are missing. The result is opaque.")
@click.option(
    "--texture",
    is_flag=True,
    help="Fill wide holes with the picture's own texture, to remove an object. That content is made up.",
)
@_volume
@_motion
@_spacing
@_shared_options("known pixels are kept exactly")
def inpaint(
    mask: Path | None,
    invert_mask: bool,
    mask_from_alpha: bool,
    texture: bool,
    nodata: float | None,
    **options: Any,
) -> None:
    """Fill in scratches, text, dead pixels and sparse scans.

    NaN and infinite values are missing without any mask.

    \b
    Examples:
      plejax inpaint photo.jpg --mask scratches.png -o clean.png
      plejax inpaint beach.jpg --mask tourist.png --texture -o empty.jpg
      plejax inpaint survey.tif --nodata -9999 -o filled.tif
    """
    automatic = mask == Path("auto") and not mask.exists()
    if invert_mask and (mask is None or automatic):
        raise click.UsageError("--invert-mask needs --mask" + " with a file" * automatic)
    if options["save_mask"] and not automatic:
        raise click.UsageError("--save-mask needs --mask auto")
    if automatic and texture:
        raise click.UsageError("--texture needs a mask that is given, and not --mask auto")
    if automatic:
        is_noisy = options["sigma"] is not None or options["noise"] is not None
        keywords = {"only": ("defects", "noise") if is_noisy else "defects"}
        _run("restore", Marks(None, False, mask_from_alpha, nodata), keywords=keywords, **options)
    else:
        _run(
            "inpaint",
            Marks(mask, invert_mask, mask_from_alpha, nodata),
            keywords={"texture": True} if texture else {},
            **options,
        )


@main.command()
@click.option(
    "--factor",
    type=Several(Finite(min=1, max=1e6), (1, 3)),
    metavar="N|Z,Y,X",
    help="Times to enlarge, such as 1.5; for a volume, it may differ between the axes. "
    "Without it, --width or --height, it is 2.",
)
@click.option(
    "--width",
    type=click.IntRange(min=1),
    metavar="PIXELS",
    help="The result's width. Without --height, the proportions are kept.",
)
@click.option("--height", type=click.IntRange(min=1), metavar="PIXELS", help="The result's height, likewise.")
@click.option(
    "--align",
    type=click.Choice(["corner", "center"]),
    help="corner: the input is every Nth pixel of the result, which is the default for a whole --factor. "
    "center: the input was shrunk by an ordinary resizer, as most photographs were; the default otherwise.",
)
@click.option(
    "--blur",
    type=Several(Finite(min=0), (1, 3)),
    metavar="W|Z,Y,X",
    help="Also undo a Gaussian blur of this standard deviation, in output pixels.",
)
@_keep_missing
@_volume
@_spacing
@_shared_options("it is estimated in a JPEG and with --blur or a centred zoom, and otherwise 0")
def zoom(
    factor: Any,
    width: int | None,
    height: int | None,
    align: str | None,
    blur: Any,
    nodata: float | None,
    **options: Any,
) -> None:
    """Enlarge by any factor or to any size, keeping edges sharp.

    \b
    Examples:
      plejax zoom small.png --factor 2 -o large.png
      plejax zoom photo.jpg --width 3000 -o print.jpg
      plejax zoom thumbnail.jpg --factor 3 --align center -o large.png
      plejax zoom stack.tif --volume --factor 4,1,1 -o isotropic.tif
    """
    if factor in (1, (1, 1, 1)):
        raise click.BadParameter("a factor of 1 enlarges nothing.", param_hint="'--factor'")
    if factor is not None and (width or height):
        raise click.UsageError("--factor and --width or --height both set the size; give one or the other")
    keywords = {"size": (height, width)} if width or height else {"factor": factor or 2}
    keywords |= {"align": align} | ({} if blur is None else {"blur": blur})
    _run("zoom", Marks(nodata=nodata), keywords=keywords, **options)


@main.command()
@click.option(
    "--psf",
    type=_PATH,
    metavar="FILE|auto",
    help="The blur kernel: an image, an array or a text table of numbers; or a .npy grid of kernels, (rows, "
    "columns, h, w). auto finds a defocus or a shake.",
)
@click.option("--save-psf", type=_PATH, help="Save the kernel that --psf auto finds in the first picture.")
@click.option(
    "--gaussian",
    type=Several(Finite(min=0, min_open=True, max=500), (1, 3), "auto"),
    metavar="W|Z,Y,X|auto",
    help="The blur is a Gaussian of this standard deviation, in pixels; auto estimates it.",
)
@microscope_options
@_keep_missing
@_volume
@click.option(
    "--spacing",
    type=Several(Finite(min=0, min_open=True), (2, 3)),
    metavar="[Z,]Y,X",
    help="The sides of a volume's voxels, in place of those that its file states. For a microscope they are "
    "in micrometres, and Y,X gives every plane the kernel of the focal plane.",
)
@_shared_options("it is estimated")
def deblur(psf: Path | None, gaussian: Any, nodata: float | None, **options: Any) -> None:
    """Undo a blur, given or estimated by --psf or --gaussian, or that of a microscope.

    \b
    Examples:
      plejax deblur shaken.jpg --psf auto -o sharp.jpg
      plejax deblur soft.png --gaussian 1.5 -o sharp.png
      plejax deblur soft.png --gaussian auto -o sharp.png
      plejax deblur shaken.tif --psf kernel.csv --sigma 2 -o sharp.tif
      plejax deblur stack.tif --na 1.4 --wavelength 520 -o sharp.tif
      plejax deblur stack.ome.tif --microscope -o sharp.ome.tif
    """
    optics = take_optics(options)
    if (psf is not None) + (gaussian is not None) + bool(optics) != 1:
        raise click.UsageError(
            "give either --psf or --gaussian, or a microscope by --microscope or --na and --wavelength"
        )
    if len(options["spacing"] or ()) == 2 and not optics:
        raise click.BadParameter(
            "give three numbers, for z, y and x; two are for a microscope.", param_hint="'--spacing'"
        )
    shaken = psf == Path("auto") and not psf.is_file()
    if options["save_psf"] and not shaken:
        raise click.UsageError("--save-psf needs --psf auto")
    if shaken or gaussian == "auto":
        _run("deblur", Marks(nodata=nodata), keywords={"psf": "auto" if shaken else "gaussian"}, **options)
    else:
        _run("deblur", Marks(nodata=nodata), kernel=psf, gaussian=gaussian, optics=optics, **options)


@main.command()
@_keep_missing
@_volume
@_motion
@_spacing
@_shared_options("it is estimated")
def denoise(nodata: float | None, **options: Any) -> None:
    """Remove noise, and a JPEG's blocks and ringing.

    \b
    Examples:
      plejax denoise noisy.png -o clean.png
      plejax denoise photo.jpg --strength 0.7 -o clean.png
      plejax denoise scans/ --sigma 12 --compare -o cleaned/
      plejax denoise clip.tif --motion -o clean.tif
    """
    _run("denoise", Marks(nodata=nodata), **options)


@main.command()
@_pattern
@_keep_missing
@_shared_options("it is estimated in a raw file, and any other mosaic's values are kept exactly")
def demosaic(pattern: str | None, nodata: float | None, **options: Any) -> None:
    """Develop a camera's raw file, or turn a one-channel mosaic into a colour image.

    \b
    Examples:
      plejax demosaic shot.cr2 -o photo.tif
      plejax demosaic sensor.pgm --pattern RGGB -o colour.tif
    """
    _run("demosaic", Marks(nodata=nodata), keywords={"pattern": pattern}, **options)


@main.command()
@click.option(
    "--factor",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    metavar="N",
    help="Times to enlarge.",
)
@click.option(
    "--reference",
    metavar="FILE|N",
    help="The frame whose geometry and metadata are kept: its file, or its number from 1. "
    "Without it, the sharpest.",
)
@click.option(
    "--align",
    type=click.Choice(["corner", "center"]),
    default="corner",
    show_default=True,
    help="corner: the reference is every Nth pixel of the result. center: both cover exactly the same area.",
)
@click.option(
    "--blur",
    type=Finite(min=0, max=100),
    metavar="W",
    help="The standard deviation of the optics' blur, in output pixels. Above a factor of 1 it is estimated.",
)
@_pattern
@_keep_missing
@_shared_options("it is estimated", "The file to write, in the format that its extension names.")
def merge(nodata: float | None, **options: Any) -> None:
    """Merge a burst of frames into one picture.

    The frames are aligned, and what does not agree between them is left out.
    Each INPUT is a picture, a file of several frames, or a folder.

    \b
    Examples:
      plejax merge burst/ -o clean.tif
      plejax merge burst/ --factor 2 -o sharp.tif
      plejax merge sky*.fits --reference sky3.fits -o deep.fits
    """
    keywords = {name: options.pop(name) for name in ("factor", "reference", "align", "blur", "pattern")}
    _run("merge", Marks(nodata=nodata), keywords=keywords, **options)


@main.command()
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True, type=_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print a line of JSON for each file.")
@_volume
@_nodata
@_max_megapixels
def diagnose(
    inputs: tuple[Path, ...], as_json: bool, volume: bool, nodata: float | None, max_megapixels: float
) -> None:
    """Say what damage a file has. Nothing is written.

    \b
    Example:
      plejax diagnose photo.jpg scan.tif
    """
    from plejax.cli.diagnosis import report

    failed = False
    for path in inputs:
        try:
            click.echo(report(path, volume, Marks(nodata=nodata), max_megapixels, as_json))
        except io.FileError as error:
            say(f"Error: {error}")
            failed = True
    if failed:
        raise click.exceptions.Exit(1)


@main.command()
@click.option(
    "-o", "--output", type=_PATH, default="plejax-demo.png", show_default=True, help="The PNG to write."
)
@_preset
@_overwrite
def demo(output: Path, preset: str, overwrite: bool) -> None:
    """Damage a sample photograph in four ways and restore it.

    Writes a before/after sheet with the PSNR of each picture.
    """
    if output.suffix.lower() != ".png":
        raise io.FileError(output, "the sheet is a PNG; end the name with .png")
    atomic.check_writable(output, overwrite)
    from plejax.cli.demo import sheet

    with compilation_cache(), blaming(output):
        save(output, sheet(preset), overwrite)

"""The public tasks."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, ParamSpec

import numpy as np
from numpy.typing import ArrayLike
from PIL.JpegImagePlugin import JpegImageFile

from plejax.core import Mixture
from plejax.functional.options import Options
from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.io.document import Document
from plejax.measure.diagnosis import with_kinds
from plejax.measure.noise.jpeg import read_quantisation
from plejax.pipeline import documents, run
from plejax.pipeline.arguments import read_image, read_mosaic
from plejax.pipeline.call import Call
from plejax.pipeline.given import with_given
from plejax.pipeline.lazy import restore_lazily
from plejax.pipeline.options import read_noise, read_options
from plejax.pipeline.progress import Progress
from plejax.pipeline.sampling import LazyImage
from plejax.pipeline.sizes import Target
from plejax.spec.axes import is_lazy
from plejax.spec.checks import ChannelAxis, check_volume
from plejax.spec.damage import Damage, read_kinds
from plejax.spec.enlargement import read_enlargement
from plejax.spec.kernels import blur_fields, is_resized, zoom_kernel
from plejax.spec.noise import Noise
from plejax.spec.preset import Preset
from plejax.spec.psf import read_psf
from plejax.threads import serial_blas

Arguments = ParamSpec("Arguments")

# When `batch` reads a generator, the largest `directions` is not known in advance. Each call's mixture is
# then padded to a multiple of this many directions, so that most calls share one compilation.
_DIRECTIONS_PADDING_STEP = 32

# For each public task, the undecorated function that checks its arguments and returns a `Call`.
_CALL_BUILDERS: dict[Callable[..., Any], Callable[..., Call]] = {}


def _task(build_call: Callable[Arguments, Call]) -> Callable[Arguments, Any]:
    """Turn a function that checks its arguments and returns a `Call` into the public task that runs it.

    The task sends a `Document` to `documents.call`, a Dask array to `restore_lazily`, and any other image to
    `run.restore`.
    """

    @functools.wraps(build_call)
    def task(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Any:
        given = inspect.signature(build_call).bind(*arguments, **keywords).arguments
        if isinstance(given[first := next(iter(given))], Document):
            return documents.call(build_call.__name__, given.pop(first), given)
        call = build_call(*arguments, **keywords)
        if call.options.motion:
            from plejax.pipeline.films import restore_film  # It needs OpenCV, which is optional.

            return restore_film(call)
        if isinstance(call.values, LazyImage):
            return restore_lazily(call)
        (result,) = run.restore([call])
        return result

    _CALL_BUILDERS[task] = build_call
    return task


def describe(task: Callable[..., Any], arguments: Mapping[str, Any]) -> Call:
    """The `Call` that `task(**arguments)` would run, checked but not run."""
    return _CALL_BUILDERS[task](**arguments)


def batch(task: Callable[..., Any], calls: Iterable[Mapping[str, Any]]) -> Iterator[Any]:
    """Yield `task(**arguments)` for each of `calls`, in order, with all their tiles sharing the devices.

    Calls that differ only in their arrays, sigma, epsilon or `directions` share one compilation. A list of
    calls is checked at once. A generator is read a few calls ahead of the results, and each call's arrays are
    copied when it is yielded, so it may go on for ever and fill one buffer again and again.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> calls = [{"image": np.eye(20), "sigma": 0.1, "directions": k, "preset": "fast"} for k in (2, 8)]
        >>> [image.shape for image in plejax.batch(plejax.denoise, calls)]
        [(20, 20), (20, 20)]
    """
    if task not in _CALL_BUILDERS:
        raise TypeError("task must be plejax.restore, inpaint, zoom, deblur, denoise or demosaic")

    def read(arguments: Mapping[str, Any]) -> Call:
        call = describe(task, arguments)
        if isinstance(call.values, LazyImage) or call.options.motion:
            raise ValueError("a batch takes no Dask arrays and follows no motion; call the task on each")
        return call

    if isinstance(calls, list | tuple):
        listed = list(map(read, calls))
        max_directions = max((call.options.directions or 0 for call in listed), default=0)
        return run.restore(call.changed(padded_directions=max_directions) for call in listed)
    return run.restore(_for_stream(read(arguments)) for arguments in calls)


def _for_stream(call: Call) -> Call:
    """The call with its `directions` padded, and its arrays copied so that the caller may reuse them."""
    return call.changed(
        values=call.values.copy(),
        missing=call.missing.copy(),
        psf=copy.copy(call.damage.psf),
        psf_grid=copy.copy(call.damage.psf_grid),
        mixture=copy.deepcopy(call.options.mixture),
        padded_directions=_DIRECTIONS_PADDING_STEP
        * math.ceil((call.options.directions or 0) / _DIRECTIONS_PADDING_STEP),
    )


def _build_call(
    image: Any, missing: Any, channel_axis: ChannelAxis, options: Options, noise: Damage | None
) -> Call:
    """Check an image and its mask, and build their `Call`. `noise` is None if it is to be estimated."""
    values: Any
    if options.motion and channel_axis == "auto" and np.ndim(image) > 2:
        channel_axis = None if np.ndim(image) == 3 and np.shape(image)[-1] > MAX_JOINT_CHANNELS else -1
    if is_lazy(image):
        values = LazyImage.read(image, missing, channel_axis)
        array, gaps, axis = values.array, None, values.channel_axis
    else:
        values, gaps, axis = read_image(image, missing, channel_axis, options.keep_missing)
        array = values
    damage = replace(noise or Damage(), missing=gaps, factor=(1,) * (array.ndim - 1))
    options = replace(options, spacing=check_volume(array, options.rules.volumes, options.spacing))
    return Call(values, damage, options, axis, frozenset(() if noise else ["noise"]))


def _with_file(call: Call, image: Any) -> Call:
    """The call with the quantisation tables of `image`, if that is a JPEG that Pillow has opened."""
    wanted = "noise" in call.unknown and call.options.rules.noise_models and len(call.damage.factor) == 2
    if not (wanted and isinstance(image, JpegImageFile)):
        return call
    return call._replace(tables=read_quantisation(image, call.values, call.missing))


def _seeking_overlays(call: Call) -> Call:
    """The call with its overlays to be found, unless its preset takes the image as it is."""
    return call._replace(unknown=call.unknown | {"overlay"}) if call.options.rules.layers else call


@_task
def restore(
    image: ArrayLike | Document,
    damage: Damage | None = None,
    *,
    only: str | Iterable[str] | None = None,
    skip: str | Iterable[str] = (),
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
    uncertainty: bool = False,
    keep_missing: bool = False,
) -> Any:
    """Find out what is wrong with an image, as `diagnose` does, and undo all of it.

    Args:
        image: A picture or a volume, in memory; a Dask array is refused.
        damage: What to undo in place of a diagnosis: an earlier one, or one corrected by
            `dataclasses.replace`. Its masks must fit this image.
        only, skip: The kinds of damage to undo, or to leave: "noise", "defects", "stripes" or "blur". Where
            a blur is undone, so is the noise, which would otherwise be amplified.
        sigma, noise: The noise, if it is known.
        strength: As for `inpaint`. Above 1, more of the doubtful specks also count as defects.
        keep_missing: As for `zoom`.

    The other keywords and the result are as for `inpaint`. The paper's preset is not available.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> frame = np.random.default_rng(0).normal(100, 2, (64, 64))
        >>> frame[20, 30] = frame[40, 9] = 255
        >>> round(plejax.restore(frame, preset="fast")[20, 30], -1).item()
        100.0
    """
    options, kinds = read_options(locals()), read_kinds(only, skip)
    if is_lazy(image):
        raise ValueError("restore needs the whole image in memory; compute it, or use denoise")
    if not options.rules.layers:
        raise ValueError("the paper's algorithm has no diagnosis; choose another preset")
    stated = read_noise(sigma, noise, True) if "noise" in kinds else Damage()
    call = _with_file(_build_call(image, None, channel_axis, options, stated), image)
    if damage is not None:
        call = with_given(call, damage, kinds)
    else:
        sought = kinds if "noise" in call.unknown else kinds - {"noise"}
        with serial_blas:
            found = with_kinds(call.values, call.damage, sought, call.tables, options.strength)
        call = call._replace(damage=found, unknown=frozenset())
    if call.damage.psf is None or "noise" in kinds:
        return call
    # Deblurring would amplify the noise that was to be left.
    if stated := read_noise(sigma, noise, True):
        return call.changed(sigma=stated.sigma, noise=stated.noise)
    return _with_file(call._replace(unknown=frozenset(["noise"])), image)


@_task
def inpaint(
    image: ArrayLike | Document,
    missing: ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
    uncertainty: bool = False,
    motion: bool = False,
    texture: bool = False,
) -> Any:
    """Fill missing pixels from the known ones: y = mask * f + noise.

    Holes much wider than a patch are filled smoothly; no content is invented, unless `texture` is set.

    Args:
        image: A picture, (H, W) or (H, W, C), or a volume, of any integer or float dtype. NaN, inf and a
            masked array's masked values are missing. A Dask array gives a lazy Dask array. A
            `plejax.io.Document` gives a document, with the result that the command would write.
        missing: True or non-zero where a pixel is missing; of the image's shape, with or without its
            channel axis. What the image holds there is ignored.
        sigma: The standard deviation of white noise on the known pixels, in the image's units: one number,
            or one for each channel. Without it or `noise`, known pixels are kept exactly.
        noise: In place of `sigma`, a `Noise`, or "auto" to estimate one from the image.
        strength: Scales the noise that is removed: below 1 leaves grain, and 0 leaves all of it.
        preset: "fast", "balanced", "best", or "paper" for the paper's own algorithm; or a `Preset`.
        data_range: White minus black, such as 255 or 1. Left out, the scale comes from the data.
        channel_axis: The axis that holds channels: by default the last of three, if it is at most 16 long.
            A 3-D array with None is a volume, and a 4-D array with an axis is a volume with channels.
        spacing: The sides of a volume's voxels, in any one unit.
        directions: The paper's K: how many orientations the initial mixture has.
        mixture: Gaussians to start from instead of the synthetic ones, such as an earlier
            `Restoration.mixture` of a similar image in the same units.
        progress: True for a progress bar, or a function that is called with (done, total).
        full_output: Return a `Restoration`, which also has the learned mixture, labels and sigma.
        uncertainty: With `full_output`, also estimate the standard deviation of each value's error.
        motion: The image is a film, (T, H, W) or (T, H, W, C). Lost frames and holes are filled from the
            frames around them, following the motion. It needs OpenCV.
        texture: Fill wide holes with copies of the picture's own texture, as when an object is removed. That
            content is plausible but made up, so it does not suit a measurement.

    Returns:
        A NumPy array of the image's shape, dtype and units. Integers are rounded and saturate; floats are
        never clipped.

    Raises:
        ValueError, TypeError: An argument is unusable.
        FloatingPointError: The solver failed numerically.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
        >>> damaged = ramp.copy()
        >>> damaged[16, 10] = np.nan
        >>> round(plejax.inpaint(damaged, preset="fast")[16, 10])
        26
    """
    options = read_options(locals())
    call = _build_call(image, missing, channel_axis, options, read_noise(sigma, noise, False))
    if texture and (is_lazy(image) or call.values.ndim > 3):
        raise ValueError("texture=True is for pictures in memory, and not for volumes, films or Dask arrays")
    return _with_file(call, image)


@_task
def zoom(
    image: ArrayLike | Document,
    factor: float | Sequence[float] | None = None,
    *,
    size: Sequence[int | None] | None = None,
    blur: float | Sequence[float] = 0.0,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    align: str | None = None,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
    uncertainty: bool = False,
    keep_missing: bool = False,
) -> Any:
    """Enlarge an image by any factor. For a whole one, y = (blur * f)[::factor, ::factor] + noise.

    Args:
        image: A picture or a volume. The result is `factor` times as long along each axis.
        factor: A number of at least 1, or one for each axis; `blur` may be either, too. Without it or `size`,
            it is 2. The result's lengths are rounded to whole pixels.
        size: In place of `factor`, the result's lengths, such as (height, width). A length of None keeps the
            proportions: (None, 3000) gives a width of 3000.
        blur: The width (standard deviation), in output pixels, of a Gaussian applied before subsampling.
        sigma, noise: With neither, the noise is estimated and removed if the zoom is centred or has a `blur`.
            Otherwise the input's pixels are kept exactly.
        align: "corner" puts the input on `out[::factor, ::factor]`. "center" suits a picture shrunk by an
            ordinary resizer, whose pixels each stand for a block; without `blur`, its kind is estimated. The
            default is "corner" for a whole `factor`, and "center" for any other and for a `size`.
        keep_missing: Missing pixels are not filled, but keep what they held: NaN stays NaN, and a masked
            array stays masked. Each covers `factor` by `factor` pixels.

    The other keywords and the result are as for `inpaint`.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> small = np.add.outer(np.arange(16.0), np.arange(16.0))
        >>> np.array_equal(plejax.zoom(small, preset="fast")[::2, ::2], small)
        True
        >>> plejax.zoom(small, size=(None, 20), preset="fast").shape
        (20, 20)
    """
    options = read_options(locals())
    call = _build_call(image, None, channel_axis, options, read_noise(sigma, noise, False))
    enlargement = read_enlargement(call.sides, factor, size, align)
    grid = enlargement.whole_factors, enlargement.on_fine_grid(blur), enlargement.align
    call = call.changed(
        factor=grid[0],
        psf=zoom_kernel(*grid),
        target=None if enlargement.is_whole else Target.whole(enlargement),
    )
    if call.damage.psf is None:
        return _with_file(call, image)
    if options.rules.fits_zoom and sigma is None and noise is None:
        call = call._replace(unknown=call.unknown | {"noise"})
    if options.rules.fits_zoom and is_resized(*grid):
        call = call._replace(unknown=call.unknown | {"resizer"})
    return _with_file(_seeking_overlays(call), image)


@_task
def deblur(
    image: ArrayLike | Document,
    psf: ArrayLike | Literal["auto", "gaussian"],
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
    uncertainty: bool = False,
    keep_missing: bool = False,
) -> Any:
    """Undo a known blur: y = psf * f + noise. What lies beyond the border is treated as unknown.

    Args:
        image: A picture or a volume.
        psf: A 2-D or 3-D kernel of any size, applied as a true convolution and centred as
            `scipy.ndimage.convolve` centres it. It is scaled to sum to 1. An evident camera offset is
            removed, and a kernel wrapped around its corners is centred, each with an `InputWarning`.
            A picture's blur may vary: (rows, columns, h, w) holds the kernel at the centre of each of so many
            equal cells. For a `Document`, "auto" finds it as `estimate_psf` does, and "gaussian" fits a
            Gaussian's width.
        sigma, noise: With neither, the noise is estimated.
        keep_missing: As for `zoom`.

    The other keywords and the result are as for `inpaint`.

    Examples:
        >>> import numpy as np
        >>> from scipy import ndimage
        >>> import plejax
        >>> square, kernel = np.pad(np.full((12, 12), 100.0), 10), plejax.gaussian_kernel(1.0)
        >>> blurred = ndimage.convolve(square, kernel)
        >>> sharp = plejax.deblur(blurred, kernel, sigma=1, preset="fast")
        >>> bool(np.std(sharp - square) < np.std(blurred - square) / 2)
        True
    """
    options = read_options(locals())
    if isinstance(psf, str):
        raise TypeError("only a Document's blur is found by name; pass estimate_psf(image) for an array")
    stated, kernel = read_noise(sigma, noise, True), read_psf(psf)
    call = _build_call(image, None, channel_axis, options, stated)
    call = call.changed(**blur_fields(kernel, len(call.damage.factor)))
    return _with_file(_seeking_overlays(call), image)


@_task
def denoise(
    image: ArrayLike | Document,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
    uncertainty: bool = False,
    keep_missing: bool = False,
    motion: bool = False,
) -> Any:
    """Remove noise, y = f + noise, and a JPEG's blocks and ringing.

    Args:
        image: A picture or a volume.
        sigma, noise: With neither, the noise is estimated, as by `estimate_noise`.
        motion: The image is a film, (T, H, W) or (T, H, W, C). Each frame is merged with those around it, as
            by `merge`. It needs OpenCV.
        keep_missing: As for `zoom`.

    The other keywords and the result are as for `inpaint`.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> noisy = np.random.default_rng(0).normal(100, 10, (20, 20))
        >>> bool(plejax.denoise(noisy, sigma=10, preset="fast").std() < 3)
        True
    """
    options = read_options(locals())
    call = _build_call(image, None, channel_axis, options, read_noise(sigma, noise, True))
    return _with_file(_seeking_overlays(call), image)


@_task
def demosaic(
    raw: ArrayLike | Document,
    pattern: str | ArrayLike | None = None,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | Literal["auto"] | None = None,
    strength: float = 1.0,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
    uncertainty: bool = False,
    keep_missing: bool = False,
) -> Any:
    """Turn a mosaic into an (H, W, 3) RGB image.

    Args:
        raw: (H, W), one colour at each pixel. The `Document` of a camera's raw file is also rid of its hot
            pixels, and developed into 16-bit sRGB.
        pattern: The colours of the top left period in reading order, such as "RGGB" or the 36 letters of an
            X-Trans sensor. A "/" may part the rows, and must if the period is not square. It repeats within 8
            pixels each way. A `Document` whose file states it needs none.
        sigma, noise: With neither, the samples are kept exactly, but a raw file's noise is estimated.
        keep_missing: As for `zoom`.

    The other keywords and the result are as for `inpaint`.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> orange = np.tile([[200.0, 120.0], [120.0, 40.0]], (10, 10))
        >>> plejax.demosaic(orange, "RGGB", preset="fast")[10, 10].round().tolist()
        [200.0, 120.0, 40.0]
    """
    options = read_options(locals())
    (values, missing, _), cell = read_mosaic(raw, None, pattern)
    call = _build_call(values, missing, -1, options, read_noise(sigma, noise, False))
    return call.changed(pattern=cell)

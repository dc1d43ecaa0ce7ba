"""The damage that each recipe is fitted to. A crop's number picks its difficulty, and seeds the rest."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image as Pillow
from scipy import ndimage

import plejax
from experiments.harness import masks, peers, phantoms, protocol, scans
from experiments.harness.protocol import Case, Image
from experiments.tuning import pictures
from experiments.tuning.pictures import Scene
from plejax import core
from plejax.functional import linear
from plejax.functional.recipes import Layout
from plejax.functional.scales import Colours
from plejax.measure.units import survey
from plejax.pipeline.linear import estimate_step
from plejax.spec.checks import channels_last
from plejax.spec.preset import rules_of

Degrade = Callable[[Image, int], Case]
Example = tuple[Image, Case]

_RESIZERS = [Pillow.Resampling[name] for name in ("BICUBIC", "LANCZOS", "BICUBIC", "BOX", "BILINEAR")]
_VOLUME = {"channel_axis": None}
# A cube is this much narrower than a picture's crop, which gives it about twice as many values.
_VOLUME_NARROWING = 4


def in_turn(options: Sequence, number: int) -> Any:
    return options[number % len(options)]


def _noise(clean: Image, number: int) -> Case:
    return protocol.noisy(clean, in_turn((15.0, 25.0, 50.0, 80.0, 8.0), number), number)


def _mask(clean: Image, number: int) -> Case:
    kept = in_turn((0.8, 0.3, 0.5, 0.2, 0.07), number)
    return protocol.randomly_masked(clean, kept, number)


def _mosaic(clean: Image, _: int) -> Case:
    rows, columns, channels = np.indices(clean.shape)
    missing = rows % 2 + columns % 2 != channels
    return Case("inpaint", clean * ~missing, 4, missing, keywords={"period": (2, 2)})


def _noisy_mosaic(clean: Image, number: int) -> Case:
    case = _mosaic(
        protocol.noisy(clean, sigma := in_turn((4.0, 1.5, 8.0, 16.0), number), number).observed, number
    )
    return dataclasses.replace(case, keywords=case.keywords | {"sigma": sigma})


def _resized(clean: Image, number: int) -> Case:
    factor = in_turn((2, 4, 2), number)
    if number % 6 == 5:
        return protocol.subsampled(clean, factor, 1.0, in_turn((5.0, 5.0, 20.0), number // 6), number)
    small = peers.resize(clean, len(clean) // factor, len(clean) // factor, in_turn(_RESIZERS, number))
    return Case("zoom", np.rint(small), 4, keywords={"factor": factor, "align": "center"})


def _blur(clean: Image, number: int) -> Case:
    shake = masks.shake(15, np.random.default_rng(number))
    kernel = in_turn((*(plejax.gaussian_kernel(width, 15) for width in (1, 2)), shake / shake.sum()), number)
    return protocol.blurred(clean, kernel, in_turn((1.0, 2.5, 5.0, 5.0, 20.0), number), number)


def _any_operator(clean: Image, number: int) -> Case:
    """Scanners, and the other tasks' damage as operators. Those of one class share a compiled program."""
    rng, turn, sides = np.random.default_rng(number), number // 7, clean.shape[:2]
    grid = (np.indices(sides) % 2 == 0).all(axis=0)[..., None]
    match number % 7:
        case 0:
            return scans.k_space(clean, in_turn((0.2, 0.3, 0.12), turn), in_turn((0, 0, 0, 5), turn), number)
        case 1 | 2:
            rows = scans.random_rows(0.25, 0)
            rows[in_turn((272, 109), number % 7) :] = 0
            return scans.measured(clean, core.BlockMatrix(rows))
        case 3:
            return scans.sinogram(clean, 24, in_turn((2, 5), turn), number)
        case 4:
            known = in_turn((grid, rng.random(grid.shape) < 0.2, grid, rng.random(grid.shape) < 0.6), turn)
            return scans.measured(clean, core.Mask(known), in_turn((0, 0, 0, 0, 15), turn), number)
        case 5:
            blurred = _blur(clean, turn)
            assert blurred.psf is not None
            operator = core.Mask(np.ones_like(grid)) @ core.Convolution(blurred.psf)
            return scans.measured(clean, operator, blurred.keywords["sigma"], number)
        case _:
            operator = core.Mask(grid) @ core.Convolution(plejax.gaussian_kernel(1, 15))
            return scans.measured(clean, operator, in_turn((0, 5), turn), number)


def _frames(clean: Image, number: int) -> Case:
    """The samples of a burst, as if each lay on a pixel of the finer grid. In colour they are of mosaics."""
    share, width, sigma = in_turn(((0.85, 0.7, 2), (0.6, 1.0, 5), (0.85, 0.5, 12), (0.4, 0.7, 1)), number)
    known = np.random.default_rng(number).random(np.atleast_3d(clean).shape) < share
    operator = core.Mask(known) @ core.Convolution(plejax.gaussian_kernel(width, 15))
    return scans.measured(clean, operator, sigma, number)


def _measured(noisy: Image, _: int = 0) -> Case:
    """With the noise that plejax finds in it."""
    return Case("denoise", noisy, keywords={"noise": plejax.estimate_noise(noisy)})


def _photons(clean: Image, number: int) -> Case:
    """Counts. In every third crop their noise is smoothed, as by a scanner's or a camera's filter."""
    photon = 255 / in_turn((10, 100, 30, 3), number)
    noise = photon * np.random.default_rng(number).poisson(clean.clip(0) / photon) - clean
    if number % 3 == 2:
        noise = ndimage.gaussian_filter(noise, 0.6, axes=(0, 1))
    return _measured(clean + noise)


def _spectra(clean: Image, number: int) -> Case:
    """Colours under faint noise stand in for the weights of a cube's principal spectra."""
    case = protocol.noisy(clean, sigma := in_turn((1.5, 3.0, 6.0), number), number)
    return dataclasses.replace(case, keywords={"noise": plejax.Noise.from_gain(0, read_noise=sigma)})


def _jpeg(clean: Image, number: int) -> Case:
    file = protocol.jpeg_file(protocol.eight_bit(clean), in_turn((10, 20, 40, 70), number))
    decoded = np.asarray(Pillow.open(file), float)
    file.seek(0)
    return Case("denoise", decoded, keywords={"noise": plejax.estimate_noise(decoded, jpeg=file)})


def _of_volume(degrade: Degrade) -> Degrade:
    """The same damage, with the task told that the array is a volume."""

    def degrade_volume(clean: Image, number: int) -> Case:
        case = degrade(clean, number)
        return dataclasses.replace(case, keywords=case.keywords | _VOLUME)

    return degrade_volume


def _slices(clean: Image, _: int) -> Case:
    return Case("zoom", clean[::2], keywords={"factor": (2, 1, 1)})


def _volume_blur(clean: Image, number: int) -> Case:
    kernels = plejax.gaussian_kernel((2.5, 1, 1), 11), phantoms.widefield_psf((11, 11, 11))
    kernel, sigma = in_turn(kernels, number), in_turn((1.0, 2.5, 5.0), number)
    blurred = protocol.noisy(ndimage.convolve(clean, kernel), sigma, number)
    return Case("deblur", blurred.observed, psf=kernel, keywords=blurred.keywords)


def _volume_k_space(clean: Image, number: int) -> Case:
    """The same spokes in each plane of the volume's k-space."""
    sampled = np.broadcast_to(scans.spokes(clean.shape[1:], in_turn((0.2, 0.35), number)), clean.shape)
    case = scans.measured(clean[..., None], core.Fourier(sampled), in_turn((0, 0, 5), number), number)
    return dataclasses.replace(case, keywords=case.keywords | {"shape": clean.shape})


class Problem(NamedTuple):
    recipe: str
    """The field of `Recipes` that solves it."""
    degrade: Degrade
    degrade_volume: Degrade | None = None
    """None if volumes have no recipe of their own for it."""
    only_colour: bool = False
    colours: Colours = "unmeasured"

    def under(self, preset: str) -> "Problem":
        """The problem as this preset solves it. `best` has no shorter way for a camera's colours."""
        if self.colours == "coarse" and rules_of(plejax.Preset(preset)).full_colour:
            return self._replace(recipe="whitened", colours="unmeasured")
        return self


PROBLEMS = {
    "noise": Problem("noise", _noise, _of_volume(_noise)),
    "mask": Problem("mask", _mask, _of_volume(_mask)),
    "zoom": Problem("periodic", lambda clean, _: protocol.subsampled(clean), _of_volume(_slices)),
    "mosaic": Problem("mosaic", _mosaic, only_colour=True),
    "noisy-mosaic": Problem("noisy_mosaic", _noisy_mosaic, only_colour=True),
    "resized": Problem("blurred_zoom", _resized),
    "blur": Problem("blur", _blur, _of_volume(_volume_blur)),
    "photons": Problem("whitened", _photons),
    "fine-colours": Problem("fine_colours", _photons, only_colour=True, colours="fine"),
    "camera": Problem("coarse_colours", _measured, only_colour=True, colours="coarse"),
    "spectra": Problem("spectra", _spectra, only_colour=True),
    "jpeg": Problem("compressed", _jpeg),
    "linear": Problem("linear", _any_operator, _of_volume(_volume_k_space)),
    "frames": Problem("frames", _frames),
}


def scenes(name: str, layout: Layout, folder: Path | None) -> list[Scene]:
    """All that the problem is posed on."""
    if name == "camera":
        return pictures.camera_scenes(folder)
    clean = pictures.volumes() if layout == "volume" else pictures.pictures(folder, layout == "colour")
    return list(map(Scene, clean, clean))


def example(problem: Problem, layout: Layout, scene: Scene, side: int, number: int) -> Example:
    """A crop and its damage, both fixed by `number`."""
    if layout == "volume":
        assert problem.degrade_volume
        clean = pictures.crop_volume(scene.clean, side // _VOLUME_NARROWING // 2 * 2, number)
        case = problem.degrade_volume(clean, number)
    else:
        clean, seen = (pictures.crop(picture, side, number) for picture in scene)
        case = problem.degrade(seen, number)
    data_range = _data_range(case, 2 if layout == "colour" else None)
    return clean, dataclasses.replace(case, keywords=case.keywords | {"data_range": data_range})


def _data_range(case: Case, channel_axis: int | None) -> np.float32:
    """The `data_range` that the tasks read from the data, so that constants are fitted on its scale."""
    if case.task == "solve":
        image, axis = linear.image_like(case.keywords["shape"], float, channel_axis)
        problem = linear.pose(case.observed, case.keywords["operator"], image, axis, case.keywords["sigma"])
        return np.float32(255 * estimate_step(problem))
    missing = np.zeros(case.observed.shape, bool) if case.missing is None else case.missing
    values, missing = (channels_last(array, channel_axis) for array in (case.observed, missing))
    return np.float32(255 * survey(values, missing, None).units.step)

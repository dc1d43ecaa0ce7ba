"""The columns of the matrix: kinds of damage, each with the truth that plejax could be told."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool
from PIL import Image as Pillow
from scipy import fft, ndimage

import plejax
from experiments.benchmarks.diagnosis.content import Content
from experiments.harness import dirt, masks, peers
from experiments.harness.protocol import Image, jpeg_file
from plejax.measure.noise.jpeg import read_quantisation
from plejax.spec.levelmap import LevelMap
from plejax.spec.noise import in_units, stationary
from plejax.spec.stripes import LineResponses, Stripes

# The share of the pixels that are hot.
_HOT_SHARE = 0.003
# The share of the values that are impulses.
_IMPULSE_SHARE = 0.02
# Under a blur, noise is this much weaker, since deblurring amplifies it.
_LEVEL_UNDER_BLUR = 0.25
# The side of the shake kernels.
_SHAKE_SIDE = 11


class Noisy(NamedTuple):
    """Light after its noise was added, on the scale of `Content.light`."""

    light: Image
    noise: plejax.Noise | None = None
    """The true noise; None if there is none, or if only the outcome shows it."""
    truth: Image | None = None
    """The light without the noise, if that is not what was given."""
    hot: Bool[np.ndarray, "*S"] | None = None
    qualities: tuple[int, ...] = ()
    """The qualities at which it is then saved as a JPEG, one after the other."""
    as_file: bool = True
    """Whether plejax gets the last JPEG itself, or only its pixels."""
    others: plejax.Damage = plejax.Damage()
    """The true terms that only `restore` is to find, in the stored units."""


# From the content, its light after any blur, a factor on the noise's level and a generator.
AddNoise = Callable[[Content, Image, float, np.random.Generator], Noisy]


def _plane(content: Content) -> tuple[int, int]:
    """The axes of a picture, or of a volume's slices."""
    return (1, 2) if content.volume else (0, 1)


def _white_model(sigma: float) -> plejax.Noise:
    return plejax.Noise.from_gain(0, sigma)


def _spectrum_of(error: Image, content: Content) -> plejax.Noise:
    """The stationary noise that has the spectrum of this error, and its correlation between channels."""
    planes = error[..., None] if content.volume else np.atleast_3d(error)[None]
    blocks = np.lib.stride_tricks.sliding_window_view(planes, (33, 33), (1, 2))[:, ::8, ::8]
    blocks = fft.dctn(blocks.reshape(-1, *blocks.shape[3:]), axes=(2, 3), norm="ortho")
    return stationary(np.einsum("bcij,bdij->ijcd", blocks, blocks) / len(blocks))


def none(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    return Noisy(light)


def white(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    sigma = level * rng.choice([5, 10, 20])
    return Noisy(rng.normal(light, sigma), _white_model(sigma))


def photon(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    gain = content.photon or level**2 * rng.choice([1, 4])
    return Noisy(gain * rng.poisson(light.clip(0) / gain), plejax.Noise.from_gain(gain))


def correlated(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    grain = ndimage.gaussian_filter(
        rng.standard_normal(light.shape), rng.uniform(0.6, 1.1), axes=_plane(content)
    )
    grain *= 10 * level / grain.std()
    return Noisy(light + grain, _spectrum_of(grain, content))


def varying(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """White noise that grows from slice to slice, or from one side of a picture to the other."""
    shape = light.shape if content.volume else light.shape[:2]
    position = np.indices(shape)[0 if content.volume else rng.integers(2)] / (shape[0] - 1)
    gains = 1 + 3 * (position if content.volume or rng.random() < 0.5 else position > 0.5)
    noise = dataclasses.replace(_white_model(5 * level), level_map=LevelMap(gains, shape))
    return Noisy(
        rng.normal(light, 5 * level * gains.reshape(*shape, *light.shape[len(shape) :] and [1])), noise
    )


def fixed_pattern(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """Noise of which most is the same in every frame."""
    pattern, fresh = rng.normal(0, 10 * level, light.shape[1:]), rng.normal(0, 4 * level, light.shape)
    noise = dataclasses.replace(_white_model(level * np.hypot(10, 4)), fixed_share=10**2 / (10**2 + 4**2))
    return Noisy(light + pattern + fresh, noise)


def enlarged(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """Half the resolution, then white noise, and then the full resolution again."""

    def scaled(image: Image, factor: float) -> Image:
        factors = [factor if axis in _plane(content) else 1 for axis in range(image.ndim)]
        return ndimage.zoom(image, factors, mode="grid-mirror", grid_mode=True)

    small = scaled(ndimage.gaussian_filter(light, 0.7, axes=_plane(content)), 0.5)
    grain, truth = scaled(rng.normal(0, 12 * level, small.shape), 2), scaled(small, 2)
    return Noisy(truth + grain, _spectrum_of(grain, content), truth)


def hot_pixels(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """Correlated noise, and a few white pixels that are not scored."""
    noisy = correlated(content, light, level, rng)
    hot = rng.random(light.shape if content.volume else light.shape[:2]) < _HOT_SHARE
    noisy.light[hot] = 255
    return noisy._replace(hot=hot)


def jpeg(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    return Noisy(light, qualities=(int(rng.choice([20, 40, 75] if level == 1 else [75, 90])),))


def jpeg_twice(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    return Noisy(light, qualities=(*jpeg(content, light, level, rng).qualities, 95))


def jpeg_as_png(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    return jpeg(content, light, level, rng)._replace(as_file=False)


def camera(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """White noise, of which a camera smooths the colours and, away from edges, the brightness."""
    grain = np.atleast_3d(rng.normal(0, 14 * level, light.shape))
    brightness = grain.mean(axis=2, keepdims=True)
    edges = ndimage.gaussian_gradient_magnitude(np.atleast_3d(light).mean(axis=2, keepdims=True), 1.5)
    gentle, strong, colours = (
        ndimage.gaussian_filter(part, width, axes=(0, 1))
        for part, width in ((brightness, 0.6), (brightness, 1.5), (grain - brightness, 2.0))
    )
    grain = colours + strong + np.tanh(edges / 3) * (gentle - strong)
    return Noisy(light + grain.reshape(light.shape), qualities=(95,))


def impulses(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """White noise, and any value at all in a few pixels."""
    noisy, hit = white(content, light, level, rng), rng.random(light.shape) < _IMPULSE_SHARE
    noisy.light[hit] = rng.uniform(0, 255, hit.sum())
    return noisy._replace(others=plejax.Damage(defects=hit))


def dust(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """White dust and hair."""
    opacity = np.maximum(*(kind(light.shape[:2], rng) for kind in (dirt.dust, dirt.hair)))
    return Noisy(dirt.soiled(light, opacity, 255), others=plejax.Damage(defects=opacity > 0))


def stripes(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    shape, offsets = np.atleast_3d(light).shape, rng.normal(0, 16 * level, (1, light.shape[1], 1))
    stored = np.broadcast_to(content.unit * offsets, (1, *shape[1:]))
    unclipped = np.outer([-np.inf, np.inf], np.ones(shape[2]))
    lines = LineResponses(0, np.arange(shape[1]), stored, np.ones(shape[1:]), unclipped, float(stored.std()))
    striped = (np.atleast_3d(light) + offsets).reshape(light.shape)
    return Noisy(striped, others=plejax.Damage(stripes=Stripes(shape, (lines,))))


def defocus(content: Content, light: Image, level: float, rng: np.random.Generator) -> Noisy:
    """A disc with a radius of 2 to 4 pixels, and faint white noise."""
    disc = np.clip(rng.uniform(2, 4) + 0.5 - np.hypot(*np.mgrid[-5:6, -5:6]), 0, 1)
    blurred = ndimage.convolve(light, disc / disc.sum(), axes=(0, 1))
    return white(content, blurred, level * _LEVEL_UNDER_BLUR, rng)._replace(others=plejax.Damage(psf=disc))


class Damaged(NamedTuple):
    """A damaged image in its stored units, with what it is scored against."""

    task: str
    image: Any
    """An array, or a JPEG that Pillow has opened."""
    keywords: dict[str, Any]
    """What the task is always given."""
    noise: plejax.Noise | None
    """The true noise, in the stored units."""
    overlay: Bool[np.ndarray, "*S"] | None
    truth: Image
    scored: Bool[np.ndarray, "*S"]
    others: plejax.Damage
    """The true terms that only `restore` is to find."""


def _stored(content: Content, light: Image, overlay: Bool[np.ndarray, "H W"] | None) -> np.ndarray:
    """Light in the content's units and dtype, with its overlay."""
    values = content.unit * light
    if np.issubdtype(content.dtype, np.integer):
        limits: Any = np.iinfo(content.dtype)
        values = np.rint(values).clip(limits.min, limits.max)
    if overlay is not None:
        values[overlay] = content.paint
    return values.astype(content.dtype)


def _cell(content: Content, task: str, add_noise: AddNoise, rng: np.random.Generator) -> Damaged:
    """Blur or shrink the content as the task assumes, add the noise, and store the result."""
    light, overlay, level = content.light, content.overlay, 0.5 if task == "restore" else 1.0
    keywords: dict[str, Any] = {"channel_axis": None} if content.volume else {}
    if task == "deblur":
        shake = masks.shake(_SHAKE_SIDE, rng)
        kernel = shake / shake.sum() if rng.random() < 0.5 else plejax.gaussian_kernel(1.3)
        light = ndimage.convolve(light, kernel, axes=_plane(content))
        keywords["psf"], level = kernel, _LEVEL_UNDER_BLUR
    if task == "zoom":
        light = peers.resize(light, len(light) // 2, len(light) // 2, Pillow.Resampling.BICUBIC)
        overlay = None if overlay is None else overlay[::2, ::2]
        keywords["align"], level = "center", 0.5
    noisy = add_noise(content, light, level, rng)
    image: Any = _stored(content, noisy.light, overlay)
    noise = noisy.noise and in_units(noisy.noise, content.unit)
    for index, quality in enumerate(noisy.qualities):
        image = Pillow.open(jpeg_file(np.asarray(image), quality))
        if add_noise is camera:
            noise = _spectrum_of(np.asarray(image, float) - _stored(content, light, overlay), content)
        elif index == 0:
            pixels = np.atleast_3d(image)
            tables = read_quantisation(image, pixels, np.zeros(pixels.shape, bool))
            noise = dataclasses.replace(plejax.Noise.from_gain([0] * pixels.shape[2]), jpeg=tables)
    full_overlay = overlay if overlay is None or task != "zoom" else overlay.repeat(2, 0).repeat(2, 1)
    truth = _stored(
        content, content.light if noisy.truth is None or task != "denoise" else noisy.truth, full_overlay
    )
    scored = np.ones(truth.shape if content.volume else truth.shape[:2], bool)
    scored = scored if noisy.hot is None else ~noisy.hot
    image = image if noisy.as_file else np.asarray(image)
    return Damaged(task, image, keywords, noise, overlay, truth.astype(float), scored, noisy.others)


_JPEGS: tuple[AddNoise, ...] = (jpeg, jpeg_twice, jpeg_as_png, camera)
_NOISES: tuple[AddNoise, ...] = (none, white, photon, correlated, varying, enlarged, hot_pixels)
# The kinds of noise that each task meets.
_COLUMNS: dict[str, tuple[AddNoise, ...]] = {
    "denoise": (*_NOISES, fixed_pattern, *_JPEGS),
    "deblur": (*_NOISES, *_JPEGS),
    "zoom": (none, white, jpeg),
    "restore": (none, white, impulses, dust, stripes, defocus),
}


def _applies(content: Content, task: str, add_noise: AddNoise) -> bool:
    """JPEG is for pictures of 8 bits, a fixed pattern for volumes, and counts have only their own noise."""
    if content.volume:
        return (
            add_noise in (none, white, impulses)
            if task == "restore"
            else task == "denoise" and add_noise not in _JPEGS
        )
    if content.photon:
        return task != "zoom" and add_noise in (none, photon)
    return add_noise is not fixed_pattern and (content.dtype is np.uint8 or add_noise not in _JPEGS)


def cells(content: Content, seed: list[int]) -> Iterator[tuple[str, Damaged]]:
    """The content under each kind of damage that it can have, with that damage's name."""
    for row, (task, noises) in enumerate(_COLUMNS.items()):
        for column, add_noise in enumerate(noises):
            if _applies(content, task, add_noise):
                rng = np.random.default_rng([*seed, row, column])
                yield add_noise.__name__.replace("_", " "), _cell(content, task, add_noise, rng)

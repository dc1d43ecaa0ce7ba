"""Simulated volumes on a scale of 0 to 255. The presets' constants for volumes were chosen on these."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from skimage import data

from experiments.harness.protocol import to_gray

Volume = Float[np.ndarray, "D H W"]


def _field(shape: tuple[int, ...], width: float, rng: np.random.Generator) -> Volume:
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field / field.std()


def tissue(shape: tuple[int, ...], rng: np.random.Generator) -> Volume:
    """Folded layers of four brightnesses, with soft borders and a faint texture."""
    folds = _field(shape, 4.5, rng) + 0.25 * _field(shape, 1.8, rng)
    layers = 30 + sum(step * (1 + np.tanh(7 * (folds - at))) for step, at in ((35, -1.0), (25, 0), (30, 1.4)))
    return layers + 2.5 * _field(shape, 1.0, rng)


def fibres(shape: tuple[int, ...], rng: np.random.Generator) -> Volume:
    """Bright filaments and blobs on a dark ground, as under a fluorescence microscope."""
    tubes = np.exp(-(_field(shape, 6, rng) ** 2 + _field(shape, 6, rng) ** 2) / 0.04)
    blobs = 1 + np.tanh(6 * (_field(shape, 3, rng) - 2.1))
    return 3 + 200 * tubes * (1 + 0.2 * _field(shape, 5, rng)).clip(0, 1.2) + 50 * blobs


def film(shape: tuple[int, ...], rng: np.random.Generator) -> Volume:
    """A photograph that drifts and bends, with a piece of another moving across it."""
    times, rows, columns = np.indices(shape)
    down, across = (ndimage.gaussian_filter1d(rng.standard_normal((2, shape[0])), 1.5) * 0.8).cumsum(axis=1)
    rows, columns = rows + down[times] + 0.5 * _field(shape, 6, rng), columns + across[times]
    back, front = (to_gray(picture)[::2, ::2] for picture in (data.coffee(), data.astronaut()))
    top, left = rng.integers(10, 100, 2)
    inside = np.hypot(rows - shape[1] / 2, columns - shape[2] / 3 - 0.7 * times) < shape[1] / 4
    frames = np.where(
        inside,
        ndimage.map_coordinates(front, (rows + 35, columns + 90 - 0.7 * times), mode="mirror"),
        ndimage.map_coordinates(back, (rows + top, columns + left), mode="mirror"),
    )
    return frames + rng.normal(0, 1.5, shape)


def widefield_psf(shape: tuple[int, ...], aperture: float = 0.3, defocus: float = 6.0) -> Volume:
    """The double cone of an ideal lens: the light of a pupil of this radius, in cycles per pixel."""
    squares = np.add.outer(*(np.fft.fftfreq(side) ** 2 for side in shape[1:]))
    depths = np.arange(shape[0]) - shape[0] // 2
    pupils = (squares < aperture**2) * np.exp(
        1j * defocus * depths[:, None, None] * squares / (8 * aperture**2)
    )
    light = np.fft.fftshift(np.abs(np.fft.ifft2(pupils)) ** 2, axes=(1, 2))
    return light / light.sum()

"""Simulated scanners: k-space, sinograms and compressed sensing, as cases for `plejax.solve`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from skimage import transform

from experiments.harness.protocol import Case, Image, generator
from plejax import core

# The side of the blocks that papers on compressed sensing measure, since Kulkarni et al. (2016).
BLOCK = 33


def measured(clean: Image, operator: core.Operator, noise: float = 0.0, seed: int = 0) -> Case:
    """Apply the operator and add white noise, to each part of a complex measurement."""
    values = np.asarray(operator(jnp.asarray(np.atleast_3d(clean), float)))
    return _with_noise(clean, values, operator, noise, seed)


def _with_noise(clean: Image, values: np.ndarray, operator: core.Operator, sigma: float, seed: int) -> Case:
    real, imaginary = sigma * generator(clean, seed).spawn(1)[0].standard_normal((2, *values.shape))
    observed = values + real + (1j * imaginary if np.iscomplexobj(values) else 0)
    return Case("solve", observed, keywords={"operator": operator, "shape": clean.shape, "sigma": sigma})


def spokes(shape: tuple[int, ...], kept: float) -> Bool[np.ndarray, "H W"]:
    """The fewest evenly spaced lines through the origin of k-space that cover this share of it."""
    radii = np.linspace(-1 / 2, 1 / 2, 4 * max(shape))
    for count in range(1, 4 * max(shape)):
        angles, sampled = np.pi * np.arange(count)[:, None] / count, np.zeros(shape, bool)
        down, across = np.sin(angles) * radii * shape[0], np.cos(angles) * radii * shape[1]
        sampled[np.rint(down).astype(int), np.rint(across).astype(int)] = True
        if sampled.mean() >= kept:
            break
    return sampled


def k_space(clean: Image, kept: float, noise: float, seed: int) -> Case:
    return measured(clean, core.Fourier(spokes(clean.shape[:2], kept)), noise, seed)


def random_rows(kept: float, seed: int) -> Float[np.ndarray, "M N"]:
    """Random orthonormal measurements of a block, as many as this share of its pixels."""
    gaussian = np.random.default_rng(seed).standard_normal((BLOCK**2, round(kept * BLOCK**2)))
    return np.linalg.qr(gaussian)[0].T


def blocks(clean: Image, kept: float, noise: float, seed: int) -> Case:
    return measured(clean, core.BlockMatrix(random_rows(kept, seed)), noise, seed)


def sinogram(clean: Image, views: int, noise: float, seed: int) -> Case:
    """Evenly spaced views, by scikit-image's projector and not the one that the solver is given.

    A ray sums about a row's pixels, so its noise is that of so many pixels with this `noise`.
    """
    degrees, planes = np.arange(views) * 180 / views, np.moveaxis(np.atleast_3d(clean), 2, 0)
    values = np.dstack([transform.radon(plane, degrees, circle=False).T for plane in planes])
    operator = core.Radon(np.radians(degrees), values.shape[1])
    return _with_noise(clean, values, operator, noise * clean.shape[1] ** 0.5, seed)

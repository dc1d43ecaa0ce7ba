"""The initial atoms, their eigenvalues, and the Wiener filters they make."""

import jax.numpy as jnp
import numpy as np

import plejax
from experiments.harness import figures
from experiments.harness.protocol import Image
from experiments.harness.run import Run
from plejax import core

# Of 18 directions, the one at 30 degrees; the DCT comes after them all.
_OBLIQUE, _DCT = 3, 18
_MIDDLE = 6


def _filter(mixture: core.Mixture, index: int, matrix: jnp.ndarray, sigma: float, pixel: int) -> np.ndarray:
    """The weights with which one pixel is estimated from the observed ones."""
    return np.asarray(
        core.wiener_filter(mixture.means[index], mixture.covariances[index], matrix, sigma).gain[pixel]
    )


def _stretch(values: np.ndarray) -> Image:
    """White for the least value and black for the greatest, as in the paper."""
    return 255.0 * (values.max() - values) / np.ptp(values)


def bases(run: Run) -> None:
    """Directional and position atoms, eigenvalues, and Wiener filters in space and in Fourier."""
    atoms, measured = core.directional_bases(8, 18)
    strips = {
        "directional basis, 30 degrees": atoms[_OBLIQUE],
        "position basis, 30 degrees": core.position_bases(12, 18, 12)[_OBLIQUE, _MIDDLE],
        "DCT": core.dct_basis(8),
    }
    figure, axes = figures.subplots(len(strips), 1, 8, 1.4)
    for ax, (title, basis) in zip(axes[:, 0], strips.items(), strict=True):
        ax.imshow(figures.atom_strip(basis[:, :8]), cmap="gray", interpolation="nearest")
        ax.set_title(title)
        ax.set_axis_off()
    figures.save(figure, run.out / "atoms.png")

    ranks, used = list(range(1, 65)), core.initial_eigenvalues(8)
    for rank in ranks:
        run.report(
            rank=rank,
            edge_eigenvalue=float(measured[_OBLIQUE, rank - 1]),
            initial_eigenvalue=float(used[rank - 1]),
        )
    figure, axes = figures.subplots(1, 1, 5, 3.6)
    series = {
        "of the 30-degree edge": (ranks, list(measured[_OBLIQUE])),
        "given to every basis": (ranks, list(used)),
    }
    figures.draw_curves(axes[0, 0], "Eigenvalues", series, "rank", "variance")
    axes[0, 0].set_yscale("log")
    figures.save(figure, run.out / "eigenvalues.png")

    subsample = core.Subsample(2).matrix((8, 8, 1))
    convolve = core.Convolution(plejax.gaussian_kernel(1, 5), "valid").matrix((12, 12, 1))
    panels = []
    for name, index in (("DCT", _DCT), ("30 degrees", _OBLIQUE)):
        weights = _filter(core.edge_mixture(), index, subsample, 3.0, 3 * 8 + 3) @ np.asarray(subsample)
        panels.append((f"zoom, {name}", _stretch(weights.reshape(8, 8)[:7, :7])))
    for name, index in (("DCT", _DCT), ("30 degrees", _OBLIQUE)):
        weights = _filter(core.position_mixture(), 12 * index + _MIDDLE, convolve, 5.0, 6 * 12 + 6)
        spectrum = np.abs(np.fft.fftshift(np.fft.fft2(weights.reshape(8, 8), (64, 64))))
        panels.append((f"deblur, {name} (Fourier)", _stretch(spectrum)))
    figures.sheet(run.out / "filters.png", [panels])

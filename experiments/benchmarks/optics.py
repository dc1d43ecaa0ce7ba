"""`plejax.microscope_psf` against the independent models of `psfmodels`, which must be installed by hand.

Run it as `python -m experiments.benchmarks.optics`. It prints the table in docs/volumes.md.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import plejax

Kernel = Float[np.ndarray, "D H W"]

# The kernels are compared on this many voxels.
SHAPE = (21, 61, 61)
# The wavelengths are those of green fluorescent protein under an argon laser.
EMISSION_NM = 520
EXCITATION_NM = 488


class Setup(NamedTuple):
    """An objective, a voxel that samples it finely, and a pinhole if it is confocal."""

    na: float
    immersion_index: float
    dz: float
    dxy: float
    pinhole_au: float | None = None


SETUPS = (
    Setup(0.3, 1.0, 3.0, 0.2),
    Setup(0.75, 1.0, 0.4, 0.08),
    Setup(1.2, 1.333, 0.2, 0.05),
    Setup(1.4, 1.515, 0.15, 0.04),
    Setup(0.75, 1.0, 0.3, 0.04, 1.0),
    Setup(1.4, 1.515, 0.1, 0.02, 1.0),
)


def theirs(setup: Setup, model: str) -> Kernel:
    """The kernel of `psfmodels` for a sample that has the immersion's index, scaled to sum to 1."""
    import psfmodels

    shared: dict[str, Any] = {"dz": setup.dz, "dxy": setup.dxy, "NA": setup.na, "model": model}
    shared |= dict.fromkeys(("ns", "ni", "ni0"), setup.immersion_index)
    if setup.pinhole_au is None:
        kernel = psfmodels.make_psf(SHAPE[0], SHAPE[1], wvl=EMISSION_NM / 1000, **shared)
    else:
        wavelengths: dict[str, Any] = {"em_wvl": EMISSION_NM / 1000, "ex_wvl": EXCITATION_NM / 1000}
        kernel = psfmodels.confocal_psf(
            SHAPE[0], SHAPE[1], pinhole_au=setup.pinhole_au, **wavelengths, **shared
        )
    return kernel / kernel.sum()


def ours(setup: Setup) -> Kernel:
    return plejax.microscope_psf(
        (setup.dz, setup.dxy, setup.dxy),
        na=setup.na,
        wavelength_nm=EMISSION_NM,
        immersion_index=setup.immersion_index,
        pinhole_au=setup.pinhole_au,
        excitation_nm=None if setup.pinhole_au is None else EXCITATION_NM,
        shape=SHAPE,
    )


def main() -> None:
    """Print the relative L2 distance to the scalar and to the vectorial model, as rows of a table."""
    for setup in SETUPS:
        kernel, references = ours(setup), (theirs(setup, model) for model in ("scalar", "vectorial"))
        errors = (
            f"{100 * np.linalg.norm(kernel - other) / np.linalg.norm(other):.1f} %" for other in references
        )
        mode = "Widefield" if setup.pinhole_au is None else f"Confocal, {setup.pinhole_au:g} AU"
        objective, steps = f"{setup.na:g}, {setup.immersion_index:g}", f"{setup.dz:g}, {setup.dxy:g}"
        print(f"| {mode} | {objective} | {steps} | {' | '.join(errors)} |")


if __name__ == "__main__":
    main()

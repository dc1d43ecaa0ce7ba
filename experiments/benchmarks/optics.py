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


class Case(NamedTuple):
    """An objective, a voxel that samples it finely, and a pinhole if it is confocal."""

    na: float
    immersion_index: float
    dz: float
    dxy: float
    pinhole_au: float | None = None


CASES = (
    Case(0.3, 1.0, 3.0, 0.2),
    Case(0.75, 1.0, 0.4, 0.08),
    Case(1.2, 1.333, 0.2, 0.05),
    Case(1.4, 1.515, 0.15, 0.04),
    Case(0.75, 1.0, 0.3, 0.04, 1.0),
    Case(1.4, 1.515, 0.1, 0.02, 1.0),
)


def theirs(case: Case, model: str) -> Kernel:
    """The kernel of `psfmodels` for a sample that has the immersion's index, scaled to sum to 1."""
    import psfmodels

    shared: dict[str, Any] = {"dz": case.dz, "dxy": case.dxy, "NA": case.na, "model": model}
    shared |= dict.fromkeys(("ns", "ni", "ni0"), case.immersion_index)
    if case.pinhole_au is None:
        kernel = psfmodels.make_psf(SHAPE[0], SHAPE[1], wvl=EMISSION_NM / 1000, **shared)
    else:
        wavelengths: dict[str, Any] = {"em_wvl": EMISSION_NM / 1000, "ex_wvl": EXCITATION_NM / 1000}
        kernel = psfmodels.confocal_psf(
            SHAPE[0], SHAPE[1], pinhole_au=case.pinhole_au, **wavelengths, **shared
        )
    return kernel / kernel.sum()


def ours(case: Case) -> Kernel:
    return plejax.microscope_psf(
        (case.dz, case.dxy, case.dxy),
        na=case.na,
        wavelength_nm=EMISSION_NM,
        immersion_index=case.immersion_index,
        pinhole_au=case.pinhole_au,
        excitation_nm=None if case.pinhole_au is None else EXCITATION_NM,
        shape=SHAPE,
    )


def main() -> None:
    """Print the relative L2 distance to the scalar and to the vectorial model, as rows of a table."""
    for case in CASES:
        kernel, references = ours(case), (theirs(case, model) for model in ("scalar", "vectorial"))
        errors = (
            f"{100 * np.linalg.norm(kernel - other) / np.linalg.norm(other):.1f} %" for other in references
        )
        mode = "Widefield" if case.pinhole_au is None else f"Confocal, {case.pinhole_au:g} AU"
        objective, steps = f"{case.na:g}, {case.immersion_index:g}", f"{case.dz:g}, {case.dxy:g}"
        print(f"| {mode} | {objective} | {steps} | {' | '.join(errors)} |")


if __name__ == "__main__":
    main()

"""The point spread function of a widefield or confocal fluorescence microscope, by scalar diffraction.

The amplitude at a distance r from the axis and z from the focus is that of a uniformly lit circular pupil,

    U(r, z) = integral from 0 to alpha of J0(k r sin t) exp(i k z cos t) sin t cos t dt,

with k = 2 pi n / wavelength and sin alpha = NA / n. The defocus phase is exact, not paraxial. This is the
model of Gibson and Lanni (1992) for a sample that has the immersion medium's index n. A widefield kernel is
|U|^2. A confocal one is |U|^2 of the excitation, times |U|^2 of the emission averaged over the pinhole.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.spec.checks import integers, number
from plejax.spec.kernels import axis_profiles
from plejax.spec.optics import AIRY_DIAMETER, Optics, checked_optics

# Radial samples for each period of the finest detail. Linear interpolation then errs by under 0.1 % of the
# peak.
_SAMPLES_PER_PERIOD = 32
# Quadrature nodes that are added to those that an integrand's oscillations need, for its smooth part.
_SPARE_NODES = 4
# Bessel functions are evaluated for this many radii at once, which bounds the memory of a wide kernel.
_RADII_PER_BLOCK = 2048
# The default depth each way, in distances to the first axial zero. Every plane of a widefield kernel holds
# the same light, so no depth holds it all. Half of this depth left haze in a simulated stack.
_AXIAL_REACH = 8
# The default width holds the whole cone of light to this depth, and most of it in the planes beyond.
_CONE_REACH = 4
# The default width each way beyond the cone of light, in Airy radii. The rings outside it hold 2 %.
_LATERAL_REACH = 8
# The cone of light is followed up to this slope, since the slope has no bound as the NA nears the index.
_MAX_CONE_SLOPE = 3.0
# The default extent is then trimmed by this share of the weight along each axis, which shrinks a confocal
# kernel's empty surroundings.
_TRIMMED_SHARE = 0.002
# A step below this share of the resolution along its axis is taken for one in millimetres or metres.
_MIN_STEP = 1e-3
# A step above this many times the resolution is taken for one in nanometres, or for the camera's own pixel.
_MAX_STEP = 30.0
# The most weights that a kernel may have, which take 512 MB.
_MAX_WEIGHTS = 2**26
# The farthest that a kernel may reach, in resolutions along any axis. The work grows with its square.
_MAX_REACH = 1000


class _Resolution(NamedTuple):
    """The scales of the diffraction pattern of one wavelength, in micrometres."""

    lateral: float
    """Abbe's limit, wavelength / (2 NA): the period of the finest detail."""
    axial: float
    """wavelength / (n (1 - cos alpha)): the same along the axis, and about the first axial zero."""


def microscope_psf(
    spacing_um: Sequence[float],
    *,
    na: float,
    wavelength_nm: float,
    immersion_index: float | None = None,
    pinhole_au: float | None = None,
    excitation_nm: float | None = None,
    shape: Sequence[int] | None = None,
) -> Float[np.ndarray, "*k"]:
    """The kernel of an ideal widefield or confocal fluorescence microscope, for `deblur`.

    The scalar diffraction integral is averaged over each pixel's area, and sampled at each slice's depth.
    Polarisation and aberrations, such as those of a sample with another refractive index, are left out.

    Args:
        spacing_um: The (Z, Y, X) sides of a voxel in the sample, in micrometres; or the (Y, X) sides of a
            pixel, for the 2-D kernel of the focal plane.
        na: The objective's numerical aperture.
        wavelength_nm: The emission wavelength, in nanometres.
        immersion_index: The refractive index of the immersion medium. By default it is air's for an NA below
            1, water's up to 1.2, and oil's above.
        pinhole_au: The diameter of a confocal pinhole, in Airy units of 1.22 wavelength / NA; 0 is a point.
            Without it, the microscope is widefield.
        excitation_nm: A confocal microscope's excitation wavelength, in nanometres. By default it is the
            emission wavelength.
        shape: The kernel's shape. By default it reaches eight axial resolutions each way, and is wide enough
            for most light in those planes.

    Returns:
        A float64 kernel that sums to 1, with its peak at index `side // 2` of each axis.

    Raises:
        ValueError, TypeError: The optics are impossible, or a number seems to be in another unit.

    Examples:
        >>> import plejax
        >>> plejax.microscope_psf((0.2, 0.1, 0.1), na=1.4, wavelength_nm=520, shape=(15, 31, 31)).shape
        (15, 31, 31)
        >>> confocal = plejax.microscope_psf((0.05, 0.05), na=1.4, wavelength_nm=520, pinhole_au=1)
        >>> confocal.ndim, round(float(confocal.sum()), 6)
        (2, 1.0)
    """
    optics = checked_optics(na, wavelength_nm, immersion_index, pinhole_au, excitation_nm)
    steps = _checked_steps(spacing_um, _resolution(optics, optics.wavelength_nm))
    sides = _default_shape(optics, steps) if shape is None else integers("shape", shape, 1, len(steps))
    _check_extent(optics, steps, sides)
    # A picture's kernel is the focal plane of a volume's.
    depths = steps[0] * np.arange(sides[0] // 2 + 1) if len(sides) == 3 else np.zeros(1)
    octant = _octant(optics, depths, steps[-2:], [side // 2 + 1 for side in sides[-2:]])
    mirrored = np.ix_(*(np.abs(np.arange(side) - side // 2) for side in sides))
    kernel = (octant if len(sides) == 3 else octant[0])[mirrored]
    kernel = _trimmed(kernel) if shape is None else kernel
    return kernel / kernel.sum()


def _resolution(optics: Optics, wavelength_nm: float) -> _Resolution:
    wavelength, index = wavelength_nm / 1000, optics.immersion_index
    # This form of n (1 - cos alpha) does not cancel at a low NA.
    axial_aperture = optics.na**2 / (index + math.sqrt(index**2 - optics.na**2))
    return _Resolution(wavelength / (2 * optics.na), wavelength / axial_aperture)


def _checked_steps(spacing_um: Any, resolution: _Resolution) -> list[float]:
    """The sides of a pixel or voxel as floats. They are refused if they are far from the optics' scale."""
    if np.ndim(spacing_um) != 1 or len(spacing_um) not in (2, 3):
        raise ValueError(f"spacing_um must be (Z, Y, X) or (Y, X), in micrometres, not {spacing_um!r}")
    steps = [number("spacing_um", side, positive=True) for side in spacing_um]
    scales = resolution.lateral, resolution.lateral, resolution.axial
    for axis, step, scale in zip("xyz", reversed(steps), scales, strict=False):
        if not _MIN_STEP <= step / scale <= _MAX_STEP:
            raise ValueError(
                f"a spacing of {step:g} micrometres along {axis} is implausible for optics that resolve "
                f"{scale:.2g}; it must be in micrometres, and measured in the sample, not on the camera"
            )
    return steps


def _default_shape(optics: Optics, steps: list[float]) -> tuple[int, ...]:
    """An odd shape that holds the focus, and most of the cone of light in its planes."""
    resolution = _resolution(optics, optics.wavelength_nm)
    planes = [math.ceil(_AXIAL_REACH * resolution.axial / step) for step in steps[:-2]]
    slope = min(math.tan(math.asin(optics.na / optics.immersion_index)), _MAX_CONE_SLOPE)
    cone = slope * max(_CONE_REACH * resolution.axial, steps[0]) if planes else 0.0
    reach = cone + _LATERAL_REACH * AIRY_DIAMETER * resolution.lateral
    return tuple(2 * radius + 1 for radius in (*planes, *(math.ceil(reach / step) for step in steps[-2:])))


def _check_extent(optics: Optics, steps: list[float], sides: tuple[int, ...]) -> None:
    """Raise ValueError for a kernel that would exhaust the memory or take minutes."""
    resolution = _resolution(optics, optics.wavelength_nm)
    scales = (resolution.axial, resolution.lateral, resolution.lateral)[-len(sides) :]
    reach = max(side // 2 * step / scale for side, step, scale in zip(sides, steps, scales, strict=True))
    if math.prod(sides) > _MAX_WEIGHTS or reach > _MAX_REACH:
        raise ValueError(
            f"a kernel of shape {sides} is too large; check the spacing, or give a smaller shape"
        )


def _trimmed(kernel: Float[np.ndarray, "*k"]) -> Float[np.ndarray, "*k"]:
    """A symmetric kernel without the outer layers that hold next to no weight."""
    cuts = [int(np.searchsorted(profile.cumsum(), _TRIMMED_SHARE / 2)) for profile in axis_profiles(kernel)]
    return kernel[tuple(slice(cut, side - cut) for cut, side in zip(cuts, kernel.shape, strict=True))]


def _octant(
    optics: Optics, depths: Float[np.ndarray, " D"], steps: list[float], counts: list[int]
) -> Float[np.ndarray, "D H W"]:
    """The mean intensity in each of `counts` pixels from the axis outwards, at each depth."""
    # A product of two patterns has the sum of their highest frequencies.
    wavelengths = filter(None, (optics.wavelength_nm, optics.excitation_nm))
    period = 1 / sum(1 / _resolution(optics, wavelength).lateral for wavelength in wavelengths)
    radial_step = period / _SAMPLES_PER_PERIOD
    farthest = math.hypot(*(count * step for count, step in zip(counts, steps, strict=True)))
    profiles = _profiles(optics, radial_step, math.ceil(farthest / radial_step) + 2, depths)

    (down, down_weights), (across, across_weights) = (_quadrature(step / period) for step in steps)
    columns = steps[1] * (np.arange(counts[1])[:, None, None] + across - 0.5)
    weights = np.outer(down_weights, across_weights).ravel()
    rows = []
    for row in range(counts[0]):
        radii = np.hypot(steps[0] * (row + down[:, None] - 0.5), columns).reshape(counts[1], -1)
        rows.append(_averaged(profiles, radii / radial_step, weights))
    return np.moveaxis(np.stack(rows), -1, 0)


def _profiles(
    optics: Optics, radial_step: float, count: int, depths: Float[np.ndarray, " D"]
) -> Float[np.ndarray, "R D"]:
    """The point spread function at `count` radii that are `radial_step` apart, and at each depth."""
    radii = radial_step * np.arange(count)
    if optics.pinhole_au is None or optics.excitation_nm is None:
        return _intensity(optics, optics.wavelength_nm, radii, depths)
    period = _resolution(optics, optics.wavelength_nm).lateral
    pinhole_radius = optics.pinhole_au * AIRY_DIAMETER * period
    wider = radial_step * np.arange(count + math.ceil(pinhole_radius / radial_step) + 1)
    emission = _intensity(optics, optics.wavelength_nm, wider, depths)

    # The pinhole is integrated in rings. By symmetry, half of each ring is enough.
    rings, ring_weights = _quadrature(pinhole_radius / period)
    n_angles = 2 * len(rings)
    turns, weights = np.exp(1j * np.pi * (np.arange(n_angles) + 0.5) / n_angles), np.ones(n_angles) / n_angles
    detected = np.zeros((count, len(depths)))
    for ring, weight in zip(rings, 2 * rings * ring_weights, strict=True):
        distances = np.abs(radii[:, None] + pinhole_radius * ring * turns)
        detected += weight * _averaged(emission, distances / radial_step, weights)
    return _intensity(optics, optics.excitation_nm, radii, depths) * detected


def _intensity(
    optics: Optics, wavelength_nm: float, radii: Float[np.ndarray, " R"], depths: Float[np.ndarray, " D"]
) -> Float[np.ndarray, "R D"]:
    """|U(r, z)|^2 of the module's equation, up to a constant factor. Lengths are in micrometres."""
    from scipy.special import j0

    wavenumber = 2 * math.pi * optics.immersion_index / (wavelength_nm / 1000)
    alpha = math.asin(optics.na / optics.immersion_index)
    # The integrand's phase changes by at most this much for each radian of t.
    phase_rate = wavenumber * (radii[-1] + depths[-1] * math.sin(alpha))
    nodes, weights = _quadrature(phase_rate * alpha / (2 * math.pi))
    sines, cosines = np.sin(alpha * nodes), np.cos(alpha * nodes)
    waves = (weights * sines * cosines)[:, None] * np.exp(1j * wavenumber * np.outer(cosines, depths))
    blocks = np.split(radii, range(_RADII_PER_BLOCK, len(radii), _RADII_PER_BLOCK))
    return np.concatenate([np.abs(j0(wavenumber * np.outer(block, sines)) @ waves) ** 2 for block in blocks])


def _quadrature(periods: float) -> tuple[Float[np.ndarray, " Q"], Float[np.ndarray, " Q"]]:
    """Gauss-Legendre nodes and weights on [0, 1], for an integrand that oscillates so many times there."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(math.ceil(2 * periods) + _SPARE_NODES)
    return (nodes + 1) / 2, weights / 2


def _averaged(
    profiles: Float[np.ndarray, "R D"], positions: Float[np.ndarray, "P Q"], weights: Float[np.ndarray, " Q"]
) -> Float[np.ndarray, "P D"]:
    """For each row of fractional indices, the weighted sum of the profiles, linearly interpolated there."""
    from scipy.sparse import csr_array

    below = positions.astype(int)
    fraction = positions - below
    entries, indices = (
        np.hstack([weights * (1 - fraction), weights * fraction]),
        np.hstack([below, below + 1]),
    )
    starts = entries.shape[1] * np.arange(len(entries) + 1)
    return csr_array((entries.ravel(), indices.ravel(), starts), (len(entries), len(profiles))) @ profiles

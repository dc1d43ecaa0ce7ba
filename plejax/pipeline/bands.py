"""Restoring an image of many bands, such as a hyperspectral cube, through its principal components.

The principal components of the pixels' spectra are called principal spectra. The cube is projected onto them,
the resulting coefficient images are restored, and the bands are rebuilt from those.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.core.bases import dct_matrix
from plejax.core.fill import SPLINE_REACH, cubic_zoom
from plejax.functional.plan import MAX_JOINT_CHANNELS
from plejax.measure.noise.channels import typical_variances
from plejax.measure.spectra import Cube, RareSpectra, complete, principal_spectra
from plejax.pipeline.call import Call
from plejax.pipeline.devices import run_jobs
from plejax.pipeline.layers import Inner, Restoration, Work, after, each, finish, like_input
from plejax.pipeline.progress import reporter, step_reporter
from plejax.spec.axes import samples, widened, zoomed
from plejax.spec.curve import Curve
from plejax.spec.damage import Damage, is_noisy, is_subsampled
from plejax.spec.noise import Noise, select

# The most values of coefficient images that are restored at once. Small images are restored several at a time
# so that all cores are used, and this limits the memory that they take.
_VALUES_AT_ONCE = 2**21


class _WhitenedCube(NamedTuple):
    """A view of a cube in which each band is shifted to mean 0 and scaled to noise of variance 1."""

    cube: Cube
    mean: Float[np.ndarray, " C"]
    scales: Float[np.ndarray, " C"]

    @classmethod
    def of(cls, cube: Cube, sigmas: Float[np.ndarray, " C"]) -> "_WhitenedCube":
        """Whiten a cube whose bands have noise of the standard deviations `sigmas`.

        A band without noise is scaled by the median of the others' sigmas. If no band has noise, each is
        scaled by its residual after regression on the other bands.
        """
        scales = (
            np.where(sigmas > 0, sigmas, np.median(sigmas[sigmas > 0])) if sigmas.any() else cube.residuals
        )
        total = sum(cube.read(rows)[~cube.lost[rows]].sum(axis=0, dtype=float) for rows in cube.slabs())
        return cls(cube, (total / (~cube.lost).sum()).astype(cube.dtype), scales.astype(cube.dtype))

    def read(self, rows: range) -> Float[np.ndarray, "*s C"]:
        """The whitened spectra of these rows. Pixels with too few known bands are 0, and add to no sum."""
        return np.where(self.cube.lost[rows][..., None], 0, (self.cube.read(rows) - self.mean) / self.scales)

    def moments(self, coefficients: Float[np.ndarray, "*S R"] | None = None) -> Float[np.ndarray, "_ C"]:
        """The sum over pixels of the outer product of `coefficients` and the whitened spectrum.

        Without `coefficients`, it is the sum of each spectrum's outer product with itself.
        """

        def part(rows: range) -> np.ndarray:
            spectra = self.read(rows).astype(float)
            left = spectra if coefficients is None else coefficients[rows]
            return left.reshape(-1, left.shape[-1]).T @ spectra.reshape(-1, spectra.shape[-1])

        return np.asarray(sum(map(part, self.cube.slabs())))

    def coefficients(self, basis: Float[np.ndarray, "C R"]) -> Float[np.ndarray, "*S R"]:
        """The coefficients of each pixel's whitened spectrum in the columns of `basis`."""
        return np.concatenate([self.read(rows) @ basis for rows in self.cube.slabs()])


def by_principal_spectra(inner: Inner, call: Call) -> Work:
    """The layer (see `layers.py`) that restores many bands through their principal components.

    The call goes to `inner` unchanged if it has few bands, a starting mixture or nothing to undo, or if the
    bands do not predict each other.
    """
    source, missing, damage = call.values, call.missing, call.damage
    n_bands, noisy, blurred_or_subsampled = (
        source.shape[-1],
        is_noisy(damage),
        is_subsampled(damage) or damage.psf is not None,
    )
    applies = (
        n_bands > MAX_JOINT_CHANNELS
        and not call.options.mixture
        and (noisy or blurred_or_subsampled or missing.any())
    )
    if not applies or (cube := complete(source, missing)) is None:
        return (yield from inner(call))
    sigmas = np.full(n_bands, damage.sigma)
    if damage.noise is not None:
        sigmas = np.sqrt(typical_variances(damage.noise, source, missing))
    whitened = _WhitenedCube.of(cube, sigmas)
    basis, residual_variance = principal_spectra(whitened.moments(), int((~cube.lost).sum()))
    basis = basis.astype(cube.dtype)
    coefficients, result = _restore_coefficients(inner, call, whitened, basis)
    yield []  # A layer must yield its jobs once, but `_restore_coefficients` has already run them.
    if noisy and not blurred_or_subsampled:
        # The basis is refitted to the denoised coefficients, which determine it better than the noisy ones
        # did. The SVD gives the best orthonormal fit (the orthogonal Procrustes problem).
        left, _, right = np.linalg.svd(whitened.moments(coefficients), full_matrices=False)
        basis = (left @ right).T.astype(cube.dtype)
    image = np.empty(zoomed(source.shape, call.damage.factor), source.dtype)
    for rows, slab in _recombined(call, whitened, basis, coefficients, residual_variance):
        slab_call = call.changed(values=source[rows], missing=missing[rows])
        image[_zoomed_rows(rows, call)] = like_input(slab * whitened.scales + whitened.mean, slab_call)
    return after("take the principal spectra", result, image=image, sigma=float(np.sqrt(np.mean(sigmas**2))))


def _restore_coefficients(
    inner: Inner, call: Call, whitened: _WhitenedCube, basis: Float[np.ndarray, "C R"]
) -> tuple[Float[np.ndarray, "*S R"], Restoration]:
    """The restored coefficient images, and a `Restoration` whose mixture and labels stand for the cube's.

    The components are restored in groups of up to three channels: the first component, which guides the
    others, and the next two. The groups' estimates of the first component are averaged. Only a few groups are
    held in memory at a time, since at a high rank all the groups together are larger than the cube.
    """
    lost, (n_bands, rank) = whitened.cube.lost, basis.shape
    coefficients = np.zeros(zoomed((*lost.shape, rank), call.damage.factor), basis.dtype)
    groups = [[0, *range(first, min(first + 2, rank))] for first in range(1, max(rank, 2), 2)]
    groups_per_batch = max(_VALUES_AT_ONCE // (3 * coefficients[..., 0].size), 1)
    batches = [groups[start : start + groups_per_batch] for start in range(0, len(groups), groups_per_batch)]

    def group_call(components: list[int]) -> Call:
        # The inverse DCT spreads the first component equally over the channels, so that the solvers treat it
        # as luminance and the others as chrominance.
        picture = whitened.coefficients(
            basis[:, components] @ dct_matrix(len(components)).astype(basis.dtype)
        )
        return call.changed(
            values=picture,
            missing=np.broadcast_to(lost[..., None], picture.shape),
            sigma=0.0,
            noise=_component_noise(call.damage, len(components)),
            data_range=None,
            full_output=False,
            spectral=True,
        )

    with reporter(call.options.progress) as report:
        for index, batch in enumerate(batches):
            calls = list(map(group_call, batch))
            if call.options.full_output and batch is batches[-1]:
                calls.append(_middle_bands(call, n_bands))
            jobs = next(work := each(inner, calls))
            for done, _ in enumerate(run_jobs(jobs), 1):
                step_reporter(report, index, len(batches))(done, len(jobs))
            results = list(finish(work))
            for components, result in zip(batch, results, strict=False):
                part = result.image @ dct_matrix(len(components)).T.astype(basis.dtype)
                coefficients[..., 0] += part[..., 0] / len(groups)
                coefficients[..., components[1:]] = part[..., 1:]
    return coefficients, results[-1]


def _middle_bands(call: Call, n_bands: int) -> Call:
    """The call for the three middle bands alone, from which `full_output` takes its mixture and labels.

    The mixture that a caller gets must describe three bands, and not principal components.
    """
    three, noise = list(range(n_bands // 2 - 1, n_bands // 2 + 2)), call.damage.noise
    noise = None if noise is None else select(noise, three)
    return call.changed(values=call.values[..., three], missing=call.missing[..., three], noise=noise)


def _component_noise(damage: Damage, count: int) -> Noise | None:
    """The noise of `count` whitened components; None if the image has no noise.

    It has variance 1, the mean of the bands' spatial power spectra, and no correlation between components.
    """
    if not is_noisy(damage):
        return None
    power = np.ones((1, 1, 1)) if damage.noise is None else damage.noise.power.mean(axis=2, keepdims=True)
    return Noise(
        (Curve.constant(1),) * count,
        power.repeat(count, axis=2),
        np.eye(count)[None, None],
        level_map=damage.noise.level_map if damage.noise else None,
    )


def _zoomed_rows(rows: range, call: Call) -> slice:
    """The rows of the output that these rows of the input become."""
    return slice(call.damage.factor[0] * rows.start, call.damage.factor[0] * rows.stop)


def _recombined(
    call: Call,
    whitened: _WhitenedCube,
    basis: Float[np.ndarray, "C R"],
    coefficients: Float[np.ndarray, "*S R"],
    residual_variance: float,
) -> Iterator[tuple[range, Float[np.ndarray, "*s C"]]]:
    """Yield the rows and the values of each slab (run of rows) of the whitened result.

    A slab is the restored principal components plus a part of the residual, which is what the basis does not
    represent of the input. Deblurring drops the residual. Without noise it is kept whole, and interpolated in
    a zoom. With noise, the spectra that only a few pixels share (`RareSpectra`) are kept, and without a zoom
    so is the whole residual times its Wiener gain.

    `residual_variance` is the residual's variance in each direction, of which 1 is noise.
    """
    cube = whitened.cube

    def principal(rows: range) -> np.ndarray:
        return coefficients[_zoomed_rows(rows, call)] @ basis.T

    def residual(rows: range) -> np.ndarray:
        spectra = whitened.read(rows)
        return spectra - spectra @ basis @ basis.T

    def interpolated_residual(rows: range) -> np.ndarray:
        around = widened(rows, SPLINE_REACH, len(cube.values))
        inside = range(rows.start - around.start, rows.stop - around.start)
        return cubic_zoom(residual(around), call.damage.factor)[_zoomed_rows(inside, call)]

    def shrunk(rows: range) -> np.ndarray:
        return principal(rows) + (1 - 1 / residual_variance) * residual(rows)

    def errors(rows: range) -> np.ndarray:
        return np.where(cube.missing[rows], 0, whitened.read(rows) - shrunk(rows))

    if call.damage.psf is not None:
        yield from ((rows, principal(rows)) for rows in cube.slabs())
    elif not is_noisy(call.damage):
        kept = interpolated_residual if is_subsampled(call.damage) else residual
        yield from ((rows, principal(rows) + kept(rows)) for rows in cube.slabs())
    elif not is_subsampled(call.damage):
        rare = RareSpectra.of(errors, cube)
        yield from ((rows, shrunk(rows) + rare.part(errors(rows))) for rows in cube.slabs())
    else:
        rare = RareSpectra.of(residual, cube)
        for rows in cube.slabs():
            slab = principal(rows)
            slab[samples(call.damage.factor)] += rare.part(residual(rows))
            yield rows, slab

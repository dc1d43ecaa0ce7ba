"""The layer that restores many bands through their principal spectra."""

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
from plejax.pipeline.progress import reporter, share
from plejax.spec.axes import samples, zoomed
from plejax.spec.curve import Curve
from plejax.spec.damage import Damage, is_noisy, is_subsampled
from plejax.spec.noise import Noise, select

# Weight images are solved side by side up to this many values, so that small ones fill the cores.
_VALUES_AT_ONCE = 2**21


class _Whitened(NamedTuple):
    """A cube whose bands have a mean of 0 and noise of variance 1."""

    cube: Cube
    mean: Float[np.ndarray, " C"]
    scales: Float[np.ndarray, " C"]

    @classmethod
    def of(cls, cube: Cube, sigmas: Float[np.ndarray, " C"]) -> "_Whitened":
        """Without any noise, what the other bands leave unexplained of each takes its place."""
        scales = (
            np.where(sigmas > 0, sigmas, np.median(sigmas[sigmas > 0])) if sigmas.any() else cube.residuals
        )
        total = sum(cube.read(rows)[~cube.lost[rows]].sum(axis=0, dtype=float) for rows in cube.slabs())
        return cls(cube, (total / (~cube.lost).sum()).astype(cube.dtype), scales.astype(cube.dtype))

    def read(self, rows: range) -> Float[np.ndarray, "*s C"]:
        """Lost pixels are 0, and so add nothing to any moment."""
        return np.where(self.cube.lost[rows][..., None], 0, (self.cube.read(rows) - self.mean) / self.scales)

    def moments(self, weights: Float[np.ndarray, "*S R"] | None = None) -> Float[np.ndarray, "_ C"]:
        """The summed outer products of `weights`, or else of the spectra, with the spectra."""

        def part(rows: range) -> np.ndarray:
            spectra = self.read(rows).astype(float)
            left = spectra if weights is None else weights[rows]
            return left.reshape(-1, left.shape[-1]).T @ spectra.reshape(-1, spectra.shape[-1])

        return np.asarray(sum(map(part, self.cube.slabs())))

    def weights(self, basis: Float[np.ndarray, "C R"]) -> Float[np.ndarray, "*S R"]:
        """Each pixel's coefficients."""
        return np.concatenate([self.read(rows) @ basis for rows in self.cube.slabs()])


def by_principal_spectra(inner: Inner, call: Call) -> Work:
    """Restore many bands as the few images that weigh their principal spectra."""
    source, missing, damage = call.values, call.missing, call.damage
    count, noisy, moves = source.shape[-1], is_noisy(damage), is_subsampled(damage) or damage.psf is not None
    wanted = count > MAX_JOINT_CHANNELS and not call.options.mixture and (noisy or moves or missing.any())
    if not wanted or (cube := complete(source, missing)) is None:
        return (yield from inner(call))
    sigmas = np.full(count, damage.sigma)
    if damage.noise is not None:
        sigmas = np.sqrt(typical_variances(damage.noise, source, missing))
    white = _Whitened.of(cube, sigmas)
    basis, floor = principal_spectra(white.moments(), int((~cube.lost).sum()))
    basis = basis.astype(cube.dtype)
    solved, result = _restored_weights(inner, call, white, basis)
    yield []  # Its jobs have been run already.
    if noisy and not moves:
        # Clean weights tell the spectra better than noisy ones did.
        left, _, right = np.linalg.svd(white.moments(solved), full_matrices=False)
        basis = (left @ right).T.astype(cube.dtype)
    image = np.empty(zoomed(source.shape, call.damage.factor), source.dtype)
    for rows, slab in _recombined(call, white, basis, solved, floor):
        own = call.changed(values=source[rows], missing=missing[rows])
        image[_zoomed_rows(rows, call)] = like_input(slab * white.scales + white.mean, own)
    return after("take the principal spectra", result, image=image, sigma=float(np.sqrt(np.mean(sigmas**2))))


def _restored_weights(
    inner: Inner, call: Call, white: _Whitened, basis: Float[np.ndarray, "C R"]
) -> tuple[Float[np.ndarray, "*S R"], Restoration]:
    """The weight images, and a result whose mixture and labels stand for the cube's.

    Each pair of images is solved with the first, which guides it. A few such groups are held and run at a
    time, since a cube of high rank has more weights than values.
    """
    lost, (count, rank) = white.cube.lost, basis.shape
    solved = np.zeros(zoomed((*lost.shape, rank), call.damage.factor), basis.dtype)
    groups = [[0, *range(first, min(first + 2, rank))] for first in range(1, max(rank, 2), 2)]
    at_once = max(_VALUES_AT_ONCE // (3 * solved[..., 0].size), 1)
    turns = [groups[start : start + at_once] for start in range(0, len(groups), at_once)]

    def group_call(ranks: list[int]) -> Call:
        # The DCT puts the first of the group where the solvers expect brightness.
        picture = white.weights(basis[:, ranks] @ dct_matrix(len(ranks)).astype(basis.dtype))
        return call.changed(
            values=picture,
            missing=np.broadcast_to(lost[..., None], picture.shape),
            sigma=0.0,
            noise=_component_noise(call.damage, len(ranks)),
            data_range=None,
            full_output=False,
            spectral=True,
        )

    with reporter(call.options.progress) as report:
        for index, turn in enumerate(turns):
            calls = list(map(group_call, turn))
            if call.options.full_output and turn is turns[-1]:
                calls.append(_middle_bands(call, count))
            jobs = next(work := each(inner, calls))
            for done, _ in enumerate(run_jobs(jobs), 1):
                share(report, index, len(turns))(done, len(jobs))
            results = list(finish(work))
            for ranks, result in zip(turn, results, strict=False):
                part = result.image @ dct_matrix(len(ranks)).T.astype(basis.dtype)
                solved[..., 0] += part[..., 0] / len(groups)
                solved[..., ranks[1:]] = part[..., 1:]
    return solved, results[-1]


def _middle_bands(call: Call, count: int) -> Call:
    """A caller's mixture is over three bands, so it is learned on three."""
    three, noise = list(range(count // 2 - 1, count // 2 + 2)), call.damage.noise
    noise = None if noise is None else select(noise, three)
    return call.changed(values=call.values[..., three], missing=call.missing[..., three], noise=noise)


def _component_noise(damage: Damage, count: int) -> Noise | None:
    """Of variance 1, with the bands' mean spectrum."""
    if not is_noisy(damage):
        return None
    power = np.ones((1, 1, 1)) if damage.noise is None else damage.noise.power.mean(axis=2, keepdims=True)
    return Noise((Curve.constant(1),) * count, power.repeat(count, axis=2), np.eye(count)[None, None])


def _zoomed_rows(rows: range, call: Call) -> slice:
    return slice(call.damage.factor[0] * rows.start, call.damage.factor[0] * rows.stop)


def _recombined(
    call: Call,
    white: _Whitened,
    basis: Float[np.ndarray, "C R"],
    solved: Float[np.ndarray, "*S R"],
    floor: float,
) -> Iterator[tuple[range, Float[np.ndarray, "*s C"]]]:
    """Each slab of the whitened result: the principal spectra, and what is no noise in the rest.

    `floor` is the variance of that rest, of which 1 is noise.
    """
    cube = white.cube

    def principal(rows: range) -> np.ndarray:
        return solved[_zoomed_rows(rows, call)] @ basis.T

    def rest(rows: range) -> np.ndarray:
        spectra = white.read(rows)
        return spectra - spectra @ basis @ basis.T

    def interpolated_rest(rows: range) -> np.ndarray:
        around = range(max(rows.start - SPLINE_REACH, 0), min(rows.stop + SPLINE_REACH, len(cube.values)))
        inside = range(rows.start - around.start, rows.stop - around.start)
        return cubic_zoom(rest(around), call.damage.factor)[_zoomed_rows(inside, call)]

    def shrunk(rows: range) -> np.ndarray:
        return principal(rows) + (1 - 1 / floor) * rest(rows)

    def errors(rows: range) -> np.ndarray:
        return np.where(cube.missing[rows], 0, white.read(rows) - shrunk(rows))

    if call.damage.psf is not None:
        yield from ((rows, principal(rows)) for rows in cube.slabs())
    elif not is_noisy(call.damage):
        kept = interpolated_rest if is_subsampled(call.damage) else rest
        yield from ((rows, principal(rows) + kept(rows)) for rows in cube.slabs())
    elif not is_subsampled(call.damage):
        rare = RareSpectra.of(errors, cube)
        yield from ((rows, shrunk(rows) + rare.part(errors(rows))) for rows in cube.slabs())
    else:
        rare = RareSpectra.of(rest, cube)
        for rows in cube.slabs():
            slab = principal(rows)
            slab[samples(call.damage.factor)] += rare.part(rest(rows))
            yield rows, slab

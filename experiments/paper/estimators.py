"""Zooming with six estimators over one learned dictionary."""

import functools

import numpy as np

from experiments.harness import figures, protocol
from experiments.harness.protocol import Image
from experiments.harness.run import Run, timed
from experiments.harness.store import Cell
from experiments.paper import regions, stepwise
from plejax import core, solvers

_PRINTED = dict(zip(solvers.ESTIMATORS, (22.70, 28.24, 26.35, 29.27, 35.94, 36.45), strict=True))
_SIGMAS = (0.1, 0.3, 1.0, 2.0, 3.0, 6.0, 12.0, 24.0, 48.0, 96.0)


def estimators(run: Run) -> None:
    """The six-way zooming comparison, with times."""
    clean = regions.hat(run, 64)
    # Every estimator gets the weight of its penalty from the same grid, on the same other picture.
    # It needs contours: on a smooth crop, the penalty that leaves only the Gaussians' means does best.
    peppers = run.image("gray/peppers")
    validation = peppers[figures.busiest(peppers, 40)]
    iterations = 20 if run.quick else 1000

    @functools.cache
    def learn(validating: bool) -> tuple[Image, protocol.Case, core.Mixture]:
        image = validation if validating else clean
        case = protocol.subsampled(image)
        *_, last = stepwise.iterate(case, core.edge_mixture(), 5)
        return image, case, last.mixture

    def attempt(estimator: str, sigma: float, validating: bool) -> Cell:
        image, case, mixture = learn(validating)

        def solve(steps: int) -> np.ndarray:
            observed, operator = stepwise.as_array(case.observed), stepwise.operator_of(case)
            return np.asarray(
                solvers.estimate(
                    observed, operator, mixture, estimator, sigma, iterations=steps, max_observed=16
                )
            )

        solve(0)  # Compile before timing.
        estimate, seconds = timed(lambda: solve(iterations))
        return Cell(
            {"psnr": stepwise.score(case, image, estimate), "seconds": seconds}, {"image": estimate[..., 0]}
        )

    def cell(estimator: str, sigma: float, validating: bool) -> Cell:
        label = {"estimator": estimator, "sigma": sigma, "validating": validating}
        return run.cell(label, [clean, validation], lambda: attempt(estimator, sigma, validating))

    panels = [("original", clean), ("input", np.kron(clean[::2, ::2], np.ones((2, 2))))]
    for estimator in solvers.ESTIMATORS:
        scores = {sigma: cell(estimator, sigma, True).measures["psnr"] for sigma in run.some(_SIGMAS, 2)}
        sigma = max(scores, key=scores.__getitem__)
        result = cell(estimator, sigma, False)
        run.report(
            estimator=estimator,
            sigma=sigma,
            lead_over_edges=scores[sigma] - max(scores[min(scores)], scores[max(scores)]),
            printed=None if run.quick else _PRINTED[estimator],
            **result.measures,
        )
        panels.append((f"{estimator}: {result.measures['psnr']:.2f} dB", result.arrays["image"]))
    figures.sheet(run.out / "estimators.png", [panels[:4], panels[4:]], inches=2.4)

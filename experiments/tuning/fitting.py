"""Scoring a recipe through `plejax.functional`, and improving its constants by gradient."""

import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.harness.protocol import Image
from experiments.harness.run import Run
from experiments.harness.store import Cell, Row
from experiments.tuning.constants import Constants, changed, continuous, moved, no_moves
from experiments.tuning.problems import Example
from plejax import functional
from plejax.functional.recipes import Recipe, Trial
from plejax.functional.scales import Colours

BATCH = 2
# Steps between stored states.
_STRETCH = 10
# Added to a squared error, so that nearly perfect crops do not rule the mean of the logarithms.
_ERROR_FLOOR = 0.25


class Scorer:
    """One recipe. Its continuous constants are data to the solvers, so new values compile nothing."""

    def __init__(self, recipe: Recipe, colours: Colours = "unmeasured") -> None:
        self.recipe, self.start, self._colours = recipe, continuous(recipe), colours

    def _psnr(self, values: Constants, example: Example) -> Any:
        clean, case = example
        estimate = getattr(functional, case.task)(
            **case.arguments(Trial(recipe=changed(self.recipe, values), colours=self._colours))
        )
        inside = tuple(slice(case.border, side - case.border) for side in clean.shape[:2])
        return 10 * jnp.log10(255**2 / (((estimate - clean)[inside] ** 2).mean() + _ERROR_FLOOR))

    def score(self, values: Constants, examples: list[Example]) -> float:
        """The mean PSNR."""
        values = {name: np.float32(value) for name, value in values.items()}
        return float(np.mean(_on_each(functools.partial(self._psnr, values), examples)))

    def gradient(self, moves: Constants, examples: list[Example]) -> Constants:
        """Of minus the mean PSNR. A crop on which the solvers fail counts for nothing."""

        def loss(moves: Constants, example: Example) -> Any:
            return -self._psnr(moved(self.start, moves), example)

        gradients = _on_each(functools.partial(jax.grad(loss), moves), examples)
        return jax.tree.map(lambda *parts: np.nan_to_num(parts, posinf=0, neginf=0).mean(), *gradients)


def _on_each(function: Callable[[Example], Any], examples: list[Example]) -> list[Any]:
    with ThreadPoolExecutor(BATCH) as pool:
        return list(pool.map(lambda example: jax.device_get(function(example)), examples))


def fit(
    run: Run,
    label: Row,
    inputs: list[Image],
    scorer: Scorer,
    examples: Callable[[int], Example],
    steps: int,
    rate: float,
) -> Iterator[tuple[int, dict[str, float]]]:
    """The steps taken and the constants after each stretch of Adam's. A stored stretch is not run again."""
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, max(steps, 1), 0.05), b1=0.8, b2=0.95)
    moves = no_moves(scorer.start)
    leaves, structure = jax.tree.flatten((moves, optimiser.init(moves)))

    @jax.jit
    def update(moves: Any, state: Any, gradient: Any) -> tuple[Any, Any]:
        changes, state = optimiser.update(gradient, state)
        return optax.apply_updates(moves, changes), state

    def advance(leaves: list[Any], first: int, last: int) -> Cell:
        moves, state = jax.tree.unflatten(structure, leaves)
        for step in range(first, last):
            batch = [examples(BATCH * step + index) for index in range(BATCH)]
            moves, state = update(moves, state, scorer.gradient(moves, batch))
        return Cell({}, {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves((moves, state)))})

    for first, last in itertools.pairwise([*range(0, steps, _STRETCH), steps]):
        settings = {**label, "rate": rate, "steps": steps, "done": last}
        stored = run.cell(settings, inputs, functools.partial(advance, leaves, first, last)).arrays
        leaves = [stored[str(index)] for index in range(len(leaves))]
        values = moved(scorer.start, jax.tree.unflatten(structure, leaves)[0])
        yield last, {name: float(value) for name, value in values.items()}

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

from experiments.harness.protocol import Case, Image
from experiments.harness.run import Run
from experiments.harness.store import Cell, Row
from experiments.tuning.constants import Constants, changed, continuous, moved, no_moves
from plejax import functional
from plejax.functional.recipes import Recipe, Trial

Example = tuple[Image, Case]

BATCH = 2
# Steps between stored states.
_STRETCH = 10
# Added to a squared error, so that nearly perfect crops do not rule the mean of the logarithms.
_FLOOR = 1.0
_TRACED = "image", "missing", "psf", "sigma", "data_range"


class Scorer:
    """One recipe, compiled once for any values of its continuous constants."""

    def __init__(self, recipe: Recipe) -> None:
        self.start = continuous(recipe)

        def psnr(values: Constants, clean: Any, arrays: Row, task: str, border: int, fixed: tuple) -> Any:
            trial = Trial(recipe=changed(recipe, values))
            estimate = getattr(functional, task)(**arrays, **dict(fixed), preset=trial)
            errors = (estimate - clean)[border : len(clean) - border, border : len(clean) - border]
            return 10 * jnp.log10(255**2 / ((errors**2).mean() + _FLOOR))

        def loss(moves: Constants, *arguments: Any) -> Any:
            return -psnr(moved(self.start, moves), *arguments)

        self._psnr, self._slope = (jax.jit(f, static_argnums=(3, 4, 5)) for f in (psnr, jax.grad(loss)))

    def score(self, values: Constants, examples: list[Example]) -> float:
        """The mean PSNR."""
        values = {name: np.float32(value) for name, value in values.items()}
        return float(np.mean(_on_each(functools.partial(self._psnr, values), examples)))

    def slope(self, moves: Constants, examples: list[Example]) -> Constants:
        """The gradient of the loss. A crop on which the solvers fail counts for nothing."""
        slopes = _on_each(functools.partial(self._slope, moves), examples)
        return jax.tree.map(lambda *parts: np.nan_to_num(parts, posinf=0, neginf=0).mean(), *slopes)


def _on_each(function: Callable[..., Any], examples: list[Example]) -> list[Any]:
    def call(example: Example) -> Any:
        clean, case = example
        keywords = {name: value for name, value in case.arguments("").items() if name != "preset"}
        arrays = {name: keywords.pop(name) for name in _TRACED if name in keywords}
        return jax.device_get(function(clean, arrays, case.task, case.border, tuple(keywords.items())))

    with ThreadPoolExecutor(BATCH) as pool:
        return list(pool.map(call, examples))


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
    def update(moves: Any, state: Any, slope: Any) -> tuple[Any, Any]:
        changes, state = optimiser.update(slope, state)
        return optax.apply_updates(moves, changes), state

    def advance(leaves: list[Any], first: int, last: int) -> Cell:
        moves, state = jax.tree.unflatten(structure, leaves)
        for step in range(first, last):
            batch = [examples(BATCH * step + index) for index in range(BATCH)]
            moves, state = update(moves, state, scorer.slope(moves, batch))
        return Cell({}, {str(i): np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves((moves, state)))})

    for first, last in itertools.pairwise([*range(0, steps, _STRETCH), steps]):
        settings = {**label, "rate": rate, "steps": steps, "done": last}
        stored = run.cell(settings, inputs, functools.partial(advance, leaves, first, last)).arrays
        leaves = [stored[str(index)] for index in range(len(leaves))]
        values = moved(scorer.start, jax.tree.unflatten(structure, leaves)[0])
        yield last, {name: float(value) for name, value in values.items()}

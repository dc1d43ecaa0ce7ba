"""The programs that accelerators would get. They are only lowered here, never run."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from plejax import Damage, Preset, functional
from plejax.functional.observation import observe
from plejax.functional.options import Options
from plejax.functional.plan import Coverage, plan
from plejax.functional.tile import restore
from plejax.pipeline.devices import tiles_per_device
from plejax.pipeline.tiling import plan_tiles


def turns(function, platform, *arguments):
    """How many turns of loops follow one another in the lowered program, at most."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).compiler_ir()
    functions = {operation.sym_name.value: operation for operation in module.body}

    def inside(region):
        return [operation for block in region for operation in block]

    def count(operation):
        kind = operation.operation.name
        if kind == "func.call":
            return count(functions[operation.attributes["callee"].value])
        nested = sum(count(inner) for region in operation.regions for inner in inside(region))
        if kind != "stablehlo.while":
            return nested
        # A loop whose bound is no constant fails here.
        bound, _, _ = inside(operation.regions[0])
        return int(np.array(bound.attributes["value"])) * (1 + nested)

    return count(functions["main"])


def test_turns_are_counted():
    def nested(x):
        return jax.lax.fori_loop(0, 5, lambda _, x: jax.lax.fori_loop(0, 7, lambda _, x: 2 * x, x), x)

    assert turns(nested, "cuda", 1.0) == 5 + 5 * 7


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_stack_of_tiles_takes_under_500_turns_a_megapixel(platform, channels):
    tiles = plan_tiles((1000, 1000))
    box, (own,) = (
        tiles[0].box,
        plan(Damage(sigma=25.0), Options(preset=Preset()), (), np.zeros(channels), 1.0),
    )
    values = np.zeros((*map(len, box), channels), np.float32)
    tile = (
        observe(values, values == 0, box, box, own.degradation, 0, False),
        own.method(values.shape[:-1], Coverage()),
    )
    device = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": 8 * 2**30})
    height = tiles_per_device(device, tile)
    stack = jax.tree.map(lambda field: np.broadcast_to(field, (height, *np.shape(field))), tile)
    assert -(-len(tiles) // height) * turns(jax.vmap(restore), platform, *stack) < 500


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_one_pure_call_does_too(platform):
    image = jax.ShapeDtypeStruct((1000, 1000), np.float32)
    assert turns(lambda image: functional.denoise(image, sigma=25.0), platform, image) < 500

"""Which stages each preset runs on a picture."""

from dataclasses import replace

from plejax.functional.presets import blur, masks, noise
from plejax.functional.recipes import Recipe, Recipes


def fast(colour: bool) -> Recipes:
    return Recipes(
        mask=Recipe(6, 8, masks.FAST),
        periodic=Recipe(6, 16, replace(masks.PERIODIC, iterations=1)),
        mosaic=Recipe(6, 16, replace(masks.PERIODIC, iterations=1)),
        noise=Recipe(
            6, 8, noise.MIXTURE.changed(rounds=2), (noise.GROUPS.changed(rounds=1, select_from=0.6),)
        ),
        whitened=Recipe(6, 8, noise.MIXTURE.changed(rounds=2), (noise.WHITENED_GROUPS.changed(rounds=1),)),
        spectra=replace(noise.SPECTRA, refinements=noise.SPECTRA.refinements[:1]),
        compressed=Recipe(6, 8, noise.MIXTURE.changed(rounds=2), noise.DEBLOCKING[:2]),
        blur=Recipe(6, 8, blur.MIXTURE.changed(rounds=4)),
        blurred_zoom=Recipe(6, 8, blur.BLURRED_ZOOM.changed(rounds=3)),
    )


def balanced(colour: bool) -> Recipes:
    size = 6 if colour else 8
    return Recipes(
        mask=Recipe(size, 16, masks.COLOUR if colour else masks.MIXTURE.changed(symmetric=True)),
        periodic=Recipe(size, 16, masks.PERIODIC if colour else masks.WEIGHTED, (masks.PERIODIC_GROUPS,)),
        mosaic=Recipe(6, 16, masks.WEIGHTED, (masks.PERIODIC_GROUPS,)),
        noise=Recipe(6, 16, noise.BRIEF_COLOUR if colour else noise.BRIEF, (noise.BRIEF_GROUPS,)),
        whitened=Recipe(6, 16, noise.WHITENED if colour else noise.MIXTURE, (noise.WHITENED_GROUPS,)),
        spectra=noise.SPECTRA,
        compressed=Recipe(6, 16, noise.MIXTURE.changed(selection_noise=1.0), noise.DEBLOCKING),
        blur=Recipe(size, 16, blur.MIXTURE, (blur.GROUPS,)),
        blurred_zoom=Recipe(size, 16, blur.BLURRED_ZOOM),
    )


def best(colour: bool) -> Recipes:
    size = 6 if colour else 8
    gray = Recipe(6, 16, noise.MIXTURE.changed(stride=2), (noise.DENSE_GROUPS, noise.SMALL_GROUPS))
    return Recipes(
        mask=Recipe(6, 16, masks.COLOUR_START, (masks.COLOUR_GROUPS, masks.COLOUR_ACROSS))
        if colour
        else Recipe(8, 16, masks.MIXTURE.changed(rounds=16), (masks.GROUPS,), stripes=(0.2, 0.33)),
        periodic=Recipe(
            6, 32, masks.PERIODIC, (masks.PERIODIC_GROUPS.changed(stride=4), masks.PERIODIC_SMALL_GROUPS)
        )
        if colour
        else Recipe(8, 32, masks.WEIGHTED, masks.GRAY_PERIODIC_GROUPS),
        mosaic=Recipe(
            6, 16, replace(masks.MOSAIC, iterations=4), (masks.MOSAIC_GROUPS, masks.MOSAIC_SMALL_GROUPS)
        ),
        noise=Recipe(
            6,
            16,
            noise.START,
            (noise.LOW_RANK.changed(patch_size=4, stride=4) if colour else noise.LOW_RANK, noise.RIDGE),
        ),
        whitened=Recipe(8, 16, noise.WHITENED.changed(stride=2), noise.WHITENED_COLOUR_GROUPS)
        if colour
        else gray,
        spectra=replace(noise.SPECTRA, refinements=noise.LOW_RANK_SPECTRA),
        compressed=Recipe(
            6, 16, noise.MIXTURE.changed(stride=2, selection_noise=1.0), noise.DENSE_DEBLOCKING
        ),
        blur=Recipe(size, 16, blur.MIXTURE.changed(stride=2), (blur.GROUPS.changed(stride=4, radius=16),)),
        blurred_zoom=Recipe(size, 16, blur.BEST_ZOOM, (blur.ZOOM_GROUPS,)),
    )
